"""In an unmirrored pool, a page that faults affects only the file that it belongs to."""

import errno
import os
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import pytest

import pmfs
from pmfs.check.checker import check_pool
from pmfs.engine import lib
from pmfs.pool import bad_blocks, dax
from pmfs.pool.extents import Extent, list_extents
from tests.check.forge import Forge
from tests.media.pool_helpers import (
    DATA_A,
    DATA_B,
    MIB,
    corrupt_pages,
    expect_eio,
    expect_pool_error,
    generate_data,
    list_data_pages,
    list_used_and_free_pages,
    needs_poison,
    poison_in_client,
    read_bad_page_record,
    read_file,
    read_inode,
    run_json_command,
    write_file,
)
from tests.support import machine
from tests.support.launcher import launch_client
from tests.support.library import expect_errno
from tests.support.mounts import MODES, create_environment, mount_pool, run_pmfs
from tests.support.poison import PAGE, create_poison_patch, poison_pages

pytestmark = needs_poison


@pytest.fixture(params=[False])
def path(scratch_dir, request):
    with pmfs.Pool.create(scratch_dir / "pool", 8 * MIB, data_checksums=request.param) as pool:
        write_file(pool, "a", DATA_A)
        write_file(pool, "b", DATA_B)
        pool.mkdir("d")
        write_file(pool, "d/c", b"c")
    return scratch_dir / "pool"


@pytest.mark.parametrize("path", [False, True], indirect=True)
def test_bad_page_fails_its_range_until_overwritten(path):
    bad_page = list_data_pages(path, "/a")[2]
    with pmfs.Pool.open(path) as pool, pool.open("a", "r+b", buffering=0) as file:
        assert poison_pages(path, bad_page)
        for _ in range(2):
            with expect_eio():
                file.pread(1, 2 * PAGE + 7)
        with expect_eio():
            file.pwrite(b"part", 2 * PAGE)
        assert file.pread(2 * PAGE, 0) == DATA_A[: 2 * PAGE] and read_file(pool, "b") == DATA_B
        file.pwrite(DATA_A[2 * PAGE : 3 * PAGE], 2 * PAGE)
        assert read_file(pool, "a") == DATA_A
        with expect_errno(errno.ENOSPC), pool.open("fill", "wb", 0) as filler:
            while True:
                filler.write(DATA_B[:PAGE])
    assert (check_pool(path).problems, check_pool(path).in_bad_pages) == ([], [])
    assert (
        read_bad_page_record(path) == [bad_page] and bad_page in list_used_and_free_pages(path)[1]
    )


def test_a_bad_page_is_recorded_before_its_error_is_raised(path):
    bad_page = list_data_pages(path, "/a")[0]
    pool = pmfs.Pool.open(path)
    poison_pages(path, bad_page)
    with expect_eio():
        read_file(pool, "a")
    image = path.with_name("image")
    image.write_bytes(path.read_bytes())
    pool.close()
    assert read_bad_page_record(image) == [bad_page]


@pytest.mark.parametrize("path", [False, True], indirect=True)
def test_every_kind_of_change_skips_bad_free_pages(path):
    free_pages = list_used_and_free_pages(path)[1]
    poisoned_pages = free_pages[:200:2] + free_pages[-1000:-800:2]
    with pmfs.Pool.open(path) as pool:
        poison_pages(path, *poisoned_pages)
        index = pool.spatial_index("boxes", 1)
        for number in range(60):
            pool.mkdir(f"n{number}")
            write_file(pool, f"n{number}/f", generate_data(number, 5))
            pool.setxattr(f"n{number}/f", "user.x", b"x")
            index.insert((number, number), f"n{number}/f")
    assert len(read_bad_page_record(path)) > 20 and not set(read_bad_page_record(path)) & set(
        list_used_and_free_pages(path)[0]
    )
    with pmfs.Pool.open(path) as pool:
        assert all(
            read_file(pool, f"n{number}/f") == generate_data(number, 5) for number in range(60)
        )
        assert len(pool.spatial_index("boxes").query((0, 99))) == 60
    assert check_pool(path).problems == []


