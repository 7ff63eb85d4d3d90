"""The file system class. fsspec derives the remaining methods from the ones defined here."""

import contextlib
import errno
import io
import os
import posixpath
from collections import deque
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, cast

from fsspec import AbstractFileSystem
from fsspec.callbacks import DEFAULT_CALLBACK
from fsspec.implementations.local import LocalFileSystem
from fsspec.utils import check_contained, other_paths

from pmfs.base.exit_handlers import enable_exit_handlers
from pmfs.errors import create_os_error
from pmfs.fsspec import listing, patterns, trees
from pmfs.fsspec.broker import messages, procedures
from pmfs.fsspec.broker.operations import TreeOperations
from pmfs.fsspec.broker.shared import View, claim_pool
from pmfs.fsspec.copying import Transfer
from pmfs.fsspec.draft import Draft
from pmfs.fsspec.files import PoolFile, StagedFile, open_in_draft
from pmfs.fsspec.instances import FileSystemMeta, create_unopened
from pmfs.fsspec.transaction import PoolTransaction
from pmfs.library.file import get_byte_count
from pmfs.library.pool import Pool


class PoolFileSystem(AbstractFileSystem, metaclass=FileSystemMeta):
    """The files of a pool, with no mount. `pool` is its path, or an open `pmfs.Pool`."""

    protocol = "pmfs"
    root_marker = "/"
    transaction_type = PoolTransaction

    def __init__(
        self,
        pool: str | Pool,
        *,
        read_only: bool = False,
        snapshot: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._claim = claim_pool(pool)
        self._view = View(self._claim.shared, read_only, snapshot)

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self.storage_options["pool"], Pool):
            raise TypeError("cannot pickle a file system over an open pmfs.Pool: give it the path")
        return create_unopened, (type(self), self.storage_options)

    def close(self) -> None:
        """Closes the pool and its files for the whole process, until the next call needs it.

        A pool that was given open is left open.
        """
        self._claim.shared.close()

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(item) for item in path]
        names = os.fsdecode(path).removeprefix("pmfs://").split("/")
        return "/" + "/".join(name for name in names if name not in ("", "."))

    def info(self, path: str, **options: Any) -> listing.Info:
        return listing.get_info(self._get_tree(), self._strip_protocol(path))

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        info = self.info(path)
        if info["type"] != "directory":
            return [info if detail else info["name"]]
        list_directory = listing.list_child_infos if detail else listing.list_children
        return list_directory(self._get_tree(), info["name"])

    # fsspec's versions of these four methods would report a busy or damaged pool as empty.

    def exists(self, path: str, **options: Any) -> bool:
        return self._get_tree().exists(self._strip_protocol(path))

    def isdir(self, path: str) -> bool:
        return self._get_file_type(path) == "directory"

    def isfile(self, path: str) -> bool:
        return self._get_file_type(path) == "file"

    def walk(
        self,
        path: str,
        maxdepth: int | None = None,
        topdown: bool = True,
        on_error: Any = None,
        **options: Any,
    ) -> Any:
        return super().walk(
            path, maxdepth, topdown, on_error or listing.raise_unless_absent, **options
        )

    def lexists(self, path: str, **options: Any) -> bool:
        return self._get_tree().exists(self._strip_protocol(path), follow_symlinks=False)

    def islink(self, path: str) -> bool:
        return self.lexists(path) and self.info(path)["islink"]

    def created(self, path: str) -> datetime:
        """Returns the ctime of `path`, as fsspec does for local files on Linux."""
        return datetime.fromtimestamp(self.info(path)["created"], UTC)

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def open(self, path: str, mode: str = "rb", *arguments: Any, **options: Any) -> Any:
        """Opens `path`. As in the library, a text file writes through, so each write is durable."""
        if "r" in mode and "+" not in mode:
            return super().open(path, mode, *arguments, **options)
        with self._begin_change() as pool:
            options.setdefault("autocommit", not isinstance(pool, Draft))
            file = super().open(path, mode, *arguments, **options)
        if isinstance(file, io.TextIOWrapper):
            file.reconfigure(write_through=True)
        return file

    def _open(self, path: str, mode: str = "rb", autocommit: bool = True, **options: Any) -> Any:
        if mode in ("rb", "br"):
            return PoolFile(self, path, mode, self._get_stored_path(path))
        with self._begin_change() as tree:
            pool = self._view if autocommit else tree
            if "r" not in mode:
                procedures.make_parents(pool, path)
            if autocommit:
                return PoolFile(self, path, mode, path)
            if isinstance(pool, Draft):
                file = open_in_draft(self, pool, path, mode)
            else:
                file = StagedFile(self, None, path, mode)
        if "r" in mode:  # fsspec adds only the other modes to the transaction.
            self.transaction.files.append(file)
        return file

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        path = self._strip_protocol(path)
        if self._view.is_brokered:  # Otherwise threads can read in parallel, through file objects.
            arguments = self._get_stored_path(path), start, end
            if (data := self._view.run_procedure(procedures.try_read_file, *arguments)) is not None:
                return data
        with self._open(path) as file:
            return procedures.read_slice(file, start, end)

    def pipe_file(self, path: str, value: Any, mode: str = "overwrite", **options: Any) -> None:
        if mode == "overwrite" and get_byte_count(value) <= procedures.MAX_REPLACE_BYTES:
            with self._begin_change() as pool:
                arguments = self._strip_protocol(path), messages.create_payload(value)
                if isinstance(pool, View) and pool.run_procedure(
                    procedures.try_replace_file, *arguments
                ):
                    return
        with self._stage_replacement(path, mode) as file:
            file.write(value)

    def put_file(
        self,
        lpath: str,
        rpath: str,
        callback: Any = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        **options: Any,
    ) -> None:
        if os.path.isdir(lpath):
            self.makedirs(rpath, exist_ok=True)
            return
        with open(lpath, "rb") as source, self._stage_replacement(rpath, mode) as file:
            callback.set_size(os.fstat(source.fileno()).st_size)
            while data := source.read(self.blocksize):
                callback.relative_update(file.write(data))

    def cp_file(self, path1: str, path2: str, **options: Any) -> None:
        source = self.info(path1)
        if source["type"] == "directory":
            self.makedirs(path2, exist_ok=True)
            return
        with self._stage_replacement(path2, source=self._get_stored_path(source["name"])):
            pass

    def copy(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        on_error: str | None = None,
        **options: Any,
    ) -> None:
        transfer = self._create_transfer_to(self)
        transfer.add_paths(path1, path2, recursive, maxdepth)
        super().copy(transfer.sources, transfer.targets, recursive, None, on_error, **options)
        with self._begin_change() as pool:
            transfer.create_links(pool.symlink)

    def get(
        self,
        rpath: Any,
        lpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        transfer = self._create_transfer_to(local := LocalFileSystem())
        transfer.add_paths(rpath, lpath, recursive, maxdepth)
        if not isinstance(lpath, list):
            check_contained(local._strip_protocol(lpath), transfer.targets)
        super().get(transfer.sources, transfer.targets, recursive, callback, **options)
        transfer.create_links(os.symlink)

    def put(
        self,
        lpath: Any,
        rpath: Any,
        recursive: bool = False,
        callback: Any = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        transfer = Transfer(LocalFileSystem(), self, os.path.realpath, os.readlink)
        transfer.add_paths(lpath, rpath, recursive, maxdepth)
        super().put(transfer.sources, transfer.targets, recursive, callback, **options)
        with self._begin_change() as pool:
            transfer.create_links(pool.symlink)

    def glob(self, path: str, maxdepth: int | None = None, **options: Any) -> Any:
        pattern = patterns.escape_existing_prefix(self, self._strip_protocol(path))
        return super().glob(pattern + "/" * os.fspath(path).endswith("/"), maxdepth, **options)

    def expand_path(
        self,
        path: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        assume_literal: bool = False,
        **options: Any,
    ) -> Any:
        if assume_literal:
            return super().expand_path(path, recursive, maxdepth, assume_literal, **options)
        return patterns.expand_paths(
            self, self._normalize_paths(path), recursive, maxdepth, **options
        )

    def start_transaction(self) -> PoolTransaction:
        if self._intrans:
            raise RuntimeError("this file system object already has a transaction open")
        self.transaction.start()
        return cast(PoolTransaction, self.transaction)

    def touch(self, path: str, truncate: bool = True, **options: Any) -> None:
        with self._begin_change() as pool:
            if truncate or not self.exists(path):
                self.open(path, "wb" if truncate else "ab", **options).close()
            else:
                pool.utime(self._strip_protocol(path))

    def mkdir(self, path: str, create_parents: bool = True, **options: Any) -> None:
        with self._begin_change() as pool:
            create_directory = pool.makedirs if create_parents else pool.mkdir
            create_directory(self._strip_protocol(path), options.get("mode", 0o777))

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        with self._begin_change() as pool:
            pool.makedirs(self._strip_protocol(path), exist_ok=exist_ok)

    def symlink(self, src: str, dst: str) -> None:
        """Makes `dst` a link to `src`, which is relative to the pool's root like any path."""
        source, link = self._normalize_paths([src, dst])
        # An absolute link would lead out of the pool once that is mounted.
        relative = posixpath.relpath(source, posixpath.dirname(link))
        with self._begin_change() as pool:
            pool.symlink(relative, link)

    def rmdir(self, path: str) -> None:
        with self._begin_change() as pool:
            trees.remove_directory(pool, self._strip_protocol(path))

    def rm_file(self, path: str) -> None:
        with self._begin_change() as pool:
            pool.unlink(self._strip_protocol(path))

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        if maxdepth is not None and maxdepth < 1:
            raise ValueError("maxdepth must be at least 1")
        names = set(self._normalize_paths(path))
        with self._begin_change() as pool:
            for item in sorted(set(self._expand_for_removal(path, maxdepth)), reverse=True):
                if recursive:
                    # A pattern consumes one level of `maxdepth`, as in fsspec's methods.
                    trees.remove_tree(pool, item, maxdepth and maxdepth - (item not in names))
                else:
                    trees.remove_entry(pool, item)

    def mv(
        self, path1: Any, path2: Any, recursive: bool = False, maxdepth: int | None = None, **_: Any
    ) -> None:
        """Renames `path1` to `path2`. A directory moves with its contents, whatever `recursive`
        is."""
        with self._begin_change() as pool:
            self._move_paths(pool, path1, path2, maxdepth)

    def _move_paths(
        self, pool: TreeOperations, path1: Any, path2: Any, maxdepth: int | None
    ) -> None:
        if isinstance(path2, list):
            if len(sources := self._normalize_paths(path1)) != len(path2):
                raise ValueError("mv: the lists of sources and targets differ in length")
            trees.move_paths(pool, sources, self._normalize_paths(path2))
            return
        sources, target = self._expand_for_removal(path1, maxdepth), self._strip_protocol(path2)
        if maxdepth is not None and any(trees.check_real_directory(pool, item) for item in sources):
            raise ValueError("mv: a directory moves whole, so maxdepth cannot apply to it")
        if isinstance(path1, list) or sources != self._normalize_paths(path1):
            is_single, flatten = len(sources) == 1, isinstance(path1, list)
            trees.move_paths(
                pool, sources, other_paths(sources, target, exists=is_single, flatten=flatten)
            )
        elif sources == [target]:
            pool.lstat(target)
        elif os.fspath(path1).endswith("/") and self.isdir(target) and not self.islink(path1):
            # In fsspec, a trailing slash selects the contents of the directory.
            self.mv(listing.list_children(pool, sources[0]), target)
            pool.rmdir(sources[0])
        elif os.fspath(path2).endswith("/") or self.isdir(target):
            self.mv(sources, target)
        else:
            trees.move_paths(pool, sources, [target])

    def _get_tree(self) -> TreeOperations:
        """Returns the tree that reads see: the draft of the open transaction, or the pool."""
        enable_exit_handlers()
        transaction = self._transaction
        return (transaction and transaction.get_read_view()) or self._view

    @contextlib.contextmanager
    def _begin_change(self) -> Iterator[TreeOperations]:
        """Yields the draft of the open transaction, or else the pool."""
        if self._view.read_only or self._view.snapshot is not None:
            raise create_os_error(errno.EROFS)
        enable_exit_handlers()
        if transaction := self._intrans and self._transaction:
            with transaction.lock_draft() as draft:
                yield draft or self._view
        else:
            yield self._view

    def _get_stored_path(self, path: str) -> str:
        pool = self._get_tree()
        return pool.get_stored_path(path) if isinstance(pool, Draft) else path

    def _create_transfer_to(self, target_fs: Any) -> Transfer:
        def resolve_path(path: str) -> str:
            return draft.locate(path).path

        pool = self._get_tree()
        draft = pool if isinstance(pool, Draft) else Draft(self._view, deque())
        return Transfer(self, target_fs, resolve_path, pool.readlink)

    def _get_file_type(self, path: str) -> str | None:
        try:
            return str(self.info(path)["type"])
        except OSError as error:
            listing.raise_unless_absent(error)
            return None

    def _normalize_paths(self, paths: Any) -> list[str]:
        is_many = isinstance(paths, list | tuple | set)
        return [self._strip_protocol(path) for path in (paths if is_many else [paths])]

    def _expand_for_removal(self, paths: Any, maxdepth: int | None) -> list[str]:
        return [
            match
            for path in self._normalize_paths(paths)
            for match in patterns.expand_for_removal(self, path, maxdepth)
        ]

    @contextlib.contextmanager
    def _stage_replacement(
        self, path: str, mode: str = "overwrite", source: str | None = None
    ) -> Iterator[StagedFile]:
        """Yields a staged file that replaces `path` after the block, or at the commit of the open
        transaction."""
        if mode not in ("overwrite", "create"):
            raise ValueError(f"mode must be 'overwrite' or 'create', not {mode!r}")
        path = self._strip_protocol(path)
        with self._begin_change() as pool:
            procedures.make_parents(pool, path)
            draft = pool if isinstance(pool, Draft) else None
            file = StagedFile(self, draft, path, "xb" if mode == "create" else "wb", source)
            try:
                with file:
                    yield file
                if draft:
                    draft.add_file(file.location, file)
                    self.transaction.files.append(file)
                else:
                    file.commit()
            except BaseException:
                file.discard()
                raise
