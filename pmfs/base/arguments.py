"""Validation of the paths, offsets and modes that Python programs pass."""

import errno
import functools
import operator
import os
import sys

from pmfs.errors import create_os_error

PathArgument = str | bytes | os.PathLike[str] | os.PathLike[bytes]

# The codec of os.fsencode, which is too slow to call for each path.
PATH_ENCODING, PATH_ERRORS = sys.getfilesystemencoding(), sys.getfilesystemencodeerrors()


def encode_path(path: PathArgument) -> bytes:
    """Encodes as `os.fsencode` does, but never returns a subclass, which compiled code rejects."""
    encoded = (
        path.encode(PATH_ENCODING, PATH_ERRORS) if type(path) is str else bytes(os.fsencode(path))
    )
    if 0 in encoded:
        raise ValueError("embedded null byte")
    return encoded


def validate_offset(number: int) -> int:
    """Returns `number` as a file offset or size. Raises OverflowError or EINVAL as `os` does."""
    number = operator.index(number)
    if not -(2**63) <= number < 2**63:
        raise OverflowError(f"offset or size {number} does not fit in 64 bits")
    if number < 0:
        raise create_os_error(errno.EINVAL)
    return number


def parse_open_mode(mode: str) -> str:
    """Validates the `open` mode `mode`, and returns its canonical binary form, such as `rb+`."""
    if not isinstance(mode, str):
        raise TypeError(f"mode must be str, not {type(mode).__name__}")
    return _parse_mode(mode)


@functools.lru_cache
def _parse_mode(mode: str) -> str:
    letters = set(mode)
    access_letters = letters & set("rwxa")
    is_valid = len(letters) == len(mode) and len(access_letters) == 1 and letters <= set("rwxabt+")
    if not is_valid or letters >= set("bt"):
        raise ValueError(f"invalid mode: {mode!r}")
    return access_letters.pop() + ("b+" if "+" in letters else "b")
