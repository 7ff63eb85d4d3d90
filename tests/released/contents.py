"""Describes everything that the public library shows of a pool, as JSON values."""

import errno
import hashlib
import math
import os
import stat

PAGE = 4096
FIELDS = ("ino", "mode", "nlink", "uid", "gid", "size", "blocks", "rdev", "mtime_ns", "atime_ns")


def _hash_data(data):
    return hashlib.sha256(data).hexdigest()[:24]


def _describe_data(file, start, end):
    try:
        return _hash_data(file.pread(end - start, start))
    except OSError as error:
        if error.errno != errno.EIO:
            raise
    if end - start <= PAGE:
        return "lost"
    return [
        _describe_data(file, offset, min(offset + PAGE, end)) for offset in range(start, end, PAGE)
    ]


def _describe_extents(file, size):
    description, offset = [], 0
    while offset < size:
        try:
            start = file.seek(offset, os.SEEK_DATA)
        except OSError:
            break
        offset = file.seek(start, os.SEEK_HOLE)
        description.append([start, offset, _describe_data(file, start, offset)])
    return description


def _describe_path(pool, path):
    status = pool.lstat(path)
    item = {field: getattr(status, f"st_{field}") for field in (*FIELDS, "ctime_ns")}
    item["xattrs"] = {
        name: _hash_data(pool.getxattr(path, name, follow_symlinks=False))
        for name in pool.listxattr(path, follow_symlinks=False)
    }
    if stat.S_ISLNK(status.st_mode):
        item["target"] = pool.readlink(path)
    elif stat.S_ISREG(status.st_mode):
        with pool.open(path, "rb") as file:
            item["data"] = _describe_extents(file, status.st_size)
        if flags := pool.lsattr(path):
            item["flags"] = flags
    return item


def _create_unbounded_box(dimensions):
    return [-math.inf] * dimensions + [math.inf] * dimensions


def _describe_index(index):
    hits = sorted(repr(tuple(hit)) for hit in index.query(_create_unbounded_box(index.dimensions)))
    return [index.dimensions, len(hits), _hash_data("".join(hits).encode())]


def describe_pool(pool):
    paths = ["/"]
    for path in paths:
        if stat.S_ISDIR(pool.lstat(path).st_mode):
            paths += [os.path.join(path, name) for name in pool.listdir(path)]
    return {
        "files": {path: _describe_path(pool, path) for path in sorted(paths)},
        "found": [pool.find(_create_unbounded_box(dimensions)) for dimensions in (1, 2, 3, 4)],
        "indexes": {
            name: _describe_index(pool.spatial_index(name)) for name in pool.spatial_indexes()
        },
    }


def describe_pool_and_snapshots(pool):
    description = describe_pool(pool)
    for name, created_ns, _ in pool.snapshots():
        with pool.open_snapshot(name) as snapshot:
            description.setdefault("snapshots", {})[name] = [created_ns, describe_pool(snapshot)]
    return description
