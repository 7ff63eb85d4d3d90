"""Resolves the files that a problem concerns to their paths in the live tree and in each
snapshot."""

import os
from collections.abc import Sequence

from pmfs.check.extents import compute_byte_ranges
from pmfs.check.passes.saved_space import find_marked_runs
from pmfs.check.problems import FileRanges, Kind, Problem
from pmfs.check.snapshot_views import SnapshotViews
from pmfs.check.state import CheckState


def add_paths(state: CheckState, findings: Sequence[Problem | FileRanges]) -> None:
    """Sets `path` and `snapshot_paths` in each of `findings` that has an inode and no path."""
    unnamed = [finding for finding in findings if finding.ino and not finding.path]
    if not unnamed:
        return
    views = SnapshotViews(state)
    locations_by_ino = (
        views.find_paths({finding.ino for finding in unnamed}) if state.snapshots else {}
    )
    for finding in unnamed:
        # For a lost copy, the snapshot's path is more useful than the key in its map.
        name = None
        if isinstance(finding, Problem) and finding.kind is not Kind.COPY_LOST:
            name = finding.name
        node, locations = state.nodes.get(finding.ino), locations_by_ino.get(finding.ino, [])
        if node and name is not None and (dirent := (node.names or {}).get(name)):
            # A snapshot that has its own copy of the inode is not affected.
            locations = [
                (snapshot, f"{path}/{os.fsdecode(name)}")
                for snapshot, path in locations
                if views.is_live(snapshot, dirent.ino)
            ]
        paths = [path for _, path in locations]
        is_copy = node and node.record.is_hidden and paths
        finding.path = paths.pop(0) if is_copy else state.get_path(finding.ino, name)
        finding.snapshot_paths = paths


def find_files_in_pages(
    state: CheckState, marks: bytearray, *, include_discarded: bool = False
) -> list[FileRanges]:
    """Returns the file ranges stored in the pages whose byte in `marks` is not 0, without paths.
    `include_discarded` adds the ranges that the check has discarded."""
    if state.simple_files:
        state.simple_files.convert_owners(marks)
    files = []
    for node in state.nodes.values():
        pages = list(node.discarded_runs) if include_discarded else []
        for file_page, count, first_page, is_unwritten, *_ in node.extents:
            if not is_unwritten:
                runs = find_marked_runs(marks[first_page : first_page + count])
                pages += [(file_page + skipped, length) for skipped, length in runs]
        if pages and (ranges := compute_byte_ranges(pages, node.record.size_bytes)):
            files.append(FileRanges(node.ino, None, ranges))
    return sorted(files, key=lambda file: file.ino)
