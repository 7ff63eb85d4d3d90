"""The daemon writes back mapped pages without evicting them, so a read into them loses nothing."""

import contextlib
import errno
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import pmfs
from pmfs.fs.admin.mkfs import make_pool
from pmfs.mounts import fusermount
from tests.support.direct import get_preload_environment, start_mapper
from tests.support.library import MIB, PAGE
from tests.support.model.sharing import PmfsMount
from tests.support.mounts import (
    MODES,
    SHARED_MOUNT_SECONDS,
    create_cached_writes_patch,
    mount_pool,
    patch_helper,
)
from tests.support.polling import wait_until

SIZE = 16 * PAGE
MAP_TARGET = "mapping = map_file('target', mmap.MAP_SHARED); 0"
STORE = f"mapping[:] = b'm' * {SIZE}; 0"


def create_snapshot(directory):
    PmfsMount(directory).create_snapshot("first")
    assert (directory / ".snapshots/first/target").read_bytes() == b"m" * SIZE


def read_in_transaction(directory):
    with pmfs.transaction(directory) as transaction:
        assert transaction.read_bytes("target") == b"m" * SIZE


def set_mtime(directory):
    os.utime(directory / "target", (1, 1))


def seek_hole(directory):
    with open(directory / "target", "rb", 0) as file:
        assert file.seek(0, os.SEEK_HOLE) == SIZE


def open_file(directory):
    os.close(os.open(directory / "target", os.O_RDONLY))


def sync_file_system(directory):
    subprocess.run(["sync", "-f", directory], env=get_preload_environment(), check=True, timeout=60)


OPERATIONS = [
    create_snapshot,
    read_in_transaction,
    set_mtime,
    seek_hole,
    open_file,
    sync_file_system,
]


@pytest.fixture(scope="module")
def source_mount(tmp_path_factory):
    """A second mount. Tests stop its daemon to suspend a direct read from it."""
    make_pool(path := tmp_path_factory.mktemp("source") / "pool", 4 * MIB)
    with mount_pool(path, *MODES["direct"], seconds=SHARED_MOUNT_SECONDS) as mount:
        (mount.path / "source").write_bytes(b"s" * SIZE)
        yield mount


@contextlib.contextmanager
def map_sparse_target(directory, contents=b"t"):
    """Yields a process whose stores to every page of `target` have not been written back."""
    (directory / "target").write_bytes(contents)
    os.truncate(directory / "target", SIZE)
    with start_mapper(directory) as process:
        process(MAP_TARGET)
        process(STORE)
        yield process


def is_waiting_for_read(pid, fd):
    """Returns whether `pid` is in a read of SIZE bytes from `fd`. /proc/PID/syscall lists the
    system call number and then the arguments."""
    fields = Path(f"/proc/{pid}/syscall").read_text().split()
    return fields[1:2] == [hex(fd)] and fields[3] == hex(SIZE)


def is_waiting_for_lock(pid):
    return "State:\tD" in Path(f"/proc/{pid}/status").read_text()


@contextlib.contextmanager
def suspend_read_into_mapping(process, source_mount):
    """Suspends a direct read that has pinned the pages of the mapping in `process`. After the
    block, asserts that the data of the read is in the mapped file."""
    fd = process(f"os.open({str(source_mount.path / 'source')!r}, os.O_RDONLY)")
    source_mount.send(signal.SIGSTOP)
    try:
        wait_until(source_mount.is_stopped)
        print(f"os.readinto({fd}, mapping)", file=process.process.stdin, flush=True)
        wait_until(lambda: is_waiting_for_read(process.process.pid, fd))
        yield
    finally:
        source_mount.send(signal.SIGCONT)
    assert int(process.process.stdout.readline()) == SIZE
    assert process("mapping.flush()") is None
    assert process("open('target', 'rb', 0).read()") == b"s" * SIZE


def assert_written_back(directory, min_bytes=SIZE):
    assert (directory / "target").stat().st_blocks >= min_bytes // 512


