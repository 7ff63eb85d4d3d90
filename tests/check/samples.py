"""A sample pool with every kind of structure, and functions that read a pool through the engine."""

import errno
import functools
import os
import stat
import tempfile
from pathlib import Path
from typing import NamedTuple

from pmfs.base.boxes import BOX_XATTR, parse_stored_box
from pmfs.check.repair.accept_data import accept_data
from pmfs.engine.engine import Engine
from pmfs.engine.rtree import Entry
from pmfs.fs.admin.upgrade import upgrade_volume
from pmfs.fs.namespace.names import ROOT, Creator
from pmfs.fs.namespace.xattr_log import read_xattrs
from pmfs.fs.volume import Volume
from tests.support import machine
from tests.support.library import make_format_1

PAGE = 4096
POOL_BYTES = 2 * 1024**2
USER = Creator(1000, 1000)
KEEP_SIZE, PUNCH_HOLE = 1, 2
READ_LIMIT = 80 * PAGE
LOST_PAGE = b"\x80" * PAGE  # marks a lost page in `Item.contents`; no file has this byte
LONG_NAME = "n" * 200


class Builder:
    """Modifies a volume by path. Each file is filled with two byte values unique to it."""

    def __init__(self, volume, file_count=0):
        self.namespace, self.engine = volume.namespace, volume.engine
        self.file_count = file_count

    def resolve_path(self, path):
        ino = ROOT
        for name in filter(None, path.split("/")):
            ino = self.namespace.lookup(ino, os.fsencode(name)).ino
        return ino

    def resolve_parent(self, path):
        """Returns the inode number of the parent directory of `path`, and the last component."""
        parent, _, name = path.rpartition("/")
        return self.resolve_path(parent), os.fsencode(name)

    def create_inode(self, path, file_type, device=0):
        return self.namespace.create(
            *self.resolve_parent(path), file_type | 0o755, USER, device
        ).ino

    def create_file(self, path, *writes, keep_open=False):
        """Creates the file `path` and returns its inode number. Each of `writes` is an offset and a
        size, or a function that is called with the handle."""
        self.file_count = self.file_count % 127 + 1
        ino = self.create_inode(path, stat.S_IFREG)
        handle = self.namespace.open(ino)
        for index, write in enumerate(writes):
            if callable(write):
                write(handle)
            else:
                self.engine.write(
                    handle, bytes([self.file_count + index % 2 * 128]) * write[1], write[0]
                )
        if not keep_open:
            self.namespace.close(ino, handle)
        return ino


def populate_pool(builder):
    for path in "/dir", "/dir/sub", "/dir/sub/deep", "/many", "/empty-dir":
        builder.create_inode(path, stat.S_IFDIR)
    builder.create_file("/plain", (0, 3 * PAGE))
    builder.create_file("/dir/short", (0, 10), (10, 20))
    builder.create_file("/dir/sub/deep/leaf", (0, 5000))
    builder.create_file(f"/dir/{LONG_NAME}", (0, 100))
    builder.create_file("/empty")
    builder.create_file("/sparse", (0, PAGE), (2**40, 100))
    builder.create_file(
        "/overwritten", (0, 4 * PAGE), (PAGE, PAGE), (100, 50), (3 * PAGE, 2 * PAGE)
    )
    builder.create_file("/long-log", *[(index * PAGE, PAGE) for index in range(70)])
    builder.create_file(
        "/cleaned", (0, 20 * PAGE), *[(index % 7 * PAGE, PAGE) for index in range(900)]
    )
    builder.create_file(
        "/shaped",
        (0, 6 * PAGE),
        lambda handle: builder.engine.allocate(handle, PUNCH_HOLE | KEEP_SIZE, PAGE + 7, 2 * PAGE),
        lambda handle: builder.engine.truncate(handle, 4 * PAGE + 9),
        lambda handle: builder.engine.allocate(handle, KEEP_SIZE, 8 * PAGE, 2 * PAGE),
    )
    for index in range(24):
        builder.create_file(f"/many/{index}-{'x' * 120}", *[(0, 64)] * (index % 8 == 0))
    builder.namespace.link(
        builder.resolve_path("/plain"), *builder.resolve_parent("/dir/plain-again")
    )
    builder.namespace.symlink(*builder.resolve_parent("/link"), b"dir/" + b"t" * 100, USER)
    builder.create_inode("/fifo", stat.S_IFIFO)
    builder.create_inode("/null", stat.S_IFCHR, os.makedev(1, 3))
    builder.namespace.set_xattr(builder.resolve_path("/plain"), b"user.colour", b"blue")
    builder.namespace.set_xattr(builder.resolve_path("/plain"), b"user.long", b"v" * 300)
    builder.namespace.set_xattr(builder.resolve_path("/dir"), b"user.empty", b"")
    builder.create_file("/dir/old", (0, 200))
    builder.namespace.rename(
        *builder.resolve_parent("/dir/old"), *builder.resolve_parent("/renamed")
    )
    builder.create_file("/gone", (0, 2 * PAGE))
    builder.namespace.unlink(*builder.resolve_parent("/gone"))
    add_indexes(builder)


