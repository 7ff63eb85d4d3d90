"""The errors that pmfs raises."""

import errno
import functools
import os


class PoolError(OSError):
    """A pool cannot be created or opened. The message is one line with the cause and the remedy.

    An instance also has the built-in class of its errno, so `except FileNotFoundError` catches a
    missing pool.
    """

    def __new__(cls, *arguments: object) -> PoolError:
        builtin_class: type = type(OSError(*arguments))
        return super().__new__(
            cls if issubclass(cls, builtin_class) else _create_subclass(builtin_class), *arguments
        )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return PoolError, self.args

    def __str__(self) -> str:
        return self.strerror or super().__str__()


class PoolRemovedError(PoolError):
    """The file of an open pool was removed, replaced or overwritten."""


@functools.cache
def _create_subclass(builtin_class: type) -> type[PoolError]:
    return type("PoolError", (PoolError, builtin_class), {"__module__": __name__})


class ConflictError(OSError):
    """Another writer changed something that a transaction had read. The transaction has changed
    nothing, and can be retried from its start."""


def create_os_error(code: int) -> OSError:
    """Returns an instance of the subclass of OSError that belongs to the errno `code`."""
    return OSError(code, os.strerror(code))


def is_interruption(error: BaseException | None) -> bool:
    """Returns whether `error` may come from a signal handler, and thus from any point in the
    code."""
    if isinstance(error, OSError):
        return error.errno in (None, errno.EINTR, errno.ETIMEDOUT)
    return error is not None


def create_damage_error(structure: str = "metadata") -> OSError:
    """Returns the EIO error that reports damage to `structure`."""
    return OSError(errno.EIO, f"Damaged {structure} in the pool; close it and run pmfs fsck")
