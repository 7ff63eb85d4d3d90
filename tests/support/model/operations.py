"""The operations of the model test.

Each has a weight, a function that draws its arguments, and a body that runs once on the host and
once on pmfs. Both runs must return the same value or raise the same errno.
"""

import errno
import io
import mmap
import os
from collections.abc import Callable
from stat import S_IFDIR, S_IFLNK, S_IFREG, S_ISLNK
from typing import NamedTuple

from tests.support.model.picker import PAGE, generate_bytes
from tests.support.model.snapshot import compute_digest, get_portable_status, list_xattr_names

_MODES = ("rb", "rb+", "rb+", "rb+", "wb", "wb+", "wb+", "xb+", "ab", "ab+")
_ACLS = ("system.posix_acl_access", "system.posix_acl_default")


class Operation(NamedTuple):
    weight: int
    draw: Callable
    run: Callable


class Subject:
    """A file system with the methods of `pmfs.Pool`, and the files that are open in it."""

    def __init__(self, fs):
        self.fs = fs
        self.files = {}
        self.mappings = {}  # a (file, mapping) pair for each slot

    def get_file(self, slot):
        if slot not in self.files:
            raise OSError(errno.EBADF, f"no file is open in slot {slot}")
        return self.files[slot]

    def unmap(self, slot):
        if slot in self.mappings:
            file, mapping = self.mappings.pop(slot)
            with file, mapping:
                file.truncate(file.stat().st_size)

    def close_files(self):
        for slot in list(self.mappings):
            self.unmap(slot)
        while self.files:
            self.files.popitem()[1].close()


OPERATIONS = {}
# These operations need a file descriptor, which the library does not have.
MOUNT_OPERATIONS = {}


def capture_outcome(run, subject, arguments):
    """Calls `run(subject, *arguments)`. Returns ("ok", its result) or ("error", the errno's
    name)."""
    try:
        return "ok", run(subject, *arguments)
    except io.UnsupportedOperation:
        return "error", "EBADF"
    except OSError as error:
        return "error", errno.errorcode[error.errno]


def operation(weight, draw, table=OPERATIONS):
    """Returns a decorator that registers a function in `table`. `draw(picker)` returns its
    arguments, and `weight` is its relative frequency."""

    def register(run):
        table[run.__name__] = Operation(weight, draw, run)
        return run

    return register


@operation(5, lambda picker: (picker.draw_new_path(), picker.draw_mode()))
def mkdir(subject, path, mode):
    subject.fs.mkdir(path, mode)


@operation(2, lambda picker: (picker.draw_new_path(), *picker.draw_node()))
def mknod(subject, path, mode, device):
    subject.fs.mknod(path, mode, device)


@operation(4, lambda picker: (picker.draw_link_target(), picker.draw_new_path()))
def symlink(subject, target, path):
    subject.fs.symlink(target, path)


@operation(
    3, lambda picker: (picker.draw_path(S_IFREG), picker.draw_new_path(), picker.draw_bool())
)
def link(subject, source, target, follow):
    subject.fs.link(source, target, follow_symlinks=follow)


@operation(7, lambda picker: (picker.draw_path(picker.choose(None, S_IFREG)),))
def unlink(subject, path):
    subject.fs.unlink(path)


@operation(4, lambda picker: (picker.draw_path(S_IFDIR),))
def rmdir(subject, path):
    subject.fs.rmdir(path)


@operation(8, lambda picker: (picker.draw_path(), picker.draw_any_path(), picker.draw_bool(0.25)))
def rename(subject, source, target, no_replace):
    subject.fs.rename(source, target, no_replace=no_replace)


@operation(3, lambda picker: (picker.draw_path(), picker.draw_path()))
def exchange(subject, source, target):
    subject.fs.exchange(source, target)


@operation(3, lambda picker: (picker.draw_path(S_IFLNK), picker.draw_bool()))
def stat(subject, path, follow):
    return get_portable_status(subject.fs.stat(path, follow_symlinks=follow))


@operation(1, lambda picker: (picker.draw_path(S_IFLNK),))
def readlink(subject, path):
    return subject.fs.readlink(path)


@operation(2, lambda picker: (picker.draw_path(S_IFDIR),))
def scandir(subject, path):
    with subject.fs.scandir(path) as entries:
        return sorted((e.name, e.is_symlink(), e.is_dir(follow_symlinks=False)) for e in entries)


@operation(2, lambda picker: (picker.draw_path(), picker.draw_mode()))
def chmod(subject, path, mode):
    subject.fs.chmod(path, mode)


