"""Opening a file in the modes of the built-in `open`."""

import io
import os
from typing import TYPE_CHECKING, Any, overload

from pmfs.base.arguments import PathArgument, parse_open_mode
from pmfs.fs.namespace.namespace import Namespace
from pmfs.library.file import File
from pmfs.library.names import open_inode
from pmfs.library.session import Session

if TYPE_CHECKING:
    from _typeshed import OpenBinaryMode, OpenTextMode

type TextFile = io.TextIOWrapper[File]


class FileOpener:
    """Implements `pool.open`, which opens a file in the pool as the built-in `open` does.

    Binary modes return a `pmfs.File`, and text modes an `io.TextIOWrapper` that writes through to
    one. Writes are never buffered, so `buffering` has no effect.
    """

    def __init__(self, session: Session) -> None:
        self._session = session

    @overload
    def __call__(
        self,
        name: PathArgument,
        mode: OpenTextMode = "r",
        buffering: int = -1,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> TextFile: ...

    @overload
    def __call__(self, name: PathArgument, mode: OpenBinaryMode, buffering: int = -1) -> File: ...

    @overload
    def __call__(
        self,
        name: PathArgument,
        mode: str,
        buffering: int = -1,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> Any: ...

    def __call__(
        self,
        name: PathArgument,
        mode: str = "r",
        buffering: int = -1,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> File | TextFile:
        binary_file_mode = parse_open_mode(mode)
        if "b" in mode:
            if not (encoding is errors is newline is None):
                raise ValueError("binary mode doesn't take an encoding, errors or newline argument")
            return self._session.run_on_path(
                name, self._open_file, os.fspath(name), binary_file_mode
            )
        encoding = io.text_encoding(encoding)
        # An invalid encoding must be rejected before mode "w" truncates the file.
        io.TextIOWrapper(io.BytesIO(), encoding, errors, newline)
        file = self._session.run_on_path(name, self._open_file, os.fspath(name), binary_file_mode)
        text = io.TextIOWrapper(file, encoding, errors, newline, write_through=True)
        text.mode = mode  # type: ignore[misc]
        return text

    def _open_file(self, namespace: Namespace, path: bytes, name: str | bytes, mode: str) -> File:
        description = self._session.open_file(open_inode(namespace, path, mode))
        return File(self._session, description, name, mode)
