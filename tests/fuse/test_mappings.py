"""Tests shared and private mappings through a real mount, in each mode."""

import mmap
import os
import signal
import subprocess
import sys

import pytest

from tests.support.library import PAGE
from tests.support.model.directory import SystemFile
from tests.support.mounts import MODES, mount_pool


@pytest.fixture
def file(mount_directory):
    with SystemFile(mount_directory / "file", "w+") as file:
        file.write(b"o" * 3 * PAGE)
        yield file


def map_private(file):
    return mmap.mmap(file.fileno(), 0, mmap.MAP_PRIVATE)


def test_stores_to_a_private_mapping_stay_private(file):
    with map_private(file) as private, mmap.mmap(file.fileno(), 0) as shared:
        private[:3] = b"own"
        private.flush()
        assert (file.pread(3, 0), shared[:3]) == (b"ooo", b"ooo")
        file.pwrite(b"new", 0)
        assert (private[:3], shared[:3]) == (b"own", b"new")


def test_private_mapping_reflects_file_changes_before_first_store(file):
    with map_private(file) as private:
        assert private[:] == b"o" * 3 * PAGE
        file.pwrite(b"written", PAGE - 3)
        assert private[PAGE - 3 : PAGE + 4] == b"written"
        with mmap.mmap(file.fileno(), 0) as shared:
            shared[:6] = b"stored"
            assert private[:6] == b"stored"


def test_a_new_private_mapping_loses_no_store_to_a_shared_one(file):
    with mmap.mmap(file.fileno(), 0) as shared:
        shared[:6] = b"stored"
        with map_private(file) as private:
            assert private[:6] == shared[:6] == file.pread(6, 0) == b"stored"


def test_a_mapping_is_shared_with_another_process(mount_directory, file):
    script = "import mmap, os; m = mmap.mmap(os.open('file', os.O_RDWR), 0); m[4:8] = m[:4]"
    with mmap.mmap(file.fileno(), 0) as mapping:
        mapping[:4] = b"echo"
        subprocess.run([sys.executable, "-S", "-c", script], cwd=mount_directory, check=True)
        assert mapping[:9] == file.pread(9, 0) == b"echoechoo"


@pytest.mark.parametrize("flags", [mmap.MAP_SHARED, mmap.MAP_PRIVATE])
def test_mapping_reflects_truncate_append_copy_and_fallocate(mount_directory, file, flags):
    def assert_contents():
        assert mapping[:] == file.pread(4 * PAGE, 0) == expected

    expected = bytearray(b"o" * 3 * PAGE)
    with mmap.mmap(file.fileno(), 0, flags) as mapping:
        assert_contents()
        file.truncate(2 * PAGE + 5)
        with open(mount_directory / "file", "ab") as appender:
            appender.write(b"appended")
        file.truncate(3 * PAGE)
        expected[2 * PAGE + 5 :] = b"appended".ljust(PAGE - 5, b"\0")
        assert_contents()
        assert os.copy_file_range(file.fileno(), file.fileno(), 8, 2 * PAGE + 5, 1) == 8
        expected[1:9] = b"appended"
        assert_contents()
        file.punch_hole(100, 2 * PAGE - 100)
        file.fallocate(3, 2, zero=True)
        expected[100 : 2 * PAGE], expected[3:5] = bytes(2 * PAGE - 100), bytes(2)
        assert_contents()


@pytest.mark.parametrize("copy_command", ["cp file copy", "tar -cS file | tar -xO > copy"])
def test_a_sparse_copy_includes_stores_that_are_not_yet_written_back(
    mount_directory, file, copy_command
):
    file.truncate(0)
    file.truncate(30 * PAGE)
    # The child starts before the store, because its close of the inherited descriptor would write
    # the pages back.
    script = f"read go; {copy_command}"
    copier = subprocess.Popen(["sh", "-c", script], cwd=mount_directory, stdin=subprocess.PIPE)
    with copier, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[PAGE : PAGE + 6] = b"stored"
        copier.communicate(b"\n")
        assert (mount_directory / "copy").read_bytes() == mapping[:]


def test_a_mapping_outlives_its_descriptor_and_its_name(mount_directory, file):
    with mmap.mmap(file.fileno(), 0) as mapping:
        file.close()
        (mount_directory / "file").unlink()
        mapping[:3] = b"new"
        mapping.flush()
        assert mapping[:] == b"new".ljust(3 * PAGE, b"o")


def test_access_past_eof_raises_sigbus(mount_directory, file):
    script = """if True:
        import mmap, os, resource
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        mapping = mmap.mmap(os.open("file", os.O_RDWR), 0)
        mapping[-1]
        os.truncate("file", 1)
        mapping[-1]"""
    assert (
        subprocess.run([sys.executable, "-Sc", script], cwd=mount_directory).returncode
        == -signal.SIGBUS
    )


def test_synced_stores_survive_a_kill(pool_path, mode):
    syncs = {
        "msync": lambda file, mapping: mapping.flush(),
        "fsync": lambda file, mapping: os.fsync(file),
        "fdatasync": lambda file, mapping: os.fdatasync(file),
    }
    # Each call runs twice, because the kernel stops sending FUSE_FSYNC after an ENOSYS reply.
    names = [(sync, f"{sync}-{number}") for number in range(2) for sync in syncs]
    with mount_pool(pool_path, *MODES[mode]) as mount:
        open_files = []
        for sync, name in names:
            # A close would also write the pages back, so the files stay open until the daemon is
            # killed.
            file = os.open(mount.path / name, os.O_RDWR | os.O_CREAT)
            os.ftruncate(file, 3 * PAGE)
            mapping = mmap.mmap(file, 0)
            open_files.append((file, mapping))
            mapping[:] = name.encode().rjust(3 * PAGE, b".")
            syncs[sync](file, mapping)
        mount.kill()
        for file, mapping in open_files:
            mapping.close()
            # Unlike os.close, this ignores ENOTCONN from the disconnected mount.
            os.closerange(file, file + 1)
    with mount_pool(pool_path, *MODES[mode]) as mount:
        for _, name in names:
            assert (mount.path / name).read_bytes() == name.encode().rjust(3 * PAGE, b".")
