"""Helpers that locate the pages of a pool, corrupt them, and inspect the result."""

import contextlib
import errno
import json
import os
import random
import shutil
from pathlib import Path

import pytest

import pmfs
from pmfs.check.checker import check_pool, scan_image
from pmfs.check.state import FREE
from pmfs.engine.media import Media
from pmfs.fs.volume import Volume
from pmfs.pool import superblock_records
from pmfs.pool.superblock import find_superblock
from tests.check.forge import Forge
from tests.support.library import expect_errno
from tests.support.mounts import run_pmfs
from tests.support.poison import PAGE, can_poison

MIB = 1 << 20

needs_poison = pytest.mark.skipif(not can_poison(), reason="UFFDIO_POISON is unavailable")


def generate_data(seed, page_count=8):
    """Returns `page_count` pages of random data, which `seed` determines."""
    return random.Random(seed).randbytes(page_count * PAGE)


def write_file(pool, path, data):
    with pool.open(path, "wb") as file:
        file.write(data)


def read_file(pool, path):
    with pool.open(path, "rb") as file:
        return file.read()


def read_inode(pool_path, path):
    return Forge(Path(pool_path).read_bytes()).get_node(path)


def list_data_pages(pool_path, path):
    extents = read_inode(pool_path, path).extents
    return [extent.first_page + index for extent in extents for index in range(extent.page_count)]


def list_used_and_free_pages(pool_path):
    """Returns the list of allocated pages and the list of free pages."""
    page_states = scan_image(Path(pool_path).read_bytes()).page_states
    used = [page for page, state in enumerate(page_states) if state != FREE]
    return used, sorted(set(range(len(page_states))) - set(used))


def read_bad_page_record(pool_path):
    """Returns the pages in the pool's bad page record, including those that are readable again."""
    with contextlib.closing(Media.from_buffer(bytearray(Path(pool_path).read_bytes()))) as media:
        runs = superblock_records.read_bad_pages(media, find_superblock(media, "the pool"))
    return [page for run in runs for page in run]


def corrupt_pages(pool_path, *pages, rng=None):
    """Overwrites `pages` with zeros, or with random bytes from `rng` if it is given."""
    with open(pool_path, "r+b") as file:
        for page in pages:
            os.pwrite(file.fileno(), rng.randbytes(PAGE) if rng else bytes(PAGE), page * PAGE)


def expect_eio():
    return expect_errno(errno.EIO)


def assert_mentions(message, *values):
    assert [value for value in values if str(value) not in message] == [], message


@contextlib.contextmanager
def expect_pool_error(code, *values):
    """Requires a PoolError with the errno `code`, whose message names each of `values`."""
    with expect_errno(code) as raised:
        yield
    assert isinstance(raised.value, pmfs.PoolError)
    assert_mentions(str(raised.value), *values)


def run_json_command(*arguments):
    """Runs a pmfs command with --json, and returns its exit status and parsed output."""
    result = run_pmfs(*arguments, "--json")
    assert result.stdout, result.stderr
    return result.returncode, json.loads(result.stdout)


DATA_A, DATA_B = generate_data("a"), generate_data("b")


def ignore_progress(*progress):
    pass


def get_mirror_status(path, **options):
    with Volume.open(path, **options) as volume:
        return volume.health.get_status(volume.engine)["mirror"]


def read_from_replica(path, name):
    """Returns the contents of the file `name`, read from a copy of only the replica at `path`."""
    copy = shutil.copy(path, path.with_name("alone"))
    assert check_pool(copy).problems == []
    with pmfs.Pool.open(copy, degraded=True) as pool:
        return read_file(pool, name)


def poison_in_client(client, path, *pages):
    """Poisons `pages` of the pool at `path` in the mapping of the process `client`."""
    module = "__import__('tests.support.poison', fromlist='*')"
    assert client(f"{module}.poison_pages({str(path)!r}, *{pages})")