def add_late_files(builder, *, crashed):
    builder.create_file("/inline", (0, 100), (2 * PAGE, PAGE + 50))
    if crashed:
        builder.create_file(
            "/still-open", (0, 2 * PAGE), (PAGE, PAGE), (2 * PAGE, 10), keep_open=True
        )
        builder.create_file("/unlinked", (0, PAGE), keep_open=True)
        builder.namespace.unlink(*builder.resolve_parent("/unlinked"))


def add_indexes(builder):
    """Adds R-trees. Width 6 gives three levels in few pages. At width 60, a node spans two pages
    and its bitmap two words."""
    indexes = builder.namespace.inodes.indexes
    indexes.catalog.add(b"", 2, width=6)
    for index in range(12):
        box = f"{index},{index % 5},{index + 2},9"
        builder.namespace.set_xattr(
            builder.resolve_path(f"/many/{index}-{'x' * 120}"), BOX_XATTR, box.encode()
        )
    builder.namespace.set_xattr(builder.resolve_path("/dir/sub"), BOX_XATTR, b"-inf 0 0 1 1 1e3\n")
    builder.namespace.set_xattr(builder.resolve_path("/plain"), BOX_XATTR, b"-1,-1,0,0")
    files = [
        builder.namespace.stat(builder.resolve_path(path))
        for path in ("/plain", "/long-log", "/fifo")
    ]
    for name, dimensions, width, count in (b"wide", 4, 60, 70), (b"chunks", 1, 6, 24):
        tree = indexes.ranges.create(name, dimensions, USER.uid, width)
        for number in range(count):
            box = (float(number),) * dimensions + (number + 1.5,) * dimensions
            inode = files[number % len(files)]
            indexes.ranges.insert(tree, Entry(inode.ino, inode.generation, number, 1, box).pack())
    indexes.ranges.create(b"unused", 3, USER.uid)


class Sample(NamedTuple):
    image: bytes
    tree: dict  # the result of read_tree


def get_sample(*, crashed=False, data_checksums=False):
    return _build_sample(crashed, data_checksums)[0]


def get_sample_indexes(*, crashed=False, data_checksums=False):
    return _build_sample(crashed, data_checksums)[1]


@functools.cache
def _build_sample(crashed, data_checksums):
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir=machine.TMPFS) as directory:
        path = Path(directory, "pool")
        make_format_1(path, POOL_BYTES, data_checksums=data_checksums)  # small files keep logs
        with Volume.open(path) as volume:
            builder = Builder(volume)
            populate_pool(builder)
            upgrade_volume(volume)
        with Volume.open(path) as volume:
            add_late_files(Builder(volume, builder.file_count), crashed=crashed)
            image = path.read_bytes()
        if not crashed:
            image = path.read_bytes()
        path.write_bytes(image)
        return Sample(image, read_tree(path)), read_indexes(path)


class Item(NamedTuple):
    ino: int
    mode: int
    contents: object
    attributes: dict


def read_tree(path):
    """Returns every file of the pool at `path`, by path. A file that gives EIO is None."""
    with Volume.open(path) as volume:
        return walk_volume(volume)


def accept_all_data(path):
    """Runs the step that `fsck -y --accept-data` runs after the repair."""
    return accept_data(str(path), lambda *_: None, lambda _: None)


