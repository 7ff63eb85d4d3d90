"""Rewrites unreadable pages that cannot be relocated, which clears the error on most media."""

import errno
import os

from pmfs.check.format import layout
from pmfs.check.format.image import PoolImage
from pmfs.check.format.layout import PAGE_BYTES
from pmfs.check.format.superblock import Superblock, UncheckableError
from pmfs.check.passes.bad_pages import describe_pages
from pmfs.check.problems import Kind, Problem
from pmfs.check.repair.checksums import build_failing_checksums


def rewrite_fixed_pages(fd: int, image: PoolImage, superblock: Superblock) -> list[Problem]:
    """Rewrites each unreadable fixed page, and returns a problem for each.

    A checksum page gets failing checksums. Any other page gets zeros, which the repair rounds then
    fix. Raises EIO if a page stays unreadable.
    """
    # Maps each fixed page to the first data page whose checksum it holds, or to None.
    fixed: dict[int, int | None] = dict.fromkeys(range(layout.FIRST_FREE_PAGE))
    if superblock.has_checksum_pages:
        first_pages = range(0, superblock.page_count, layout.CHECKSUMS_PER_PAGE)
        fixed |= {max(first, layout.FIRST_CHECKSUM_PAGE): first for first in first_pages}
    fixed[superblock.page_count - 1] = None
    problems = []
    for page, first in fixed.items():
        if not image.try_read_page(page):
            data = bytes(PAGE_BYTES) if first is None else build_failing_checksums(image, first)
            _rewrite_page(fd, image, page, data)
            kind = Kind.FIXED_PAGE if first is None else Kind.CHECKSUMS_LOST
            problems.append(Problem(kind, describe_pages([(page, 1)])))
    return problems


def _rewrite_page(fd: int, image: PoolImage, page: int, data: bytes) -> None:
    try:
        os.pwrite(fd, data, page * PAGE_BYTES)
        os.fsync(fd)
        image.unreadable.discard(page)
    except OSError:
        pass
    if not image.try_read_page(page):
        raise UncheckableError(
            errno.EIO,
            f"can neither read nor rewrite its page {page}, which cannot move; "
            "copy the pool to other media and repair the copy",
        )