@pytest.mark.parametrize(
    "mode", ["default", *(pytest.param(m, marks=pytest.mark.slow) for m in ("page", "pyfuse3"))]
)
@pytest.mark.parametrize("operation", OPERATIONS)
def test_a_read_into_a_mapping_survives_a_write_back(pool_path, source_mount, operation, mode):
    # An open writes back only a file that has no blocks. So it guarantees only one page, since the
    # kernel's flusher may already have written some pages and not the others.
    contents, min_bytes = (b"", PAGE) if operation is open_file else (b"t", SIZE)
    with (
        mount_pool(
            pool_path, *MODES.get(mode, ()), patch=create_cached_writes_patch(mode)
        ) as mount,
        map_sparse_target(mount.path, contents) as process,
        suspend_read_into_mapping(process, source_mount),
    ):
        operation(mount.path)
        assert_written_back(mount.path, min_bytes)


def restrict_links(pattern):
    """Returns a patch after which the sync helper may follow only links in /proc with `pattern`."""
    source = f"""
import os
listdir, open_file = os.listdir, open
os.listdir = lambda path: listdir(path) if {pattern!r} == "fd" or not path.endswith("/fd") else []
if {pattern!r} != "map_files":
    import builtins
    builtins.open = lambda path, *rest: open_file("/dev/null" if "/maps" in path else path, *rest)
if {pattern!r} != "cwd":
    open_path = os.open
    os.open = lambda path, *rest, **options: open_path(
        "/" if str(path).endswith("/cwd") else path, *rest, **options
    )
"""
    return patch_helper("sync", source)


@pytest.mark.parametrize("link", ["fd", "cwd", "map_files"])
def test_a_read_into_a_mapping_survives_on_a_detached_mount(pool_path, source_mount, link):
    if link == "map_files" and os.getuid():
        pytest.skip("only root may follow /proc/PID/map_files")
    with mount_pool(pool_path, patch=restrict_links(link)) as mount:
        with map_sparse_target(mount.path) as process:
            directory = Path(f"/proc/{process.process.pid}/cwd")
            fusermount.unmount(str(mount.path), lazy=True)
            with suspend_read_into_mapping(process, source_mount):
                set_mtime(directory)
                assert_written_back(directory)
                assert (directory / "target").stat().st_mtime == 1
        assert mount.has_ended(30)


@pytest.mark.skipif(os.getuid() != 0, reason="only root may mount a tmpfs")
def test_a_read_into_a_mapping_survives_on_a_covered_mount(pool_path, source_mount):
    with mount_pool(pool_path) as mount, map_sparse_target(mount.path) as process:
        directory = Path(f"/proc/{process.process.pid}/cwd")
        subprocess.run(["mount", "-t", "tmpfs", "cover", mount.path], check=True)
        try:
            with suspend_read_into_mapping(process, source_mount):
                seek_hole(directory)
                assert_written_back(directory)
        finally:
            fusermount.unmount(str(mount.path))


DROP_CAPABILITIES = """
import ctypes, struct
assert ctypes.CDLL(None).capset(struct.pack("Ii", 0x20080522, 0), bytes(24)) == 0
"""


@pytest.mark.skipif(os.getuid() != 0, reason="only root may change the owner of a file")
@pytest.mark.parametrize(("uid", "mode"), [(0, 0o000), (1234, 0o600)])
def test_a_read_survives_in_a_file_that_the_daemon_may_not_read(pool_path, source_mount, uid, mode):
    with (
        mount_pool(pool_path, patch=patch_helper("sync", DROP_CAPABILITIES)) as mount,
        map_sparse_target(mount.path) as process,
    ):
        os.chown(target := mount.path / "target", uid, uid)
        target.chmod(mode)
        with suspend_read_into_mapping(process, source_mount):
            create_snapshot(mount.path)
            cached = subprocess.check_output(["stat", "--cached=always", "-c", "%u %a", target])
            assert cached == b"%d %o\n" % (uid, mode)


