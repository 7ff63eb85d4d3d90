"""The results of `info` and `ls`, with the keys of fsspec's local file system."""

import contextlib
import os
import posixpath
import stat
from typing import Any

from pmfs.errors import PoolError
from pmfs.fsspec import trees
from pmfs.fsspec.broker.operations import TreeOperations
from pmfs.library.pool import ABSENT_ERRNOS

Info = dict[str, Any]

_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "directory"}


def get_info(pool: TreeOperations, path: str) -> Info:
    """Returns the info of `path`. A symbolic link is followed unless it is dangling."""
    return _create_info(pool, path, pool.lstat(path))


def _create_info(pool: TreeOperations, path: str, status: os.stat_result) -> Info:
    link: Info = {"islink": stat.S_ISLNK(status.st_mode)}
    if link["islink"]:
        link["destination"] = pool.readlink(path)
        if pool.exists(path):
            status = pool.stat(path)
    return {
        "name": path,
        "size": status.st_size,
        "type": _TYPES.get(stat.S_IFMT(status.st_mode), "other"),
        "created": status.st_ctime,
        "mtime": status.st_mtime,
        "mode": status.st_mode,
        "uid": status.st_uid,
        "gid": status.st_gid,
        "ino": status.st_ino,
        "nlink": status.st_nlink,
        **link,
    }


def list_children(pool: TreeOperations, directory: str) -> list[str]:
    return [posixpath.join(directory, name) for name in sorted(trees.list_names(pool, directory))]


def raise_unless_absent(error: OSError) -> None:
    if isinstance(error, PoolError) or error.errno not in ABSENT_ERRNOS:
        raise error


def list_child_infos(pool: TreeOperations, directory: str) -> list[Info]:
    infos = []
    for path, status in trees.stat_existing(pool, list_children(pool, directory)):
        with contextlib.suppress(FileNotFoundError):  # It was removed concurrently.
            infos.append(_create_info(pool, path, status))
    for info in infos:
        # fsspec descends into every "directory", so a cycle of links would never end.
        if info["islink"] and info["type"] == "directory":
            info["type"] = "other"
    return infos
