"""The interface through which a transaction uses a pool, in this process or in a daemon.

A `file` is a number that is valid until the transaction ends.
"""

from typing import Protocol


class Backend(Protocol):
    def mkdir(self, path: bytes, mode: int) -> None: ...

    def remove(self, path: bytes, as_directory: bool) -> None: ...

    def rename(self, source: bytes, target: bytes) -> None: ...

    def fetch(self, path: bytes) -> int:
        """Opens the file at `path` for reading. The commit fails if another writer changes it."""

    def stage(self, original: int | None) -> int:
        """Creates an unnamed file, which is a copy of the file `original`, or empty for None."""

    def install(self, file: int, path: bytes, exclusive: bool) -> None:
        """Links the staged `file` at `path`. An existing file is replaced, unless `exclusive` is
        set."""

    def write_file(self, path: bytes, data: bytes | memoryview) -> None:
        """Stages a file with `data` and installs it at `path`, in one call."""

    def copy_index_entries(self, source: int, target: int) -> None:
        """At the commit, `target` gets the entries that `source` has in the named indexes."""

    def discard(self, file: int) -> None:
        """Frees a staged file that has not been installed."""

    def get_size(self, file: int) -> int: ...

    def read(self, file: int, size: int, offset: int) -> bytes: ...

    def write(self, file: int, data: bytes | memoryview, offset: int) -> None: ...

    def truncate(self, file: int, size: int) -> None: ...

    def commit(self) -> None: ...

    def end(self) -> None:
        """Releases the transaction's resources, whether or not it has committed. Never raises."""
