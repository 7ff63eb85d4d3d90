"""Real poison, which the kernel keeps, and so may be injected only in a guest."""

import ctypes
import os
import tempfile
from pathlib import Path

import pytest

import pmfs
from pmfs.check.checker import check_pool, open_pool_image, scan_image
from pmfs.engine import ffi
from pmfs.pool import dax
from pmfs.pool.extents import list_extents
from tests.media.pool_helpers import (
    DATA_A,
    DATA_B,
    MIB,
    PAGE,
    expect_eio,
    list_data_pages,
    read_file,
    write_file,
)
from tests.vm.guest import media

MADV_HWPOISON = 100


def poison(pool, page, side=0):
    media.require_guest()
    mapped = pool._session.volume.media
    mapped.read(page * PAGE, 1, side)
    base = mapped.pointer.mirror if side else mapped.pointer.base
    address = ctypes.c_void_p(int(ffi.cast("uintptr_t", base)) + page * PAGE)
    assert ctypes.CDLL(None).madvise(address, ctypes.c_size_t(PAGE), MADV_HWPOISON) == 0


@pytest.fixture(params=["tmpfs", "fsdax"])
def directory(request):
    parent = "/dev/shm" if request.param == "tmpfs" else media.create_medium("memmap").pool.parent
    with tempfile.TemporaryDirectory(dir=parent) as path:
        yield Path(path)


def test_a_plain_pool_loses_the_page_alone(directory):
    path = directory / "pool"
    with pmfs.Pool.create(path, 4 * MIB) as pool:
        write_file(pool, "a", DATA_A)
        write_file(pool, "b", DATA_B)
    page = list_data_pages(path, "/a")[1]
    with pmfs.Pool.open(path) as pool:
        poison(pool, page)
        with expect_eio():
            read_file(pool, "a")
        assert read_file(pool, "b") == DATA_B
        write_file(pool, "a", DATA_A)
        assert pool._session.volume.health.list_bad_pages() == [range(page, page + 1)]
    with pmfs.Pool.open(path) as pool:
        assert read_file(pool, "a") == DATA_A
    # tmpfs keeps injected poison. On DAX it is one signal, after which the page reads again.
    expected = [(page, 1)] if directory.parent == Path("/dev/shm") else []
    assert (check_pool(path).problems, check_pool(path).bad_pages) == ([], expected)


def test_a_mirror_loses_nothing(directory):
    pair = directory / "first", directory / "second"
    with pmfs.Pool.create(pair[0], 4 * MIB, mirror=pair[1]) as pool:
        write_file(pool, "a", DATA_A)
    page = list_data_pages(pair[0], "/a")[1]
    with pmfs.Pool.open(pair[0]) as pool:
        poison(pool, page)
        assert read_file(pool, "a") == DATA_A
        health = pool._session.volume.health.get_status(pool._session.volume.engine)
    assert (health["repairs"], health["bad_pages"]) == (1, 0)
    with pmfs.Pool.open(pair[0]) as pool:
        assert read_file(pool, "a") == DATA_A


def test_the_bad_blocks_of_a_disk_are_found_in_the_pool():
    path = media.create_medium("memmap").pool.with_name("listed")
    with pmfs.Pool.create(path, 4 * MIB) as pool:
        write_file(pool, "a", DATA_A)
    page, host = list_data_pages(path, "/a")[1], path.stat().st_dev
    with open(path, "rb") as file:
        extents = list(list_extents(file.fileno()))
    (disk_offset,) = (
        physical + page * PAGE - logical
        for logical, physical, size, _ in extents
        if logical <= page * PAGE < logical + size
    )
    listed = Path(f"/sys/dev/block/{os.major(host)}:{os.minor(host)}/badblocks")
    listed.write_text(f"{disk_offset // 512 + 1} 1\n")
    with pmfs.Pool.open(path) as pool, expect_eio():
        read_file(pool, "a")
    assert check_pool(path).bad_pages == [(page, 1)]


def test_a_dax_device_loses_one_of_its_large_pages():
    path, large = media.create_medium("volatile").pool, os.urandom(8 * MIB)
    size = dax.find_dax_device(path.stat()).size_bytes
    with pmfs.Pool.create(path, size, force=True) as pool:
        write_file(pool, "large", large)
    with open_pool_image(path) as (_, image):
        extents = [extent for node in scan_image(image).nodes.values() for extent in node.extents]
    pages = [extent.first_page + index for extent in extents for index in range(extent.page_count)]
    with pmfs.Pool.open(path) as pool, pool.open("large", "r+b", buffering=0) as file:
        poison(pool, pages[1024])
        with expect_eio():
            file.pread(1, 1024 * PAGE)
        assert file.pread(PAGE, 0) == large[:PAGE]
        file.write(large)
        assert read_file(pool, "large") == large
        first_page = pages[1024] & -512
        assert pool._session.volume.health.list_bad_pages() == [range(first_page, first_page + 512)]
    assert (check_pool(path).problems, check_pool(path).bad_pages) == ([], [])  # it reads again
