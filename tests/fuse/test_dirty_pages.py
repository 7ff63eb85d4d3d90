"""Snapshots, copies, transactions and utime see mapped stores that have had no msync."""

import contextlib
import mmap
import os
import subprocess

import pytest

import pmfs
from pmfs.client.pool import PoolClient
from tests.support.direct import start_mapper
from tests.support.library import PAGE, create_python_command

OLD_CONTENTS = b"o" * 3 * PAGE
STORED_CONTENTS = b"stored".ljust(3 * PAGE, b"o")
OLD_TIME = 10**9


@pytest.fixture
def mapping(mount_directory):
    """A dirty mapping of `file`. A test must not start a process, because a child that closes the
    inherited descriptor writes the pages back."""
    (mount_directory / "file").write_bytes(OLD_CONTENTS)
    with open(mount_directory / "file", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[:6] = b"stored"
        yield mapping


@pytest.fixture
def client(shared_mount):
    with contextlib.closing(PoolClient(str(shared_mount.path))) as client:
        yield client
        for name, *_ in client.snapshots():
            client.delete_snapshot(name)


def read_snapshot(directory, name):
    return (directory.parent / ".snapshots" / name / directory.name / "file").read_bytes()


def test_a_snapshot_has_the_earlier_stores_and_no_later_one(mount_directory, client, mapping):
    client.create_snapshot("first")
    mapping[-5:] = b"later"
    client.create_snapshot("second")
    mapping[:] = OLD_CONTENTS
    mapping.flush()
    assert read_snapshot(mount_directory, "first") == STORED_CONTENTS
    assert read_snapshot(mount_directory, "second") == STORED_CONTENTS[:-5] + b"later"


def test_snapshots_are_current_during_concurrent_stores(mount_directory, client):
    (mount_directory / "file").write_bytes(bytes(PAGE))
    with start_mapper(mount_directory) as process, open(mount_directory / "file", "rb", 0) as file:
        process("counter = memoryview(map_file('file', mmap.MAP_SHARED)).cast('Q'); 0")
        print("any(counter.__setitem__(0, n) for n in range(2**62))", file=process.process.stdin)
        process.process.stdin.flush()
        with mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as view:
            for name in map(str, range(10)):
                before = int.from_bytes(view[:8], "little")
                client.create_snapshot(name)
                in_snapshot = int.from_bytes(read_snapshot(mount_directory, name)[:8], "little")
                assert before <= in_snapshot <= int.from_bytes(view[:8], "little")
        assert process.process.poll() is None


def test_a_shared_copy_has_the_earlier_stores_and_no_later_one(mount_directory, mapping):
    with (
        open(mount_directory / "file", "rb") as source,
        open(mount_directory / "copy", "wb") as target,
    ):
        assert os.copy_file_range(source.fileno(), target.fileno(), len(OLD_CONTENTS)) == len(
            OLD_CONTENTS
        )
    mapping[:] = OLD_CONTENTS
    mapping.flush()
    assert (mount_directory / "copy").read_bytes() == STORED_CONTENTS


def test_a_transaction_reads_earlier_stores_without_a_conflict(mount_directory, mapping):
    with pmfs.transaction(mount_directory) as transaction:
        transaction.write_bytes("copy", transaction.read_bytes("file"))
        assert mapping[:] == STORED_CONTENTS
    assert (mount_directory / "copy").read_bytes() == STORED_CONTENTS


def test_a_store_after_the_read_is_a_conflict(mount_directory, mapping):
    with pytest.raises(pmfs.ConflictError), pmfs.transaction(mount_directory) as transaction:
        transaction.write_bytes("file", transaction.read_bytes("file").upper())
        mapping[-5:] = b"later"
    assert (mount_directory / "file").read_bytes() == STORED_CONTENTS[:-5] + b"later"


def test_a_write_back_keeps_an_mtime_that_was_set_after_the_last_store(mount_directory, mapping):
    os.utime(mount_directory / "file", (OLD_TIME, OLD_TIME))
    mapping.flush()
    assert (
        (mount_directory / "file").stat().st_mtime,
        (mount_directory / "file").read_bytes(),
    ) == (
        OLD_TIME,
        STORED_CONTENTS,
    )


def test_a_store_after_utime_changes_the_mtime_and_a_load_does_not(mount_directory, mapping):
    os.utime(mount_directory / "file", (OLD_TIME, OLD_TIME))
    assert mapping[:] == STORED_CONTENTS
    mapping.flush()
    assert (mount_directory / "file").stat().st_mtime == OLD_TIME
    mapping[0] = 1
    mapping.flush()
    assert (mount_directory / "file").stat().st_mtime > OLD_TIME


_GROW_FILE = """
import os, sys
fd = os.open(sys.argv[1], os.O_RDWR)
for index in range(1, int(sys.argv[2])):
    os.posix_fallocate(fd, index * 4096, 4096)
"""


@pytest.mark.parametrize("has_cached_page", [False, True])
def test_a_mapping_has_each_page_that_stat_shows_during_fallocate(mount_directory, has_cached_page):
    page_count = 400
    (mount_directory / "file").write_bytes(bytes(PAGE))
    command = create_python_command(_GROW_FILE, mount_directory / "file", page_count)
    with open(mount_directory / "file", "r+b", 0) as file:
        file.truncate(page_count * PAGE)
        with mmap.mmap(file.fileno(), 0) as mapping, open("/dev/zero", "rb", 0) as zeros:
            file.truncate(PAGE)
            if has_cached_page:
                mapping[0] = 1
            else:
                os.pwrite(file.fileno(), b"\1", 0)
            stored_pages = {0}
            with subprocess.Popen(command) as allocator:
                while allocator.poll() is None:
                    index = os.fstat(file.fileno()).st_size // PAGE - 1
                    if index not in stored_pages:
                        with memoryview(mapping)[index * PAGE + 1 : index * PAGE + 2] as view:
                            # Probes the page: the read fails with EFAULT where a store would raise
                            # SIGBUS.
                            zeros.readinto(view)
                        mapping[index * PAGE] = 1
                        stored_pages.add(index)
        assert {index for index, byte in enumerate(file.read()[::PAGE]) if byte} == stored_pages