def test_write_replaces_bad_preallocated_page(path):
    with pmfs.Pool.open(path) as pool, pool.open("new", "wb") as file:
        file.fallocate(0, len(DATA_A))
    bad_page = list_data_pages(path, "/new")[3]
    with pmfs.Pool.open(path) as pool, pool.open("new", "r+b", buffering=0) as file:
        poison_pages(path, bad_page)
        file.write(DATA_A)
        assert read_file(pool, "new") == DATA_A
    assert read_bad_page_record(path) == [bad_page]


def test_open_file_survives_loss_of_its_log(path):
    (log_page,) = read_inode(path, "/a").log_pages
    with pmfs.Pool.open(path) as pool, pool.open("a", "r+b", buffering=0) as file:
        poison_pages(path, log_page)
        file.pwrite(DATA_B[:PAGE], 0)
    assert (check_pool(path).problems, read_bad_page_record(path)) == ([], [log_page])
    with pmfs.Pool.open(path) as pool:
        assert read_file(pool, "a") == DATA_B[:PAGE] + DATA_A[PAGE:]


def test_loaded_directory_survives_loss_of_its_log(path):
    (log_page,) = read_inode(path, "/d").log_pages
    with pmfs.Pool.open(path) as pool:
        assert pool.listdir("d") == ["c"]
        poison_pages(path, log_page)
        write_file(pool, "d/e", b"e")
    with pmfs.Pool.open(path) as pool:
        assert sorted(pool.listdir("d")) == ["c", "e"]
    assert check_pool(path).problems == []


def test_bad_log_of_closed_file_affects_no_other_file(path):
    (log_page,) = read_inode(path, "/a").log_pages
    with pmfs.Pool.open(path) as pool:
        poison_pages(path, log_page)
        with expect_eio():
            read_file(pool, "a")
        write_file(pool, "b", DATA_A)
    corrupt_pages(path, log_page)
    with pmfs.Pool.open(path) as pool:
        write_file(pool, "d/c", DATA_B)
        assert (read_file(pool, "b"), read_file(pool, "d/c")) == (DATA_A, DATA_B)
    assert {problem.path for problem in check_pool(path).problems} - {None} == {"/a"}


