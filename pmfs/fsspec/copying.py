"""Computes what `copy`, `get` and `put` transfer, with fsspec's rules for the target paths.

There are two differences from fsspec: an existing name is never a pattern, and a symbolic link to a
directory does not become an empty directory.
"""

import os
import posixpath
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from fsspec.utils import other_paths

from pmfs.fsspec import patterns


@dataclass
class Transfer:
    """The files and directories that one call copies, and the links that it then creates."""

    source_fs: Any
    target_fs: Any
    resolve_source: Callable[[str], str]  # like os.path.realpath
    read_source_link: Callable[[str], str]
    sources: list[str] = field(default_factory=list)
    targets: list[str] = field(default_factory=list)
    links: list[tuple[str, str]] = field(default_factory=list)  # (link content, link path)
    _copied_directories: dict[str, str] = field(default_factory=dict)  # by resolved source

    def add_paths(self, source: Any, target: Any, recursive: bool, maxdepth: int | None) -> None:
        """Adds the paths that the arguments of `copy`, `get` or `put` select."""
        if isinstance(source, list) and isinstance(target, list):
            self.sources, self.targets = source, target
            return
        is_single = isinstance(source, str | os.PathLike)
        source_roots = list(map(self.source_fs._strip_protocol, [source] if is_single else source))
        paths = patterns.expand_paths(self.source_fs, source_roots, recursive, maxdepth)
        if is_single and (not recursive or maxdepth is not None):
            paths = [path for path in paths if not self.source_fs.isdir(path)]
        if not paths:
            return
        if isinstance(target, list):
            targets = other_paths(paths, list(map(self.target_fs._strip_protocol, target)))
        else:
            target_root = self.target_fs._strip_protocol(target)
            if not is_single or patterns.check_pattern(self.source_fs, source_roots[0]):
                keeps_name = is_single and len(paths) == 1
            else:
                is_directory = os.fspath(target).endswith("/") or self.target_fs.isdir(target_root)
                keeps_name = is_directory and not os.fspath(source).endswith("/")
            targets = other_paths(paths, target_root, exists=keeps_name, flatten=not is_single)
        self._add_pairs(dict(zip(paths, targets, strict=True)), source_roots, recursive)

    def create_links(self, create_link: Callable[[str, str], None]) -> None:
        """Creates `links` with `create_link`, like `os.symlink`, after the files are copied."""
        for content, path in self.links:
            if self.target_fs.islink(path):
                self.target_fs.rm_file(path)
            self.target_fs.makedirs(posixpath.dirname(path), exist_ok=True)
            create_link(content, path)

    def _add_pairs(
        self, target_by_source: dict[str, str], source_roots: list[str], recursive: bool
    ) -> None:
        traversed_directories = {*source_roots, *map(posixpath.dirname, target_by_source)}
        links = []
        for source, target in target_by_source.items():
            if recursive and not self.source_fs.isfile(source):
                if source not in traversed_directories and self.source_fs.islink(source):
                    links.append((source, target))
                    continue
                self._copied_directories[self.resolve_source(source)] = target
            self.sources.append(source)
            self.targets.append(target)
        for source, target in links:
            self._add_link(source, target)

    def _add_link(self, source: str, target: str) -> None:
        """Adds a dangling link or a link to a directory. Links to files are copied as files."""
        if not self.source_fs.isdir(source):
            self.links.append((self.read_source_link(source), target))
            return
        directory = self.resolve_source(source)
        destination = self._copied_directories.get(directory)
        if destination is None and self.target_fs is self.source_fs:
            destination = directory
        if destination is not None:
            self.links.append((posixpath.relpath(destination, posixpath.dirname(target)), target))
            return
        # The directory is outside the copied tree and on another file system, so it is copied too.
        paths = self.source_fs.find(directory, withdirs=True)
        targets = [posixpath.normpath(f"{target}/{path[len(directory) :]}") for path in paths]
        self._add_pairs(dict(zip(paths, targets, strict=True)), [directory], True)