def read_indexes(path):
    """Returns the sorted entries of each index, without the loss marker. The key is the index's
    name, or the dimension count of an attribute index."""
    with Volume.open(path) as volume:
        return {
            tree.name or tree.dimensions: sorted(
                entry for entry in tree.unpack(tree.search(tree.infinite_box)) if entry.ino
            )
            for tree in volume.namespace.inodes.indexes.catalog.trees
        }


def verify_indexes(indexes, tree, original, *, may_lose=()):
    """Asserts that the attribute indexes in `indexes` match the boxes in `tree`, and that named
    indexes have the `original` entries of surviving files. Those in `may_lose` may have a subset.
    """
    boxes = {
        item.ino: parse_stored_box(item.attributes[BOX_XATTR])
        for item in tree.values()
        if BOX_XATTR in item.attributes
    }
    indexed = [(e.ino, e.box) for key in range(1, 5) for e in indexes.get(key, ())]
    assert sorted(indexed) == sorted(boxes.items())
    inos = {item.ino for item in tree.values() if not stat.S_ISDIR(item.mode)}
    for name, entries in original.items():
        expected = [entry for entry in entries if entry.ino in inos]
        if isinstance(name, bytes) and name in may_lose:
            assert set(indexes.get(name, ())) <= set(expected)
        elif isinstance(name, bytes):
            assert indexes[name] == expected


def walk_volume(volume):
    namespace, tree, visited_inos = volume.namespace, {}, set()
    stack = [("/", None, None)]
    while stack:
        path, parent, name = stack.pop()
        try:
            inode = namespace.lookup(parent, name) if parent else namespace.stat(ROOT)
            if stat.S_ISDIR(inode.mode) and inode.ino not in visited_inos:
                visited_inos.add(inode.ino)
                with namespace.lock:
                    children = [entry[1] for entry in namespace.list_entries(inode.ino)]
                stack += [(os.path.join(path, os.fsdecode(c)), inode.ino, c) for c in children]
            values = read_xattrs(volume.engine, inode)
            tree[path] = Item(inode.ino, inode.mode, _read_contents(volume, inode), values)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            tree[path] = None
    return tree


def _read_contents(volume, inode):
    if stat.S_ISLNK(inode.mode):
        return volume.namespace.readlink(inode.ino)
    if not stat.S_ISREG(inode.mode):
        return None
    handle = volume.namespace.open(inode.ino)
    try:
        size = volume.engine.get_size(handle)
        starts = [0] if size <= READ_LIMIT else [0, size - PAGE]
        read = _read_around_lost_pages if volume.engine.has_lost_pages(handle) else Engine.read
        return size, b"".join(read(volume.engine, handle, READ_LIMIT, start) for start in starts)
    finally:
        volume.namespace.close(inode.ino, handle)


def _read_around_lost_pages(engine, handle, size, start):
    data, end = b"", min(start + size, engine.get_size(handle))
    while (offset := start + len(data)) < end:
        length = min(PAGE - offset % PAGE, end - offset)
        try:
            data += engine.read(handle, length, offset)
        except OSError as error:
            assert error.errno == errno.EIO
            data += LOST_PAGE[:length]
    return data


def assert_intact_or_lost(old, new):
    """Asserts that each byte of `new` equals that of `old` or is lost. If the size differs, the
    last byte must be lost."""
    (old_size, old_data), (new_size, new_data) = old.contents, new.contents
    if new_size != old_size:
        assert new_data.endswith(LOST_PAGE[:1]), f"inode {new.ino} has size {new_size}"
        old_data, new_data = old_data[:READ_LIMIT], new_data[:READ_LIMIT]
    expected = old_data.ljust(len(new_data), LOST_PAGE[:1])
    wrong_offsets = (
        offset
        for offset, value in enumerate(new_data)
        if value not in (expected[offset], LOST_PAGE[0])
    )
    assert new_data == old_data or next(wrong_offsets, None) is None, (
        f"inode {new.ino} has wrong bytes"
    )


def is_file(item):
    return item is not None and stat.S_ISREG(item.mode)


def get_fill_ids(item):
    """Returns the ids of the files whose fill bytes occur in `item`."""
    return {value % 128 for value in set(item.contents[1])} - {0}
