"""Moving and removing whole trees. Neither follows a symbolic link."""

import contextlib
import errno
import os
import posixpath
import stat
from collections.abc import Iterator

from pmfs.fsspec.broker import staged_names
from pmfs.fsspec.broker.operations import TreeOperations
from pmfs.fsspec.broker.procedures import find_statuses, make_parents
from pmfs.fsspec.broker.shared import View

_BATCH_PATH_COUNT = 256


def check_real_directory(pool: TreeOperations, path: str) -> bool:
    """Returns whether `path` is a directory, without following a symbolic link."""
    return stat.S_ISDIR(pool.lstat(path).st_mode)


def stat_existing(pool: TreeOperations, paths: list[str]) -> Iterator[tuple[str, os.stat_result]]:
    """Yields each of `paths` with its `lstat`, and omits those that have been removed."""
    for start in range(0, len(paths), _BATCH_PATH_COUNT):
        batch = paths[start : start + _BATCH_PATH_COUNT]
        if isinstance(pool, View):
            statuses = pool.run_procedure(find_statuses, batch)
        else:
            statuses = find_statuses(pool, batch)
        yield from ((path, status) for path, status in zip(batch, statuses, strict=True) if status)


def list_names(pool: TreeOperations, directory: str) -> list[str]:
    """Lists `directory` without its staged names, and removes those of dead processes."""
    names = []
    for name in pool.listdir(directory):
        if not staged_names.is_staged(name):
            names.append(name)
        elif staged_names.check_abandoned(name):
            with contextlib.suppress(OSError):  # for example, on a read-only pool
                remove_tree(pool, posixpath.join(directory, name), None)
    return names


def remove_directory(pool: TreeOperations, path: str) -> None:
    """Removes the directory `path`, including any staged files of dead processes in it."""
    try:
        pool.rmdir(path)
    except OSError as error:
        if error.errno != errno.ENOTEMPTY or list_names(pool, path):
            raise
        pool.rmdir(path)


def remove_entry(pool: TreeOperations, path: str) -> None:
    if check_real_directory(pool, path):
        remove_directory(pool, path)
    else:
        pool.unlink(path)


def remove_tree(pool: TreeOperations, top: str, max_depth: int | None) -> None:
    """Removes `top` and its descendants down to `max_depth`. The pool's root and directories with
    deeper entries remain."""
    entries = [(top, 0, check_real_directory(pool, top))]
    # The loop appends to the list, so parents precede their children.
    for path, depth, is_directory in entries:
        if depth != max_depth and is_directory:
            children = [posixpath.join(path, name) for name in pool.listdir(path)]
            entries += [
                (child, depth + 1, stat.S_ISDIR(status.st_mode))
                for child, status in stat_existing(pool, children)
            ]
    for path, _, is_directory in reversed(entries):
        try:
            if not is_directory:
                pool.unlink(path)
            elif path != "/":
                remove_directory(pool, path)
        except OSError as error:
            if max_depth is None or error.errno != errno.ENOTEMPTY:
                raise


def move_paths(pool: TreeOperations, sources: list[str], targets: list[str]) -> None:
    """Renames each of `sources` to its target, unless an ancestor has already been moved."""
    if len(set(targets)) < len(targets):
        raise ValueError("mv: two sources would get the same name, and one would be lost")
    moved: set[str] = set()
    for source, target in zip(sources, targets, strict=True):
        if not moved.intersection(_list_ancestors(source)):
            pool.lstat(source)  # A missing source must not leave new directories behind.
            make_parents(pool, target)
            pool.rename(source, target)
            moved.add(source)


def _list_ancestors(path: str) -> list[str]:
    return [path[:index] for index, letter in enumerate(path) if letter == "/"]
