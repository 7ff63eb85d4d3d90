"""The observable state of a tree, read through the methods of `pmfs.Pool`."""

import stat
import time
import zlib

_DAY_NS = 86_400 * 10**9


def compute_digest(data):
    return len(data), zlib.crc32(data)


def get_portable_status(status):
    """Returns the fields of the stat result `status` on which all Linux file systems agree."""
    return {
        "mode": stat.filemode(status.st_mode),
        "owner": (status.st_uid, status.st_gid),
        "links": status.st_nlink,
        "size": None if stat.S_ISDIR(status.st_mode) else status.st_size,
        "device": status.st_rdev,
        "mtime": "now"
        if abs(status.st_mtime_ns - time.time_ns()) < _DAY_NS
        else status.st_mtime_ns,
    }


def get_exact_status(status):
    """Returns the fields of `status` that one file system must preserve across a remount."""
    exact_fields = ("st_ino", "st_size", "st_blocks", "st_atime_ns", "st_mtime_ns", "st_ctime_ns")
    return get_portable_status(status) | {name: getattr(status, name) for name in exact_fields}


def list_xattr_names(fs, path, *, follow_symlinks=False):
    names = fs.listxattr(path, follow_symlinks=follow_symlinks)
    return sorted(name for name in names if not name.startswith("security."))


def walk_paths(fs, path="."):
    """Yields `path` and each path below it with its lstat result, parents first."""
    status = fs.lstat(path)
    yield path, status
    if stat.S_ISDIR(status.st_mode):
        for name in sorted(fs.listdir(path)):
            yield from walk_paths(fs, f"{path}/{name}")


def describe_tree(fs, describe=get_portable_status):
    """Maps each path in `fs` to its attributes, xattrs and content digest. `describe` selects the
    stat fields."""
    tree, first_names = {}, {}
    for path, status in walk_paths(fs):
        entry = tree[path] = describe(status)
        entry["same as"] = first_names.setdefault(status.st_ino, path)
        for name in list_xattr_names(fs, path):
            entry[name] = compute_digest(fs.getxattr(path, name, follow_symlinks=False))
        if stat.S_ISLNK(status.st_mode):
            entry["target"] = fs.readlink(path)
        elif stat.S_ISREG(status.st_mode):
            with fs.open(path, "rb") as file:
                entry["content"] = compute_digest(file.read())
    return tree


def remove_everything(fs):
    for path, status in reversed(list(walk_paths(fs))[1:]):
        (fs.rmdir if stat.S_ISDIR(status.st_mode) else fs.unlink)(path)
