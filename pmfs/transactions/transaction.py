"""`pmfs.Transaction`, the public interface of a transaction."""

import contextlib
import errno
import io
import operator
import os
from collections.abc import Buffer, Callable, Iterator
from typing import IO, Any

from pmfs.base.arguments import PathArgument, encode_path, parse_open_mode
from pmfs.base.wrappers import close_wrappers
from pmfs.errors import ConflictError, is_interruption
from pmfs.transactions.backend import Backend
from pmfs.transactions.stream import CHUNK_BYTES, Stream, flatten_view, read_to_end, write_all

_BUFFER_BYTES = CHUNK_BYTES // 16
# These errors abort the transaction. After one, a step may be partly applied, or the caller could
# mistake a part of its changes for all of them.
_FATAL_ERRNOS = (errno.ENOSPC, errno.E2BIG, errno.EIO, errno.EMLINK)


class Transaction:
    """A set of changes that is committed atomically and durably when the `with` block ends.

    `pool.transaction()` and `pmfs.transaction(MOUNT_DIR)` return one. Its methods see its
    uncommitted changes, which no other reader does, and raise the errors of the equivalent system
    calls. Only one thread may use it.
    """

    def __init__(self, begin: Callable[[], Backend]) -> None:
        self._begin: Callable[[], Backend] | None = begin
        self._active_backend: Backend | None = None
        self._streams: list[IO[Any]] = []
        self._prune_threshold = 0
        self._failure: BaseException | None = None

    def __enter__(self) -> Transaction:
        if self._begin is None:
            raise ValueError("a transaction can be used only once")
        begin, self._begin = self._begin, None
        self._active_backend = begin()
        return self

    def __exit__(self, _: object, exception: BaseException | None, __: object) -> None:
        backend = self._get_backend()
        try:
            if exception is None:
                close_wrappers(
                    [file for file in self._streams if not file.closed and file.writable()]
                )
                for stream in self._streams:
                    stream.close()
                if self._failure is not None:
                    raise self._failure
                backend.commit()
        finally:
            self._active_backend = None
            backend.end()
            for stream in self._streams:
                with contextlib.suppress(OSError, ValueError):
                    stream.close()

    def write_bytes(self, path: PathArgument, data: Buffer) -> None:
        """Creates or replaces the file at `path`. A replaced file keeps its mode, owner and
        attributes."""
        with self._run_step(path) as backend, memoryview(data) as view:
            if view.nbytes <= CHUNK_BYTES // 2:  # the request to a daemon also has the path
                with flatten_view(view) as byte_view:
                    backend.write_file(encode_path(path), byte_view)
            else:
                with self._stage_file(None, path, exclusive=False) as file:
                    write_all(backend, file, view, 0)

    def read_bytes(self, path: PathArgument) -> bytes:
        with self._run_step(path) as backend:
            return read_to_end(backend, backend.fetch(encode_path(path)), 0)

    def open(
        self,
        path: PathArgument,
        mode: str = "r",
        *,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> IO[Any]:
        """Opens a file as the built-in `open` does. `a` and `r+` work on a copy of the file.

        The file is closed when the transaction ends.
        """
        raw_mode = parse_open_mode(mode)
        if "b" not in mode:
            encoding = io.text_encoding(encoding)
            io.TextIOWrapper(io.BytesIO(), encoding, errors, newline)  # validates the arguments
        elif (encoding, errors, newline) != (None, None, None):
            raise ValueError("binary mode doesn't take an encoding, errors or newline argument")
        with self._run_step(path):
            raw = Stream(
                self._get_backend,
                self._abort,
                self._open_file(path, raw_mode),
                os.fspath(path),
                raw_mode,
            )
        buffered_class: Any = io.BufferedReader if raw_mode == "rb" else io.BufferedWriter
        stream: IO[Any] = (io.BufferedRandom if "+" in raw_mode else buffered_class)(
            raw, _BUFFER_BYTES
        )
        if "b" not in mode:
            stream = io.TextIOWrapper(stream, encoding, errors, newline)
        if len(self._streams) >= self._prune_threshold:
            self._streams = [other for other in self._streams if not other.closed]
            self._prune_threshold = 2 * len(self._streams) + 16
        self._streams.append(stream)
        return stream

    def mkdir(self, path: PathArgument, mode: int = 0o777) -> None:
        with self._run_step(path) as backend:
            backend.mkdir(encode_path(path), operator.index(mode))

    def rename(self, source: PathArgument, target: PathArgument) -> None:
        """Renames `source` to `target`, and replaces `target` if it exists."""
        with self._run_step(source, target) as backend:
            backend.rename(encode_path(source), encode_path(target))

    def unlink(self, path: PathArgument) -> None:
        with self._run_step(path) as backend:
            backend.remove(encode_path(path), False)

    def rmdir(self, path: PathArgument) -> None:
        with self._run_step(path) as backend:
            backend.remove(encode_path(path), True)

    def _copy_index_entries(self, source: PathArgument, target: PathArgument) -> None:
        """Copies the index entries of `source` to `target`, for a caller that has copied the file
        before the transaction began."""
        with self._run_step(source, target) as backend:
            files = [backend.fetch(encode_path(path)) for path in (source, target)]
            backend.copy_index_entries(*files)

    def _get_backend(self) -> Backend:
        if self._active_backend is None:
            raise ValueError("a transaction works only inside its `with` block")
        return self._active_backend

    def _abort(self, error: BaseException) -> None:
        self._failure = self._failure or error

    @contextlib.contextmanager
    def _run_step(
        self, path: PathArgument, other_path: PathArgument | None = None
    ) -> Iterator[Backend]:
        """Yields the backend for one step. Adds the paths to an OSError, and aborts the transaction
        after a fatal error."""
        try:
            yield self._get_backend()
        except OSError as error:
            # A block that catches one of these errors must not commit its other steps.
            if (
                isinstance(error, ConflictError)
                or error.errno in _FATAL_ERRNOS
                or is_interruption(error)
            ):
                self._abort(error)
            error.filename = os.fspath(path)
            if other_path is not None:
                error.filename2 = os.fspath(other_path)
            raise
        except TypeError, ValueError, OverflowError:
            raise  # an invalid argument changes nothing
        except BaseException as error:
            self._abort(error)
            raise

    @contextlib.contextmanager
    def _stage_file(
        self, original: int | None, path: PathArgument, exclusive: bool
    ) -> Iterator[int]:
        """Yields a staged copy of `original`, or an empty file for None, and installs it at `path`
        after the block."""
        backend, encoded = self._get_backend(), encode_path(path)
        file = backend.stage(original)
        try:
            yield file
            backend.install(file, encoded, exclusive)
        except Exception:
            backend.discard(file)
            raise

    def _open_file(self, path: PathArgument, raw_mode: str) -> int:
        """Returns the backend's file for `path`, opened in the mode `raw_mode`."""
        original = None
        try:
            if raw_mode[0] in "ra":
                original = self._get_backend().fetch(encode_path(path))
        except OSError as error:  # in mode "a", creating the file raises the error of open(2)
            if raw_mode[0] == "r" or error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
                raise
        if original is not None and raw_mode == "rb":
            return original
        with self._stage_file(original, path, exclusive=raw_mode[0] == "x") as file:
            pass
        if original is not None:
            self._get_backend().copy_index_entries(original, file)
        return file
