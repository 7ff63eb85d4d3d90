"""The sample pool, extended with clones, snapshots and pinned pages."""

import errno
import functools
import stat
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from pmfs.check.format import layout
from pmfs.engine import lib
from pmfs.engine.rtree import Entry
from pmfs.fs.admin.checksum_file import add_checksums
from pmfs.fs.volume import Volume
from tests.check.forge import Forge
from tests.check.samples import (
    PAGE,
    USER,
    Builder,
    get_sample,
    read_indexes,
    read_tree,
    walk_volume,
)
from tests.support import machine


class History(NamedTuple):
    image: bytes
    tree: dict
    indexes: dict
    snapshots: dict  # the result of read_snapshots


def overwrite_page(builder, path, page):
    """Overwrites `page` of `path` with the file's other fill byte, so foreign data is
    detectable."""
    ino = builder.resolve_path(path)
    handle = builder.namespace.open(ino)
    value = builder.engine.read(handle, 1, page * PAGE)[0] ^ 128
    builder.engine.write(handle, bytes([value]) * PAGE, page * PAGE)
    builder.namespace.close(ino, handle)


def clone_file(builder, source, target):
    ino = builder.resolve_path(source)
    handle = builder.namespace.open(ino)
    builder.create_file(
        target, lambda target_handle: builder.engine.clone(target_handle, 0, handle, 0, 1 << 40)
    )
    builder.namespace.close(ino, handle)


def apply_history(volume, *, crashed):
    builder, snapshots = Builder(volume, 90), volume.snapshots
    clone_file(builder, "/long-log", "/clone")
    clone_file(builder, "/dir/short", "/dir/twin")
    overwrite_page(builder, "/clone", 3)
    snapshots.create(b"first")
    overwrite_page(builder, "/overwritten", 0)
    builder.namespace.unlink(*builder.resolve_parent("/renamed"))
    builder.create_file("/later", (0, 100))
    builder.namespace.rename(
        *builder.resolve_parent("/dir/sub/deep"), *builder.resolve_parent("/moved")
    )
    ranges, file = (
        builder.namespace.inodes.indexes.ranges,
        builder.namespace.stat(builder.resolve_path("/later")),
    )
    entry = Entry(file.ino, file.generation, 0, 1, (100.0, 101.0))
    ranges.insert(ranges.get(b"chunks"), entry.pack())
    snapshots.create(b"deleted")
    builder.namespace.set_xattr(builder.resolve_path("/plain"), b"user.colour", b"red")
    snapshots.create(b"second")
    overwrite_page(builder, "/overwritten", 1)
    builder.namespace.unlink(*builder.resolve_parent("/link"))
    builder.create_inode("/dir/newest", stat.S_IFDIR)
    ranges.create(b"new", 2, USER.uid)
    snapshots.create(b"third")
    overwrite_page(builder, "/inline", 2)
    overwrite_page(builder, "/moved/leaf", 0)
    snapshots.delete(b"deleted")
    if crashed:
        pin = lambda handle: builder.engine.pin(handle, range(1, 5), lib.PIN_WRITABLE)  # noqa: E731
        builder.create_file("/dir/mapped", (0, 2 * PAGE + 7), pin, (PAGE + 5, 10), keep_open=True)
    else:
        for _ in snapshots.sweep():
            pass


def add_checksum_file(path):
    with Volume.open(path) as volume:
        add_checksums(volume.namespace, volume.snapshots.maps, lambda *_: None)
    forge = Forge(path.read_bytes())
    forge.set_super_word(2, layout.FEATURE_CHECKSUM_FILE)
    path.write_bytes(forge.image)


@functools.cache
def get_history_sample(*, crashed=False, data_checksums=False):
    """Returns the sample pool after `apply_history`. With `data_checksums`, it has a checksum
    file."""
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir=machine.TMPFS) as directory:
        path = Path(directory, "pool")
        path.write_bytes(get_sample().image)
        if data_checksums:
            add_checksum_file(path)
        with Volume.open(path) as volume:
            apply_history(volume, crashed=crashed)
            image = path.read_bytes()
        if not crashed:
            image = path.read_bytes()
        path.write_bytes(image)
        return History(image, read_tree(path), read_indexes(path), read_snapshots(path))


def read_snapshots(path):
    """Returns the contents of all snapshots, by path. A named index has the path `<index NAME>`."""
    items = {}
    with Volume.open(path) as volume:
        for name in volume.snapshots.list_names():
            view, root = (
                volume.snapshots.open_view(name),
                f"/.snapshots/{name.decode(errors='replace')}",
            )
            tree = walk_volume(SimpleNamespace(namespace=view, engine=view.engine))
            items |= {
                f"{root}{relative_path}".rstrip("/"): item for relative_path, item in tree.items()
            }
            try:
                for index in view.engine.list_index_names():
                    items[f"{root}/<index {index!r}>"] = _unpack_entries(
                        view.engine.read_index(index)
                    )
            except OSError as error:
                if error.errno != errno.EIO:
                    raise
                items[root] = None
    return items


def _unpack_entries(dump):
    """Returns the sorted entries of `dump`, without checksums, serial numbers or a loss marker."""
    if dump is None:
        return None
    entries = (dump.entries[offset + 8 : offset + 96] for offset in range(0, len(dump.entries), 96))
    return sorted(entry for entry in entries if any(entry[:8]))


def is_below(path, roots):
    """Returns whether `path` equals or is below one of `roots`."""
    return any(path == root or path.startswith(root.rstrip("/") + "/") for root in roots)


def assert_snapshot_changes_are_reported(before, after, problems):
    lossy = [problem for problem in problems if not problem.kind.is_safe]
    reported = {path for p in lossy for path in (p.path, *p.snapshot_paths) if path}
    reported = {path for path in reported if path.startswith("/.snapshots")}
    if any(
        p.kind.name in ("HIDDEN_ORPHAN", "SYSTEM_LOST", "ROOT_LOST")
        or p.path == "<system>/snapshots"
        for p in lossy
    ):
        remaining_snapshots = {path.split("/")[2] for path in after}
        reported |= {path for path in before if path.split("/")[2] not in remaining_snapshots}
    # The report names only one path of a hard-linked file, so match by snapshot and inode.
    files = {
        (path.split("/")[2], before[path].ino)
        for path in reported & before.keys()
        if "<" not in path
    }
    for path in before.keys() | after.keys():
        old, new = before.get(path), after.get(path)
        if old == new or is_below(path, reported):
            continue
        if "<index" in path and old is None:
            # Snapshots share the empty indexes that replace a destroyed one.
            has_lost_index = any(problem.kind.name == "INDEX_LOST" for problem in lossy)
            assert has_lost_index and new == [], f"{path} was added: {problems}"
        elif "<index" in path:
            assert lossy and set(new or ()) <= set(old), f"{path} changed: {problems}"
        else:
            assert old and (path.split("/")[2], old.ino) in files, f"{path} changed: {problems}"
