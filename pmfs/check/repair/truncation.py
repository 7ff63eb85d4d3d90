"""Restores the size of a truncated pool, so that the added zeros are never mistaken for data.

A repair needs the missing pages for its new logs. It records the truncated size in the first page,
and keeps the file one page short, which prevents the engine from opening it, until no file maps a
page past the truncated size.
"""

import errno
import os
import stat

from pmfs.check.format.layout import PAGE_BYTES, WORD_BYTES
from pmfs.check.format.superblock import (
    TRUNCATION_OFFSET,
    Superblock,
    UncheckableError,
    pack_truncation_word,
)
from pmfs.pool.allocation import allocate_blocks
from pmfs.pool.file import PoolPath, get_size_bytes


def begin_extension(fd: int, path: PoolPath, superblock: Superblock) -> None:
    """Records the truncated size, and extends the file to one page less than the pool. Raises
    ENOSPC for a device."""
    size_bytes = superblock.page_count * PAGE_BYTES
    if not stat.S_ISREG(os.fstat(fd).st_mode):
        raise UncheckableError(
            errno.ENOSPC,
            f"is truncated: it has {get_size_bytes(fd, path)} of {size_bytes} bytes, "
            "and a device cannot "
            "be extended; copy it to a file and repair that",
        )
    _write_truncation_word(fd, pack_truncation_word(superblock, superblock.intact_pages))
    allocate_blocks(fd, path, size_bytes - PAGE_BYTES)


def end_extension(fd: int) -> None:
    """Erases the recorded size. The caller may then add the last page."""
    _write_truncation_word(fd, bytes(WORD_BYTES))


def _write_truncation_word(fd: int, word: bytes) -> None:
    os.pwrite(fd, word, TRUNCATION_OFFSET)
    os.fsync(fd)
