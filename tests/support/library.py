"""Small helpers for tests that go through `pmfs.Pool`."""

import contextlib
import errno
import subprocess
import sys
import textwrap

import pytest

import pmfs
from pmfs.fs.admin.mkfs import format_media
from pmfs.pool.mapping import map_pool
from tests.support.fsck import assert_fsck_clean

PAGE = 4096
MIB = 1024**2


def write_file(pool, path, data=b""):
    with pool.open(path, "wb") as file:
        file.write(data)


def read_file(pool, path):
    with pool.open(path, "rb") as file:
        return file.read()


def get_engine_stats(pool):
    return pool._session.volume.engine.get_stats()


def count_free_pages(pool):
    return pool.statvfs().f_bfree


@contextlib.contextmanager
def expect_errno(code):
    with pytest.raises(OSError) as caught:
        yield caught
    assert errno.errorcode[caught.value.errno] == errno.errorcode[code]


@contextlib.contextmanager
def create_checked_pool(path, size, **options):
    """Yields a new pool, which must pass fsck once it is closed."""
    with pmfs.Pool.create(path, size, **options) as pool:
        yield pool
    assert_fsck_clean(path)


def create_python_command(source, *arguments):
    return [sys.executable, "-c", textwrap.dedent(source), *map(str, arguments)]


def run_python(source, *arguments):
    """Runs `source`, asserts exit status 0 and no standard error, and returns its output."""
    command = create_python_command(source, *arguments)
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


def make_format_1(path, size, **options):
    path.write_bytes(bytes(size))
    with open(path, "rb+") as file, map_pool(file.fileno(), size, str(path)) as media:
        format_media(media, size // PAGE, is_format_2=False, **options)