def test_a_bad_page_of_inodes_fails_its_files_even_if_they_are_open(path):
    with pmfs.Pool.open(path) as pool:
        for number in range(20):
            write_file(pool, f"d/{number}", DATA_A)
    forge = Forge(path.read_bytes())
    page = forge.check_state.cell_pages[forge.get_node("/d/19").ino // lib.CELLS_PER_PAGE]
    with pmfs.Pool.open(path) as pool:
        with pool.open("d/19", "r+b", buffering=0) as file:
            file.write(b"before")
            poison_pages(path, page)
            with expect_eio():
                pool.stat("d/18")
            with expect_eio():
                file.write(b"after")
        write_file(pool, "a", DATA_B)
        assert read_file(pool, "a") == DATA_B


@pytest.mark.parametrize("page", [0, lib.FIRST_TX_LOG_PAGE, 8 * MIB // PAGE - 1])
def test_pool_survives_loss_of_a_superblock_or_transaction_log_page(path, page):
    def write_new_file():  # a new thread starts with the first transaction log
        write_file(pool, "new", DATA_A)

    with pmfs.Pool.open(path) as pool:
        poison_pages(path, page)
        (thread := threading.Thread(target=write_new_file)).start()
        thread.join()
    with pmfs.Pool.open(path) as pool:
        assert read_file(pool, "new") == DATA_A
    assert check_pool(path).problems == []


@pytest.mark.parametrize("directory", [machine.TMPFS, "/var/tmp"])
def test_truncated_pool_serves_remaining_pages(directory):
    with tempfile.TemporaryDirectory(dir=directory) as scratch:
        path, large = Path(scratch, "pool"), generate_data("large", 12_000)
        cpus = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {min(cpus)})  # this CPU allocates from the start of the pool
        try:
            with pmfs.Pool.create(path, 64 * MIB) as pool:
                write_file(pool, "a", DATA_A)
                write_file(pool, "large", large)
            with pmfs.Pool.open(path) as pool, pool.open("large", "rb", buffering=0) as file:
                os.truncate(path, 16 * MIB)
                outcomes = set()
                for offset in range(0, len(large), 2 * PAGE):
                    try:
                        outcomes.add(file.pread(PAGE, offset) == large[offset : offset + PAGE])
                    except OSError as error:
                        outcomes.add(error.errno)
                assert outcomes == {True, errno.EIO}
                assert read_file(pool, "a") == DATA_A
        finally:
            os.sched_setaffinity(0, cpus)
        with expect_pool_error(errno.EINVAL, path, 16 * MIB):
            pmfs.Pool.open(path)


@pytest.mark.parametrize("step", [1, 2])
def test_overflow_of_bad_page_list_affects_no_other_file(scratch_dir, step):
    path, large = scratch_dir / "pool", generate_data("large", 3000)
    with pmfs.Pool.create(path, 32 * MIB) as pool:
        write_file(pool, "a", DATA_A)
        write_file(pool, "large", large)
    poisoned_pages = list_data_pages(path, "/large")[::step]
    with pmfs.Pool.open(path) as pool, pool.open("large", "rb") as file:
        poison_pages(path, *poisoned_pages)
        for offset in range(0, len(large), step * PAGE):
            with expect_eio():
                file.pread(1, offset)
        write_file(pool, "b", read_file(pool, "a"))
    with pmfs.Pool.open(path) as pool:
        assert (read_file(pool, "b"), read_file(pool, "large")) == (DATA_A, large)


@pytest.mark.parametrize("mode", MODES)
def test_daemon_returns_eio_and_continues(path, mode):
    bad_page = list_data_pages(path, "/a")[1]
    with mount_pool(path, *MODES[mode], patch=create_poison_patch(path, bad_page)) as mount:
        with expect_eio(), open(mount.path / "a", "rb", 0) as file:
            os.pread(file.fileno(), PAGE, PAGE)
        assert (mount.path / "b").read_bytes() == DATA_B
        assert (mount.get_status()["media_errors"], mount.get_status()["bad_pages"]) == (1, 1)
        status, result = run_json_command("scrub", mount.path)
        assert status == 4 and result["bad_pages"] == [{"first_page": bad_page, "page_count": 1}]
        assert [(file["path"], file["ranges"]) for file in result["damaged"]] == [
            ("/a", [{"offset": PAGE, "length": PAGE}])
        ]
        assert "bad pages 1" in run_pmfs("doctor", path).stdout
        with open(mount.path / "a", "r+b") as file:
            file.write(DATA_A)
        assert run_json_command("scrub", mount.path)[0] == 0
    assert read_bad_page_record(path) == [bad_page]


@pytest.mark.parametrize("blocks_signals", [False, True])
def test_a_client_gets_eio_and_holds_no_lock(path, blocks_signals):
    bad_page = list_data_pages(path, "/a")[1]
    with mount_pool(path) as mount, launch_client() as client:
        if blocks_signals:
            client(f"len(__import__('signal').pthread_sigmask(0, [{int(signal.SIGBUS)}]))")
        fd = client.open(mount.path / "a")
        assert client.pread(fd, 8) == DATA_A[:8]
        poison_in_client(client, path, bad_page)
        assert client.pread(fd, 8, PAGE) == "EIO"
        assert client.pread(fd, 8) == DATA_A[:8]
        assert client.pwrite(fd, DATA_B[:PAGE], PAGE) == PAGE
        os.truncate(mount.path / "a", 2 * PAGE)
        assert (mount.path / "a").read_bytes() == DATA_A[:PAGE] + DATA_B[:PAGE]
    assert (check_pool(path).problems, read_bad_page_record(path)) == ([], [bad_page])


@pytest.mark.parametrize("kind", ["data", "log"])
def test_faulting_client_write_falls_back_to_daemon(path, kind):
    pages = (
        list_used_and_free_pages(path)[1] if kind == "data" else read_inode(path, "/a").log_pages
    )
    with mount_pool(path) as mount, launch_client() as client:
        fd = client.open(mount.path / "a")
        assert [client.pwrite(fd, DATA_A[:PAGE]) for _ in range(3)] == [PAGE] * 3
        live_pages = list_data_pages(path, "/a")
        poison_in_client(client, path, *set(pages) - set(live_pages))
        assert client.pwrite(fd, DATA_B[: 2 * PAGE]) == 2 * PAGE
        assert mount.get_status()["media_errors"]
    assert client.routes["served"]
    with pmfs.Pool.open(path) as pool:
        assert read_file(pool, "a") == DATA_B[: 2 * PAGE] + DATA_A[2 * PAGE :]
    assert check_pool(path).problems == []


FOREIGN_FAULT_SCRIPT = """
import faulthandler, mmap, os, signal, sys, tempfile, pmfs
{before}
pool = pmfs.Pool.open(sys.argv[1], read_only=True)
{after}
file = tempfile.TemporaryFile()
file.truncate(4096)
mapping = mmap.mmap(file.fileno(), 4096)
file.truncate(0)
{fault}
"""
FAULT, KILL = "mapping[0]", "os.kill(os.getpid(), signal.SIGBUS)"
ENABLE_FAULTHANDLER, REOPEN = "faulthandler.enable()", "pmfs.Pool.open(sys.argv[1], read_only=True)"


@pytest.mark.parametrize(
    ("before", "after", "fault", "status"),
    [
        ("", "", FAULT, -signal.SIGBUS),
        ("", "", KILL, -signal.SIGBUS),
        (ENABLE_FAULTHANDLER, "", FAULT, -signal.SIGBUS),
        ("", f"{ENABLE_FAULTHANDLER}; {REOPEN}", FAULT, -signal.SIGBUS),
        ("", f"{ENABLE_FAULTHANDLER}; {REOPEN}; faulthandler.disable()", FAULT, -signal.SIGBUS),
        ("signal.signal(signal.SIGBUS, lambda *_: os._exit(9))", "", KILL, 9),
        ("signal.signal(signal.SIGBUS, signal.SIG_IGN)", "", KILL, 0),
    ],
)
def test_sigbus_outside_the_pool_keeps_its_disposition(path, before, after, fault, status):
    script = FOREIGN_FAULT_SCRIPT.format(before=before, after=after, fault=fault)
    result = subprocess.run(
        [sys.executable, "-c", script, path],
        env=create_environment(),
        capture_output=True,
        timeout=30,
    )
    assert result.returncode == status
    assert (b"Bus error" in result.stderr) == (
        ENABLE_FAULTHANDLER in before + after and "disable" not in after
    )


@pytest.mark.parametrize(
    "install", [ENABLE_FAULTHANDLER, "signal.signal(signal.SIGBUS, signal.SIG_DFL)"]
)
def test_handler_installed_after_open_receives_no_pool_fault(path, install):
    script = f"""
import faulthandler, signal, sys, time, pmfs
from tests.support.poison import poison_pages
pool = pmfs.Pool.open(sys.argv[1])
{install}
time.sleep(0.02)
poison_pages(sys.argv[1], {list_data_pages(path, "/a")[0]})
try:
    pool.open("a", "rb").read()
except OSError as error:
    sys.exit(error.errno)
"""
    result = subprocess.run(
        [sys.executable, "-c", script, path], env=create_environment(), timeout=30
    )
    assert result.returncode == errno.EIO


def test_kernel_bad_blocks_are_recorded_before_any_access(path, monkeypatch, tmp_path):
    bad_page, host_device = list_data_pages(path, "/a")[4], path.stat().st_dev
    partition = tmp_path / "devices/pmem0/pmem0p1"
    partition.mkdir(parents=True)
    (tmp_path / "dev/block").mkdir(parents=True)
    (tmp_path / f"dev/block/{os.major(host_device)}:{os.minor(host_device)}").symlink_to(partition)
    (partition / "partition").write_text("1")
    (partition / "start").write_text("2048")
    (partition.parent / "badblocks").write_text(f"7 1\n{2048 + 8 * (5000 + bad_page) + 3} 2\n")
    monkeypatch.setattr(dax, "SYSFS", tmp_path)
    monkeypatch.setattr(bad_blocks, "list_extents", lambda fd: [Extent(0, 5000 * PAGE, 8 * MIB)])
    with pmfs.Pool.open(path) as pool:
        assert read_file(pool, "b") == DATA_B
    assert read_bad_page_record(path) == [bad_page]


def test_the_extents_of_a_file_on_a_disk_cover_it():
    with tempfile.TemporaryFile(dir="/var/tmp") as file:
        for page in range(0, 2200, 2):
            os.pwrite(file.fileno(), b"x", page * PAGE)
        os.fsync(file.fileno())
        try:
            extents = list(list_extents(file.fileno()))
        except OSError:
            pytest.skip("this file system has no FIEMAP")
    assert [(offset, size) for offset, _, size, _ in extents] == [
        (n * PAGE, PAGE) for n in range(0, 2200, 2)
    ]
