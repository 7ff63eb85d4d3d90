"""Calls of Linux that `os` lacks."""

import contextlib
import ctypes
import fcntl
import os
import struct
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.machine import TMPFS

_libc = ctypes.CDLL(None, use_errno=True)
_AT_FDCWD, _AT_EMPTY_PATH = -100, 0x1000
_GET_FLAGS, _SET_FLAGS = 0x80086601, 0x40086602
_FLAGS = {"i": 0x10, "a": 0x20}
_OPEN_TREE, _MOVE_MOUNT, _MOUNT_SETATTR = 428, 429, 442
_CLONE, _FROM_EMPTY_PATH, _ID_MAPPED = 1, 4, 0x100000
_STATX_BTIME = 0x800
RENAME_NOREPLACE, RENAME_WHITEOUT = 1, 4


def _check_result(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def rename(source, target, flags):
    _check_result(
        _libc.renameat2(_AT_FDCWD, os.fsencode(source), _AT_FDCWD, os.fsencode(target), flags)
    )


def link_unnamed(fd, path):
    source = b"/proc/self/fd/%d" % fd
    _check_result(_libc.linkat(_AT_FDCWD, source, _AT_FDCWD, os.fsencode(path), 0x400))


def get_birth_ns(path):
    """Returns the birth time of `path` in nanoseconds, or None if statx has none."""
    status = ctypes.create_string_buffer(256)
    _check_result(_libc.statx(_AT_FDCWD, os.fsencode(path), 0x100, _STATX_BTIME, status))
    mask, seconds, nanoseconds = struct.unpack_from("=I76xqI", status)
    return seconds * 10**9 + nanoseconds if mask & _STATX_BTIME else None


def _ioctl(path, request, flags=0):
    fd = os.open(path, os.O_RDONLY)
    try:
        return struct.unpack("I4x", fcntl.ioctl(fd, request, struct.pack("I4x", flags)))[0]
    finally:
        os.close(fd)


def lsattr(path):
    flags = _ioctl(path, _GET_FLAGS)
    return "".join(letter for letter, flag in _FLAGS.items() if flags & flag)


def set_flags(path, letters):
    _ioctl(path, _SET_FLAGS, sum(_FLAGS[letter] for letter in letters))


@contextlib.contextmanager
def hold_flags(path, letters):
    set_flags(path, letters)
    try:
        yield
    finally:
        set_flags(path, "")


def _may_set_flags():
    with (
        contextlib.suppress(OSError),
        tempfile.TemporaryDirectory(dir=TMPFS) as path,
        hold_flags(path, "i"),
    ):
        return True
    return False


needs_flags = pytest.mark.skipif(
    not _may_set_flags(), reason="chattr needs CAP_LINUX_IMMUTABLE, and on tmpfs Linux 6.0"
)


@contextlib.contextmanager
def mount_id_mapped(source, target, first_id):
    """Mounts `source` at `target` with an id mapping in which `first_id` is root."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["unshare", "-U", "sh", "-c", "echo; read x"], **pipes) as holder:
        holder.stdout.readline()
        for name in "uid_map", "gid_map":
            Path(f"/proc/{holder.pid}/{name}").write_text(f"0 {first_id} 65536")
        namespace_fd = os.open(f"/proc/{holder.pid}/ns/user", os.O_RDONLY)
    with contextlib.ExitStack() as descriptors:
        descriptors.callback(os.close, namespace_fd)
        tree = _check_result(_libc.syscall(_OPEN_TREE, _AT_FDCWD, bytes(source), _CLONE))
        descriptors.callback(os.close, tree)
        attributes = struct.pack("4Q", _ID_MAPPED, 0, 0, namespace_fd)
        size = ctypes.c_size_t(len(attributes))
        _check_result(_libc.syscall(_MOUNT_SETATTR, tree, b"", _AT_EMPTY_PATH, attributes, size))
        _check_result(
            _libc.syscall(_MOVE_MOUNT, tree, b"", _AT_FDCWD, bytes(target), _FROM_EMPTY_PATH)
        )
    try:
        yield
    finally:
        subprocess.run(["umount", "-i", target], check=True)
