"""Pages in the kernel's page cache do not keep a client off the fast path."""

import mmap

import pytest

from tests.support.launcher import launch_client

PAGE = 4096


@pytest.fixture
def path(mount_directory):
    (mount_directory / "file").write_bytes(b"." * 16 * PAGE)
    return mount_directory / "file"


def test_readahead_advice_does_not_fill_page_cache(path):
    with launch_client() as client:
        fd = client.open(path)
        for _ in range(3):
            client(f"os.posix_fadvise({fd}, 0, 0, os.POSIX_FADV_WILLNEED)")
            assert client(f"__import__('ctypes').CDLL(None).readahead({fd}, 0, 1 << 20)") == 0
            assert client.pread(fd, 1) == b"."
    assert client.routes == {"served": 3}


def test_cached_pages_are_dropped_for_a_client(path):
    with launch_client() as client, open(path, "rb") as file:
        fd = client.open(path)
        with mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapping:
            assert mapping[:1] == b"."
            client.pwrite(fd, b"1")
            assert mapping[:1] == b"1"
    assert client.routes == {"served": 1}


def test_kernel_mapping_in_use_stays_coherent(path):
    with launch_client() as client, open(path, "rb") as file:
        fd = client.open(path)
        with mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapping:
            for round_index in range(1500):
                client.pwrite(fd, data := b"%4d" % round_index)
                assert mapping[:4] == data
    assert client.routes["page_cached"] > 1400
