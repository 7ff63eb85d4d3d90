"""On a mount, reading a range that is marked as lost fails until the range is overwritten."""

import errno
import os
import signal
import subprocess

import pytest

import pmfs
from pmfs.fs.volume import Volume
from tests.support.direct import start_mapper
from tests.support.library import PAGE, expect_errno, write_file
from tests.support.mounts import MODES, mount_pool

SIZE = 6 * PAGE


@pytest.fixture
def mount(pool_path, mode):
    """A mount on which all pages of `file` except the first and the last are marked as lost."""
    with pmfs.Pool.open(pool_path) as pool:
        write_file(pool, "file", b"o" * SIZE)
        ino = pool.stat("file").st_ino
    with Volume.open(pool_path) as volume:
        volume.mark_lost(handle := volume.namespace.open(ino), PAGE, 4 * PAGE)
        volume.namespace.close(ino, handle)
    with mount_pool(pool_path, *MODES[mode]) as mount:
        yield mount


def read_page_states(fd, size):
    """Returns one character for each page: `!` if the read fails with EIO, `0` if the first byte is
    zero, and otherwise that byte."""

    def read_page_state(offset):
        try:
            return os.pread(fd, 1, offset).replace(b"\0", b"0").decode()
        except OSError as error:
            assert error.errno == errno.EIO
            return "!"

    return "".join(map(read_page_state, range(0, size, PAGE)))


def test_a_lost_page_fails_until_it_is_overwritten_or_punched(mount):
    with open(mount.path / "file", "r+b", 0) as file:
        assert read_page_states(file.fileno(), SIZE) == "o!!!!o"
        assert os.lseek(file.fileno(), PAGE, os.SEEK_DATA) == PAGE
        os.posix_fallocate(file.fileno(), PAGE, 4 * PAGE)
        with expect_errno(errno.EIO):
            os.pwrite(file.fileno(), b"part", PAGE)
        os.pwrite(file.fileno(), b"w" * PAGE, 2 * PAGE)
        subprocess.run(["fallocate", "-p", f"-o{3 * PAGE}", "-l4K", file.name], check=True)
        assert read_page_states(file.fileno(), SIZE) == "o!w0!o"


def test_a_lost_page_gives_sigbus_and_stops_a_sparse_copy(mount, tmp_path):
    for command in (["cp", "file", tmp_path], ["tar", "-cSf", tmp_path / "tar", "file"]):
        assert subprocess.run(command, cwd=mount.path, capture_output=True).returncode
    with start_mapper(mount.path) as process:
        assert process("mapping = map_file('file', mmap.MAP_SHARED); mapping[:1]") == b"o"
        assert process(f"mapping[{PAGE}]") == signal.SIGBUS