@operation(2, lambda picker: (picker.draw_path(), *picker.draw_owner(), picker.draw_bool()))
def chown(subject, path, uid, gid, follow):
    subject.fs.chown(path, uid, gid, follow_symlinks=follow)


@operation(
    6,
    lambda picker: (
        picker.draw_path(),
        picker.draw_time_ns(),
        picker.draw_time_ns(),
        picker.draw_bool(),
    ),
)
def utime(subject, path, atime_ns, mtime_ns, follow):
    subject.fs.utime(path, ns=(atime_ns, mtime_ns), follow_symlinks=follow)
    status = subject.fs.stat(path, follow_symlinks=follow)
    if not follow and S_ISLNK(status.st_mode):
        return None  # The path may traverse this symlink, which updates its atime on the host.
    return status.st_atime_ns, status.st_atime, status.st_mtime, status[7:9]


@operation(2, lambda picker: (picker.draw_path(S_IFREG), picker.draw_offset()))
def truncate(subject, path, size):
    # File systems differ on whether a truncation to the current size updates the mtime.
    subject.fs.truncate(path, size + (subject.fs.stat(path).st_size == size))


@operation(
    6,
    lambda picker: (
        *picker.draw_xattr(0.3),
        picker.draw_xattr_value(),
        picker.choose(0, 0, 0, 1, 2),
    ),
)
def setxattr(subject, path, name, value, flags):
    subject.fs.setxattr(path, name, generate_bytes(value), flags)


@operation(2, lambda picker: (*picker.draw_xattr(0.6), picker.draw_bool()))
def getxattr(subject, path, name, follow):
    return compute_digest(subject.fs.getxattr(path, name, follow_symlinks=follow))


@operation(2, lambda picker: (*picker.draw_xattr(0.6), picker.draw_bool()))
def removexattr(subject, path, name, follow):
    subject.fs.removexattr(path, name, follow_symlinks=follow)


@operation(1, lambda picker: (picker.draw_path(), picker.draw_bool()))
def listxattr(subject, path, follow):
    return list_xattr_names(subject.fs, path, follow_symlinks=follow)


@operation(
    2,
    lambda picker: (
        picker.draw_path(S_IFDIR),
        picker.choose(*_ACLS),
        picker.draw_acl(),
        picker.draw_bool(0.2),
    ),
)
def change_acl(subject, path, name, acl, remove):
    if remove:
        subject.fs.removexattr(path, name)
    else:
        subject.fs.setxattr(path, name, acl)


@operation(
    4, lambda picker: (picker.draw_new_path(), picker.choose("wb", "ab", "xb"), picker.draw_data())
)
def write_file(subject, path, mode, data):
    with subject.fs.open(path, mode) as file:
        return file.write(generate_bytes(data))


@operation(
    10, lambda picker: (picker.draw_slot(), picker.draw_path(S_IFREG), picker.choose(*_MODES))
)
def open_file(subject, slot, path, mode):
    file = subject.fs.open(path, mode)
    if slot in subject.files:
        subject.files[slot].close()
    subject.files[slot] = file
    return file.tell()


@operation(1, lambda picker: (picker.draw_slot(),))
def close(subject, slot):
    subject.get_file(slot).close()
    del subject.files[slot]


@operation(2, lambda picker: (picker.draw_slot(), picker.draw_new_path()))
def open_and_unlink(subject, slot, path):
    open_file(subject, slot, path, "wb+")
    subject.fs.unlink(path)


@operation(14, lambda picker: (picker.draw_slot(), picker.draw_data(), picker.draw_offset()))
def pwrite(subject, slot, data, offset):
    return subject.get_file(slot).pwrite(generate_bytes(data), offset)


@operation(
    1,
    lambda picker: (
        picker.draw_slot(),
        [(picker.draw_data(), picker.draw_offset()) for _ in range(5)],
    ),
)
def pwrite_many(subject, slot, writes):
    """Writes enough entries to fill log pages and trigger log cleaning."""
    for (seed, size), offset in writes:
        data = generate_bytes((seed, min(size, 5000)))
        for shift in range(60):
            subject.get_file(slot).pwrite(data, offset + shift * 100)


@operation(6, lambda picker: (picker.draw_slot(), picker.draw_size(), picker.draw_offset()))
def pread(subject, slot, size, offset):
    return compute_digest(subject.get_file(slot).pread(size, offset))


@operation(8, lambda picker: (picker.draw_slot(), picker.draw_data()))
def write(subject, slot, data):
    return subject.get_file(slot).write(generate_bytes(data)), subject.get_file(slot).tell()


