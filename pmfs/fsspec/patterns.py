"""Distinguishes names from glob patterns. fsspec treats every path with `*?[` as a pattern."""

import contextlib
import errno
import glob
import os
import sys
import traceback
from typing import Any

from fsspec import AbstractFileSystem

# Modules that pass names to `cat`, `copy`, `mv` and `rm`, and never mean a pattern.
_LITERAL_CALLERS = ("fsspec.mapping.", "pyarrow.fs.", "zarr.")
_FORWARDING_CALLERS = ("fsspec.", "pmfs.")


def expand_paths(
    fs: Any, paths: list[str], recursive: bool, maxdepth: int | None, **options: Any
) -> list[str]:
    """Expands `paths` as `expand_path` does, but an existing prefix matches only itself."""
    expanded: set[str] = set()
    for path in paths:
        is_literal = not check_pattern(fs, path)
        is_escaped_by_glob = fs.protocol == "pmfs"
        pattern = path if is_literal or is_escaped_by_glob else escape_existing_prefix(fs, path)
        with contextlib.suppress(FileNotFoundError):
            expanded.update(
                AbstractFileSystem.expand_path(
                    fs, [pattern], recursive, maxdepth, assume_literal=is_literal, **options
                )
            )
    if not expanded:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), ", ".join(paths))
    return sorted(expanded)


def check_pattern(fs: Any, path: str) -> bool:
    """Returns whether `path` has a wildcard after its longest existing prefix in `fs`, and the
    calling library is not one that passes only literal names."""
    has_wildcard = glob.has_magic(_split_existing_prefix(fs, path)[1])
    return has_wildcard and not _get_caller_module().startswith(_LITERAL_CALLERS)


def escape_existing_prefix(fs: Any, pattern: str) -> str:
    """Escapes the longest existing prefix of `pattern`. A `*` in the last component stays a
    wildcard, even if a file has exactly that name."""
    directory, _, name = pattern.rpartition("/")
    prefix, _ = _split_existing_prefix(fs, directory if "*" in name else pattern)
    return glob.escape(prefix) + pattern[len(prefix) :]


def expand_for_removal(fs: Any, path: str, maxdepth: int | None) -> list[str]:
    """Returns the paths that `rm` and `mv` act on.

    Only `*` is a wildcard here. Libraries remove a name such as `t[0]` before they create it, and
    that must not remove `t0`.
    """
    prefix, rest = _split_existing_prefix(fs, path)
    if not glob.has_magic(rest) or _is_removal_of_literal_name():
        return [path]
    pattern = glob.escape(prefix) + "*".join(map(glob.escape, rest.split("*")))
    if matches := ("*" in rest and AbstractFileSystem.glob(fs, pattern, maxdepth=maxdepth)):
        return list(matches)
    cause = "No such file or directory (rm and mv expand only *; pass fs.glob(pattern) for ? or [])"
    raise FileNotFoundError(errno.ENOENT, cause, path)


def _is_removal_of_literal_name() -> bool:
    """Returns whether the caller never passes patterns. zarr 3 submits `rm` to a thread pool, where
    no frame of zarr is on the stack."""
    module = _get_caller_module()
    is_submitted_by_zarr = module == "concurrent.futures.thread." and "zarr" in sys.modules
    return is_submitted_by_zarr or module.startswith(_LITERAL_CALLERS)


def _get_caller_module() -> str:
    """Returns the name of the module that has called the file system, with a dot appended.

    fsspec has no argument that marks a path as literal, so only the caller can tell.
    """
    for frame, _ in traceback.walk_stack(sys._getframe()):
        module = f"{frame.f_globals.get('__name__')}."
        if module.startswith(_LITERAL_CALLERS) or not module.startswith(_FORWARDING_CALLERS):
            return module
    return ""


def _split_existing_prefix(fs: Any, path: str) -> tuple[str, str]:
    prefix = path
    while glob.has_magic(prefix) and not fs.lexists(prefix):
        prefix = prefix.rpartition("/")[0]
    return prefix, path[len(prefix) :]
