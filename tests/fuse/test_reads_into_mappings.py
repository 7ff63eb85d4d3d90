"""A read whose buffer is a kernel mapping pins cached pages, and the data must reach the file."""

import os
import tempfile
from pathlib import Path

import pytest

from pmfs.fs.admin.mkfs import make_pool
from tests.support import machine
from tests.support.direct import start_mapper
from tests.support.fsck import assert_fsck_clean
from tests.support.full_pool import fill_pool
from tests.support.library import MIB, PAGE
from tests.support.model.directory import Directory
from tests.support.mounts import SHARED_MOUNT_SECONDS, mount_pool

MAP_TARGET = "mapping = map_file('target', mmap.MAP_SHARED); source = os.open('source', 0); 0"
SIZE = MIB // 2


@pytest.fixture(scope="module")
def shared_mount():
    """A small pool, whose reserve is smaller than the pages of one read."""
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir=machine.TMPFS) as directory:
        make_pool(path := Path(directory, "pool"), 8 * MIB)
        with mount_pool(path, seconds=SHARED_MOUNT_SECONDS) as mount:
            yield mount
        assert_fsck_clean(path)


@pytest.fixture
def process(mount_directory):
    (mount_directory / "source").write_bytes(b"s" * SIZE)
    (mount_directory / "target").write_bytes(b"t")
    os.truncate(mount_directory / "target", SIZE)
    with start_mapper(mount_directory) as process:
        yield process
    for path in mount_directory.iterdir():
        path.unlink()


@pytest.mark.parametrize(
    "call",
    [
        "os.readinto(source, mapping)",
        pytest.param("os.preadv(source, [mapping], 0)", marks=pytest.mark.slow),
    ],
)
def test_a_read_that_fills_the_pool_is_short_and_keeps_its_bytes(mount_directory, process, call):
    os.truncate(mount_directory / "filler", fill_pool(Directory(mount_directory)) - 8 * PAGE)
    process(f"{MAP_TARGET}; mapping[0] = 1; mapping.flush()")
    size = process(call)
    assert 0 < size < SIZE
    assert process("mapping.flush()") is None
    assert (mount_directory / "target").read_bytes() == (b"s" * size).ljust(SIZE, b"\0")


def test_a_read_into_a_private_mapping_needs_no_space(mount_directory, process):
    fill_pool(Directory(mount_directory))
    process(MAP_TARGET.replace("MAP_SHARED", "MAP_PRIVATE"))
    assert process("os.readinto(source, mapping)") == SIZE


def test_a_read_gets_the_space_that_other_clean_pages_have_reserved(mount_directory, process):
    (mount_directory / "sparse").touch()
    os.truncate(mount_directory / "sparse", SIZE)
    os.truncate(mount_directory / "filler", fill_pool(Directory(mount_directory)) - SIZE - 8 * PAGE)
    process(f"sparse = map_file('sparse', mmap.MAP_SHARED); sparse[::{PAGE}]; {MAP_TARGET}")
    assert process("os.readinto(source, mapping)") == SIZE
    assert (mount_directory / "target").read_bytes() == b"s" * SIZE


@pytest.mark.parametrize("flags", [os.O_RDONLY, os.O_WRONLY, os.O_RDWR])
def test_opening_a_mapped_file_evicts_no_page(mount_directory, process, flags):
    process(f"{MAP_TARGET}; mapping[0] = 1; 0")
    os.close(os.open(mount_directory / "target", flags))
    process("address = ctypes.byref(ctypes.c_char.from_buffer(mapping)); 0")
    process("is_resident = ctypes.c_ubyte(); 0")
    assert process("ctypes.CDLL(None).mincore(address, 1, ctypes.byref(is_resident))") == 0
    assert process("is_resident.value") == 1
