"""Fills a pool through its mount or through `pmfs.Pool`."""

import errno

from tests.support.library import PAGE, expect_errno


def fill_pool(filesystem, name="filler"):
    """Appends to `name` until one more page fails with ENOSPC. Returns the file's size in bytes.

    `filesystem` is a `pmfs.Pool` or a `tests.support.model.directory.Directory`.
    """
    with filesystem.open(name, "ab") as filler:
        for size in (64 * PAGE, PAGE):
            with expect_errno(errno.ENOSPC):
                while True:
                    filler.write(bytes(size))
    return filesystem.stat(name).st_size
