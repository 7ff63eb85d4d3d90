"""A new daemon does not repeat the first one's preparation of the pool's file."""

import ctypes
import os

import pytest

from pmfs.fs.admin.mkfs import make_pool
from tests.support.fsck import assert_fsck_clean
from tests.support.library import MIB, PAGE
from tests.support.mounts import mount_pool

pytestmark = pytest.mark.slow

PUNCH_HOLE = 3
FULL_HOST = """
import errno
from pmfs.pool import allocation
def require_free_space(fd, size_bytes): raise OSError(errno.ENOSPC, "injected")
allocation._require_free_space = require_free_space
"""
LOG_EVICTIONS = """
import sys
from pmfs.fs import media_mapping
def log_eviction(*arguments, drop=media_mapping.drop_cached_pages):
    print("evicting the pool", file=sys.stderr, flush=True)
    drop(*arguments)
media_mapping.drop_cached_pages = log_eviction
"""


def test_pool_with_fewer_blocks_than_pages_is_served_on_a_full_host(disk_dir):
    """The hole stands for the blocks that a host with compression saves."""
    make_pool(pool := disk_dir / "pool", 16 * MIB)
    with mount_pool(pool, patch=FULL_HOST) as mount, open(pool, "r+b") as file:
        hole = ctypes.c_long(12 * MIB), ctypes.c_long(64 * PAGE)
        assert ctypes.CDLL(None).fallocate(file.fileno(), PUNCH_HOLE, *hole) == 0
        assert os.fstat(file.fileno()).st_blocks * 512 < 16 * MIB
        assert mount.restart()["restart_count"] == 1
        assert os.listdir(mount.path) == []
    assert_fsck_clean(pool)


def test_pool_on_a_disk_stays_in_the_page_cache(disk_dir):
    make_pool(pool := disk_dir / "pool", 16 * MIB)
    with mount_pool(pool, patch=LOG_EVICTIONS) as mount:
        mount.restart()
        assert mount.read_log().count("evicting the pool") == 1
