"""Erases the shutdown counts after an unsafe shutdown, so that the pool can be repaired and
opened."""

from pmfs.check.checker import open_pool_image
from pmfs.check.format.layout import PAGE_BYTES
from pmfs.check.format.superblock import read_superblock
from pmfs.check.format.superblock_records import SHUTDOWN_COUNTS
from pmfs.check.shutdown import list_used_files
from pmfs.pool.file import quote_path
from pmfs.pool.mapping import map_pool


def erase_shutdown_counts(pool: str) -> None:
    for path in list_used_files(pool):
        with (
            open_pool_image(path, writable=True) as (fd, image),
            map_pool(fd, len(image), quote_path(path)) as media,
        ):
            for offset in read_superblock(image)[0].offsets:
                if offset + PAGE_BYTES <= len(image) and not media.probe_page_loss(
                    offset // PAGE_BYTES
                ):
                    media.store(offset + SHUTDOWN_COUNTS.start, bytes(SHUTDOWN_COUNTS.struct.size))
            media.fence()
