"""Model operations that require root: changes under inode flags, and the calls that overlayfs
makes."""

import os
import stat

from tests.support import linux
from tests.support.model.directory import Directory
from tests.support.model.operations import OPERATIONS, capture_outcome, operation
from tests.support.model.picker import generate_bytes
from tests.support.model.snapshot import get_portable_status, walk_paths

FLAG_OPERATIONS = {}
OVERLAY_OPERATIONS = {}

_GUARDED_OPERATIONS = (
    *("mkdir", "mknod", "symlink", "link", "unlink", "rmdir", "rename", "rename", "exchange"),
    *("utime", "truncate", "setxattr", "removexattr", "change_acl", "write_file", "write_file"),
)


def _set_flags(fs, path, letters):
    if isinstance(fs, Directory):
        linux.set_flags(fs.get_host_path(path), letters)
    else:
        fs.chattr(path, f"={letters}")


def _read_all_flags(fs):
    read_flags = (
        (lambda path: linux.lsattr(fs.get_host_path(path)))
        if isinstance(fs, Directory)
        else fs.lsattr
    )
    return {
        path: letters
        for path, status in walk_paths(fs)
        if stat.S_IFMT(status.st_mode) in (stat.S_IFREG, stat.S_IFDIR)
        and (letters := read_flags(path))
    }


def _draw_guarded(picker):
    """Draws the arguments of `run_under_flags`: an operation, and a flag for one of its paths or
    for that path's parent."""
    name = picker.choose(*_GUARDED_OPERATIONS)
    arguments = OPERATIONS[name].draw(picker)
    used_path = picker.choose(*arguments[: 2 if name in ("link", "rename", "exchange") else 1])
    used_path = arguments[1] if name == "symlink" else used_path
    return (
        picker.choose(used_path, os.path.dirname(used_path)),
        picker.choose("i", "a"),
        name,
        arguments,
    )


@operation(60, _draw_guarded, FLAG_OPERATIONS)
def run_under_flags(subject, path, letter, name, arguments):
    """Runs operation `name` with the flag `letter` set on `path`. The errno is not compared: if
    several errors apply, the kernel detects some before it sends the request to pmfs."""
    path = path or "."
    if stat.S_IFMT(subject.fs.stat(path).st_mode) not in (stat.S_IFREG, stat.S_IFDIR):
        return None
    _set_flags(subject.fs, path, letter)
    try:
        status, _ = capture_outcome(OPERATIONS[name].run, subject, arguments)
    finally:
        for flagged_path in (flagged := _read_all_flags(subject.fs)):
            _set_flags(subject.fs, flagged_path, "")
    return status, flagged


@operation(
    8,
    lambda picker: (picker.draw_path(), picker.draw_any_path(), picker.draw_bool(0.25)),
    OVERLAY_OPERATIONS,
)
def rename_with_whiteout(subject, source, target, no_replace):
    flags = linux.RENAME_WHITEOUT | linux.RENAME_NOREPLACE * no_replace
    status, _ = capture_outcome(
        lambda _: linux.rename(*map(subject.fs.get_host_path, (source, target)), flags), subject, ()
    )
    return status


@operation(
    16,
    lambda picker: (
        picker.draw_path(stat.S_IFDIR),
        picker.draw_mode(),
        picker.draw_data(),
        picker.draw_new_path(),
    ),
    OVERLAY_OPERATIONS,
)
def link_unnamed(subject, directory, mode, data, path):
    with open(
        os.open(subject.fs.get_host_path(directory), os.O_TMPFILE | os.O_RDWR, mode), "wb", 0
    ) as file:
        file.write(generate_bytes(data))
        unnamed_status = get_portable_status(os.fstat(file.fileno()))
        linux.link_unnamed(file.fileno(), subject.fs.get_host_path(path))
    return unnamed_status