@operation(
    3,
    lambda picker: (
        picker.draw_slot(),
        picker.choose(picker.draw_size(), -1),
        picker.draw_bool(0.3),
    ),
)
def read(subject, slot, size, one_line):
    file = subject.get_file(slot)
    return compute_digest(
        file.readline(1 + size % 600) if one_line else file.read(size)
    ), file.tell()


@operation(
    3,
    lambda picker: (
        picker.draw_slot(),
        picker.draw_offset() * picker.choose(1, 1, -1),
        picker.choose(0, 1, 2),
    ),
)
def seek(subject, slot, offset, whence):
    return subject.get_file(slot).seek(offset, whence)


@operation(3, lambda picker: (picker.draw_slot(),))
def read_sparsely(subject, slot):
    """Reads only the ranges that SEEK_DATA and SEEK_HOLE report as data. The ranges are not
    compared, since POSIX allows zeros to be reported as either data or a hole."""
    file = subject.get_file(slot)
    file.pread(1, 0)
    copy, end = bytearray(file.stat().st_size), 0
    try:
        while True:
            start = file.seek(end, os.SEEK_DATA)
            end = file.seek(start, os.SEEK_HOLE)
            assert start < end <= len(copy)
            copy[start:end] = file.pread(end - start, start)
    except OSError as error:
        file.seek(0)
        return error.errno, compute_digest(copy)


@operation(4, lambda picker: (picker.draw_slot(), picker.draw_offset()))
def ftruncate(subject, slot, size):
    return subject.get_file(slot).truncate(size)


@operation(
    5,
    lambda picker: (
        picker.draw_slot(),
        picker.draw_offset(),
        picker.draw_size() or 1,
        picker.draw_bool(),
        picker.draw_bool(),
    ),
)
def fallocate(subject, slot, offset, size, keep_size, zero):
    subject.get_file(slot).fallocate(offset, size, keep_size=keep_size, zero=zero)


@operation(4, lambda picker: (picker.draw_slot(), picker.draw_offset(), picker.draw_size() or 1))
def punch_hole(subject, slot, offset, size):
    subject.get_file(slot).punch_hole(offset, size)


@operation(3, lambda picker: (picker.draw_slot(),))
def fstat(subject, slot):
    return get_portable_status(subject.get_file(slot).stat())


@operation(
    4,
    lambda picker: (
        picker.draw_slot(),
        picker.draw_slot(),
        picker.draw_size(),
        picker.draw_offset(),
        picker.draw_offset(),
    ),
    MOUNT_OPERATIONS,
)
def copy_range(subject, source, target, size, source_offset, target_offset):
    descriptors = subject.get_file(source).fileno(), subject.get_file(target).fileno()
    copied_bytes = 0
    while count := os.copy_file_range(
        *descriptors,
        size - copied_bytes,
        source_offset + copied_bytes,
        target_offset + copied_bytes,
    ):
        copied_bytes += count
    return copied_bytes


@operation(
    8,
    lambda picker: (
        picker.draw_slot(),
        picker.draw_slot(),
        picker.draw_layout(),
        picker.draw_layout(),
        picker.draw_data(),
    ),
    MOUNT_OPERATIONS,
)
def copy_pages(subject, source, target, source_layout, target_layout, data):
    """Lays out holes and data in both files, and then copies a page-aligned range. Only aligned
    copies share pages, and random writes seldom leave holes in such a range."""
    for slot, (start, kinds) in (target, target_layout), (source, source_layout):
        file = subject.get_file(slot)
        file.punch_hole(start, len(kinds) * PAGE)
        for page, kind in enumerate(kinds):
            if kind == "data":
                file.pwrite(generate_bytes((data[0] + start + page, PAGE)), start + page * PAGE)
            elif kind == "reserved":
                file.fallocate(start + page * PAGE, PAGE)
    size = len(source_layout[1]) * PAGE + data[1]
    return copy_range(subject, source, target, size, source_layout[0], target_layout[0])


@operation(
    4,
    lambda picker: (
        picker.draw_slot(),
        picker.draw_data(),
        picker.draw_offset(),
        picker.draw_bool(0.3),
    ),
    MOUNT_OPERATIONS,
)
def store_to_mapping(subject, slot, data, offset, is_private):
    file = subject.get_file(slot)
    size = file.stat().st_size or 1
    file.truncate(size)  # File systems differ on when a store updates the mtime.
    flags = mmap.MAP_PRIVATE if is_private else mmap.MAP_SHARED
    with mmap.mmap(file.fileno(), size, flags) as mapping:
        mapping.seek(offset % size)
        mapping.write(generate_bytes(data)[: size - mapping.tell()])
        return compute_digest(mapping), compute_digest(file.pread(size, 0))
