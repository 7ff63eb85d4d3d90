"""A directory of the operating system with the methods of `pmfs.Pool`."""

import ctypes
import errno
import io
import os
import stat

_libc = ctypes.CDLL(None, use_errno=True)
_libc.fallocate.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]
_AT_FDCWD = -100
_AT_SYMLINK_FOLLOW = 0x400
_RENAME_NOREPLACE, _RENAME_EXCHANGE = 1, 2
_KEEP_SIZE, _PUNCH_HOLE, _ZERO_RANGE = 0x01, 0x02, 0x10


def _check_result(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class SystemFile(io.FileIO):
    def pread(self, size, offset):
        return os.pread(self.fileno(), size, offset)

    def pwrite(self, data, offset):
        return os.pwrite(self.fileno(), data, offset)

    def stat(self):
        return os.fstat(self.fileno())

    def punch_hole(self, offset, size):
        _check_result(_libc.fallocate(self.fileno(), _PUNCH_HOLE | _KEEP_SIZE, offset, size))

    def fallocate(self, offset, size, *, keep_size=False, zero=False):
        mode = (_KEEP_SIZE if keep_size else 0) | (_ZERO_RANGE if zero else 0)
        _check_result(_libc.fallocate(self.fileno(), mode, offset, size))


class TmpfsFile(SystemFile):
    def fallocate(self, offset, size, *, keep_size=False, zero=False):
        if zero:  # tmpfs lacks FALLOC_FL_ZERO_RANGE, so punch a hole and then allocate.
            self.punch_hole(offset, size)
        super().fallocate(offset, size, keep_size=keep_size)


def _wrap_path_function(function):
    return lambda self, path, *args, **options: function(self.get_host_path(path), *args, **options)


class Directory:
    def __init__(self, root, file_class=SystemFile):
        self.root = os.path.realpath(root)
        self._file_class = file_class

    def get_host_path(self, path):
        return f"{self.root}/{path}" if path else ""

    chmod = _wrap_path_function(os.chmod)
    chown = _wrap_path_function(os.chown)
    getxattr = _wrap_path_function(os.getxattr)
    listdir = _wrap_path_function(os.listdir)
    listxattr = _wrap_path_function(os.listxattr)
    lstat = _wrap_path_function(os.lstat)
    mkdir = _wrap_path_function(os.mkdir)
    mknod = _wrap_path_function(os.mknod)
    readlink = _wrap_path_function(os.readlink)
    removexattr = _wrap_path_function(os.removexattr)
    rmdir = _wrap_path_function(os.rmdir)
    scandir = _wrap_path_function(os.scandir)
    setxattr = _wrap_path_function(os.setxattr)
    stat = _wrap_path_function(os.stat)
    truncate = _wrap_path_function(os.truncate)
    unlink = _wrap_path_function(os.unlink)
    utime = _wrap_path_function(os.utime)

    def statvfs(self):
        return os.statvfs(self.root)

    def open(self, path, mode):
        host_path = self.get_host_path(path)
        # Opening a FIFO would block, and a test must not open a device. The library rejects both.
        is_special = os.path.exists(host_path) and not (
            os.path.isfile(host_path) or os.path.isdir(host_path)
        )
        if is_special and "x" not in mode:
            raise OSError(errno.ENXIO, stat.filemode(os.stat(host_path).st_mode))
        return self._file_class(host_path, mode)

    def symlink(self, target, path):
        os.symlink(target, self.get_host_path(path))

    def link(self, source, target, *, follow_symlinks=False):
        self._call_with_two_paths(
            _libc.linkat, source, target, _AT_SYMLINK_FOLLOW if follow_symlinks else 0
        )

    def rename(self, source, target, *, no_replace=False):
        self._call_with_two_paths(
            _libc.renameat2, source, target, _RENAME_NOREPLACE if no_replace else 0
        )

    def exchange(self, source, target):
        self._call_with_two_paths(_libc.renameat2, source, target, _RENAME_EXCHANGE)

    def _call_with_two_paths(self, function, source, target, flags):
        source, target = (
            os.fsencode(self.get_host_path(source)),
            os.fsencode(self.get_host_path(target)),
        )
        _check_result(function(_AT_FDCWD, source, _AT_FDCWD, target, flags))