def has_descriptors_below(pid, directory):
    try:
        return any(
            fd.readlink().is_relative_to(directory) for fd in Path(f"/proc/{pid}/fd").iterdir()
        )
    except FileNotFoundError:  # one has just been closed
        return True


# The helper's start is suspended until the FIFO has been opened for writing and closed.
WAIT_FOR_FIFO = "open({!r}).read()"


def test_a_read_into_a_mapping_survives_while_the_mount_point_is_locked(
    pool_path, source_mount, tmp_path
):
    """The unlink holds the lock of the root directory and waits for that of the file, which the
    utimensat holds while it waits for the write-back."""
    os.mkfifo(fifo := tmp_path / "fifo")
    with (
        mount_pool(pool_path, patch=patch_helper("sync", WAIT_FOR_FIFO.format(str(fifo)))) as mount,
        map_sparse_target(mount.path) as process,
        ThreadPoolExecutor() as threads,
        suspend_read_into_mapping(process, source_mount),
    ):
        os.link(mount.path / "target", mount.path / "link")
        utimensat = threads.submit(set_mtime, mount.path)
        with open(fifo, "w"):
            remover = subprocess.Popen(["unlink", mount.path / "link"])
            wait_until(lambda: is_waiting_for_lock(remover.pid))
        assert (utimensat.result(), remover.wait()) == (None, 0)
        assert_written_back(mount.path)
        # The helper's look-up through the locked directory keeps the mount busy until it ends.
        wait_until(lambda: not has_descriptors_below(mount.find_child("sync"), mount.path))


def test_an_operation_fails_if_the_file_cannot_be_reached(pool_path, source_mount):
    patch = "import pmfs.fuse.write_back as module; module._RETRY_TIMEOUT_SECONDS = 0"
    with mount_pool(pool_path, patch=patch + restrict_links("none")) as mount:
        with map_sparse_target(mount.path) as process:
            directory = Path(f"/proc/{process.process.pid}/cwd")
            fusermount.unmount(str(mount.path), lazy=True)
            with suspend_read_into_mapping(process, source_mount):
                with pytest.raises(OSError) as caught:
                    set_mtime(directory)
                assert caught.value.errno == errno.EBUSY
                try:
                    seek_hole(directory)
                except OSError as error:
                    assert error.errno == errno.EBUSY
                else:  # the kernel's flusher has filled the holes, so the seek needed no write-back
                    assert_written_back(directory)
                assert (directory / "target").stat().st_mtime != 1
        assert mount.has_ended(30)


def test_a_write_back_leaves_no_descriptor_that_would_block_an_unmount(pool_path):
    with mount_pool(pool_path) as mount:
        with map_sparse_target(mount.path):
            set_mtime(mount.path)
        descriptors = Path(f"/proc/{mount.find_child('helpers.sync')}/fd")
        wait_until(lambda: sorted(os.listdir(descriptors)) == ["0", "1", "2"])
        fusermount.unmount(str(mount.path))
        assert mount.has_ended(30)


def test_a_write_back_does_not_keep_a_removed_file_in_use(pool_path):
    with mount_pool(pool_path) as mount:
        inode_count = mount.get_status()["inodes"]
        with map_sparse_target(mount.path):
            set_mtime(mount.path)
        (mount.path / "target").unlink()
        wait_until(lambda: mount.get_status()["inodes"] == inode_count)


def test_pages_are_written_back_on_a_detached_mount(pool_path):
    with mount_pool(pool_path) as mount:
        with map_sparse_target(mount.path) as process:
            fusermount.unmount(str(mount.path), lazy=True)
            assert process("os.utime('target', (1, 1))") is None
            assert process("os.stat('target').st_blocks") >= SIZE // 512
        assert mount.has_ended(30)
    with pmfs.Pool.open(pool_path) as pool:
        assert pool.stat("target").st_mtime == 1
