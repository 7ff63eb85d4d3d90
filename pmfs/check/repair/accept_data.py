"""`fsck --accept-data`: recomputes each failing data checksum from the page's current contents, and
removes the loss marker of each incomplete index."""

import contextlib

from crc32c import crc32c

from pmfs.base.boxes import PLACEHOLDER_INDEX_PREFIX
from pmfs.check.checker import detect_mirror, scan_image
from pmfs.check.extents import describe_ranges
from pmfs.check.format.layout import U32
from pmfs.check.mirror import MediaImage, heal_mirror
from pmfs.check.passes.saved_space import find_marked_runs
from pmfs.check.paths import add_paths, find_files_in_pages
from pmfs.check.problems import Kind, Problem
from pmfs.check.repair.driver import Announce
from pmfs.check.scrub import mark_mismatches
from pmfs.check.state import Progress
from pmfs.fs.media_mapping import map_members
from pmfs.fs.volume import Volume
from pmfs.pool.members import open_members


def accept_data(path: str, progress: Progress, announce: Announce) -> list[Problem]:
    """Accepts the data of the pool at `path`, whose metadata must already be repaired. Returns a
    problem for each affected file and index."""
    if detect_mirror(path):
        heal_mirror(path, progress)  # the other replica may be intact
    with contextlib.ExitStack() as resources:
        members = open_members(resources, path, writable=True)
        media = map_members(
            resources, members, read_only=False, require_durable=False, max_size_bytes=0
        )
        state = scan_image(MediaImage(media), progress)
        marks, _ = mark_mismatches(state)
        runs = find_marked_runs(marks)
        pages = [page for first, count in runs for page in range(first, first + count)]
        for page in pages:
            marks[page] = not state.probe_bad_page(page)
        problems = [
            Problem(Kind.DATA_MISMATCH, describe_ranges(file.ranges), file.ino, ranges=file.ranges)
            for file in find_files_in_pages(state, marks)
        ]
        add_paths(state, problems)
        for problem in problems:
            announce(problem)
        for page in pages:
            if marks[page] and (offset := state.find_checksum_offset(page)):
                media.store(offset, U32.pack(crc32c(state.read_page(page))), "repair")
        media.fence("repair")
    for index in (index for index in state.indexes if index.has_loss_marker):
        name = index.anchor.name
        problems.append(Problem(Kind.INDEX_INCOMPLETE, str(index.anchor)))
        announce(problems[-1])
        with Volume.open(path) as volume, volume.namespace.lock:
            ranges = volume.namespace.inodes.indexes.ranges
            is_placeholder = name.startswith(PLACEHOLDER_INDEX_PREFIX) and not index.entry_count
            if is_placeholder and (tree := ranges.get(name)):
                ranges.drop(tree)
            else:
                ranges.delete_loss_marker(name)
    return problems
