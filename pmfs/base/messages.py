"""Converts errors and untrusted text to printable lines and to errno values."""

import errno
import logging
import os

_log = logging.getLogger(__name__)


def format_error(error: BaseException) -> str:
    """Returns the message of `error`, without Python's `[Errno N]` prefix and quoting."""
    if not isinstance(error, OSError):
        return f"internal error: {type(error).__name__}: {error}"
    text = str(error)
    if not text.startswith("[Errno "):
        return text
    if isinstance(error.filename, str | bytes | os.PathLike):
        return f"{os.fsdecode(error.filename)}: {error.strerror}"
    return str(error.strerror)


def escape_unprintable(text: str) -> str:
    """Escapes the newlines, terminal control codes and undecodable bytes in `text`."""
    return "".join(
        character if character.isprintable() else _escape_character(character) for character in text
    )


def _escape_character(character: str) -> str:
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode()


def get_reply_errno(error: Exception, request: str) -> int:
    """Returns the errno with which `request` fails. Logs EIO and internal errors."""
    if not isinstance(error, OSError) or error.errno not in errno.errorcode:
        _log.error("%s failed", request, exc_info=error)
        return errno.EIO
    if error.errno == errno.EIO:
        _log.error("%s failed: %s", request, error)
    assert error.errno is not None
    return error.errno
