"""Clients grow files without the kernel's involvement, so its cached size can be stale."""

import mmap
import os
import signal
import struct
import subprocess
import sys
import tempfile
import termios
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from pmfs.fs.admin.mkfs import make_pool
from pmfs.run.environment import build_preload_environment
from tests.run.programs import (
    KEEP_LEASES,
    read_line,
    start_program,
    wait_for_exit,
    wait_for_success,
)
from tests.support.fsck import assert_fsck_clean
from tests.support.launcher import launch_client, run_counted
from tests.support.mounts import mount_pool
from tests.support.polling import wait_until
from tests.support.threads import repeat_in_threads

PAGE = 4096
# How long to wait for a call to complete while another process is stopped. No test fails if the
# call takes longer.
RACE_WINDOW_SECONDS = 0.2


@pytest.mark.parametrize(
    "name",
    [
        *("a_mapping", "sendfile", "splice", "a_copy", "an_asynchronous_read", "a_watcher"),
        *("an_append_flag", "a_noappend_flag", "a_long_append", "an_append_by_the_kernel"),
        "changes_to_the_inode",
    ],
)
def test_kernel_size_is_current_for_each_operation_that_uses_it(compare_with_kernel, name):
    assert compare_with_kernel(f"growth_and_{name}")["served"] > 0


@pytest.mark.parametrize("flags", ["0", "os.O_APPEND"], ids=["default", "append"])
def test_other_processes_see_every_growing_write(mount_directory, flags):
    path = mount_directory / "file"
    with launch_client() as client:
        fd = client.open(path, f"os.O_WRONLY | os.O_CREAT | {flags}")
        for count in range(1, 6):
            assert client(f"os.write({fd}, b'x' * 3000)") == 3000
            assert path.stat().st_size == 3000 * count
        assert path.read_bytes() == b"x" * 15000
    assert client.routes == {"served": 5}


def test_growth_uses_kernel_until_kernel_reader_closes(mount_directory):
    path = mount_directory / "file"
    with launch_client() as client:
        fd = client.open(path, "os.O_WRONLY | os.O_CREAT")
        client(f"os.write({fd}, b'1')")
        with open(path, "rb") as reader, open(os.devnull, "wb") as sink:
            client(f"os.write({fd}, b'2')")
            assert os.sendfile(sink.fileno(), reader.fileno(), 0, 9) == 2
        client(f"[os.write({fd}, b'3') for _ in range(1000)]")
    assert path.read_bytes() == b"12" + b"3" * 1000
    assert client.routes["served"] > 800


@pytest.mark.parametrize("mode", ["ab", "ab+"])
def test_parent_appends_at_end_after_child_writes_to_inherited_descriptor(mount_directory, mode):
    command = ["dd", "if=/dev/zero", "bs=5000", "count=3", "status=none"]
    with open(mount_directory / "file", mode, buffering=0) as file:
        subprocess.run(
            command, stdout=file, env=build_preload_environment(), check=True, timeout=30
        )
        file.write(b"end")
        assert file.tell() == 15003
    assert (mount_directory / "file").read_bytes() == bytes(15000) + b"end"


def test_a_full_pool_leaves_the_offset_after_the_last_write(pool_path):
    with mount_pool(pool_path) as mount:
        with launch_client() as client:
            fd = client.open(mount.path / "file", "os.O_WRONLY | os.O_CREAT")
            assert client(f"[os.write({fd}, bytes(50000)) for _ in range(1 << 20)]") == "ENOSPC"
            assert client(f"os.lseek({fd}, 0, os.SEEK_CUR)") == (mount.path / "file").stat().st_size
        assert client.routes["served"] > client.routes["no_pages"] > 0
    assert_fsck_clean(pool_path)


@pytest.mark.parametrize("lock", ["srl-tree", "interval"])
def test_random_kills_lose_no_completed_append(scratch_dir, lock):
    make_pool(pool := scratch_dir / "pool", 256 << 20)
    with mount_pool(pool, "--lock", lock) as mount:
        (mount.path / "log").touch()
        with start_program("appenders", mount.path / "log", 150) as appenders:
            wait_for_success(appenders, 60)
        assert mount.get_status()["mended_deaths"] > 0
    assert_fsck_clean(pool)


@pytest.mark.parametrize("percent", range(40, 100, 10))
def test_stopped_appender_blocks_no_open_and_updates_size_when_resumed(pool_path, percent):
    with (
        mount_pool(pool_path, patch=KEEP_LEASES) as mount,
        start_program("stepper", "freeze", mount.path / "file", "append", percent) as stepper,
    ):
        pid = int(read_line(stepper))
        with open(mount.path / "file", "rb") as reader, open(os.devnull, "wb") as sink:
            os.kill(pid, signal.SIGCONT)
            assert read_line(stepper) == "returned"
            assert os.sendfile(sink.fileno(), reader.fileno(), 0, 9 * PAGE) == PAGE + 200
        wait_for_exit(pid)


@pytest.mark.parametrize("percent", [60, 80])
def test_an_append_beside_a_stopped_appender_leaves_the_offset_at_its_end(pool_path, percent):
    def append_record():
        with open(mount.path / "file", "ab", buffering=0) as file:
            file.write(b"record")
            return file.tell()

    with (
        mount_pool(pool_path, patch=KEEP_LEASES) as mount,
        ThreadPoolExecutor() as executor,
        start_program("stepper", "freeze", mount.path / "file", "append", percent) as stepper,
    ):
        pid = int(read_line(stepper))
        wait([append_future := executor.submit(append_record)], RACE_WINDOW_SECONDS)
        os.kill(pid, signal.SIGCONT)
        assert read_line(stepper) == "returned"
        offset = append_future.result(30)
        assert (mount.path / "file").read_bytes()[:offset].endswith(b"record")
        wait_for_exit(pid)


def test_an_append_flag_beside_a_stopped_appender_overwrites_nothing(pool_path):
    with (
        mount_pool(pool_path, patch=KEEP_LEASES) as mount,
        ThreadPoolExecutor() as executor,
        launch_client() as client,
    ):
        fd = client.open(path := mount.path / "file", "os.O_RDWR | os.O_CREAT")
        client(f"len(os.pread({fd}, 1, 0))")  # acquires the size lease
        with start_program("stepper", "freeze", path, "append", 70) as stepper:
            pid = int(read_line(stepper))
            # The call goes through libc, because conda-forge's Python lacks the flags of pwritev2.
            # 16 is RWF_APPEND.
            append = f"""(lambda c: c.CDLL(None).pwritev2(
                {fd}, (c.c_char_p * 2)(b"record", 6), 1, c.c_long(0), 16))(__import__("ctypes"))"""
            append_future = executor.submit(client, append.replace("\n", ""))
            wait([append_future], RACE_WINDOW_SECONDS)
            os.kill(pid, signal.SIGCONT)
            assert read_line(stepper) == "returned"
            assert append_future.result(30) == 6
            assert path.read_bytes() == b"o" * 100 + b"n" * (PAGE + 100) + b"record"
            wait_for_exit(pid)


def test_stat_covers_what_a_client_has_read_of_a_formerly_mapped_file(pool_path):
    with (
        mount_pool(pool_path) as mount,
        ThreadPoolExecutor() as executor,
        launch_client() as client,
    ):
        (path := mount.path / "file").write_bytes(bytes(100))
        with open(path, "ab", buffering=0) as appender:
            fd = client.open(path, "os.O_RDONLY")
            with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as view:
                assert view[0] == 0
            assert client(f"len(os.pread({fd}, 200, 0))") == 100  # this read drops the cached page
            notifier_pid = mount.stop_child("helpers.notifier")
            try:
                append_future = executor.submit(appender.write, b"new")
                wait_until(lambda: client(f"len(os.pread({fd}, 200, 0))") == 103)
                assert client(f"os.fstat({fd}).st_size") == 103
            finally:
                os.kill(notifier_pid, signal.SIGCONT)
            assert append_future.result(30) == 3


def test_a_late_size_notification_does_not_undo_a_truncation(pool_path):
    with (
        mount_pool(pool_path, patch=KEEP_LEASES) as mount,
        ThreadPoolExecutor() as executor,
        launch_client() as client,
    ):
        path = mount.path / "file"
        fd = client.open(path, "os.O_RDWR | os.O_CREAT | os.O_APPEND")
        client(f"os.write({fd}, bytes(100))")
        assert path.stat().st_size == 100
        client(f"os.write({fd}, bytes(900))")
        notifier_pid = mount.stop_child("helpers.notifier")
        try:
            wait([stat_future := executor.submit(path.stat)], RACE_WINDOW_SECONDS)
            truncate_future = executor.submit(client, f"os.ftruncate({fd}, 10)")
            wait([truncate_future], RACE_WINDOW_SECONDS)
        finally:
            os.kill(notifier_pid, signal.SIGCONT)
        stat_future.result(30), truncate_future.result(30)
        # FIONREAD subtracts the offset from the kernel's cached size.
        client(f"os.lseek({fd}, 0, os.SEEK_SET)")
        request = f"__import__('fcntl').ioctl({fd}, {termios.FIONREAD}, bytes(4))"
        assert client(f"int.from_bytes({request}, {sys.byteorder!r})") == 10


def test_dd_copy_is_served_in_process(mount_directory):
    data = os.urandom(3_000_000)
    (mount_directory / "from").write_bytes(data)
    for block_bytes, call_count in ((PAGE, 733), (2 << 20, 2)):
        _, routes = run_counted(
            ["dd", "if=from", "of=to", f"bs={block_bytes}", "status=none"], mount_directory
        )
        assert routes == {"served": 2 * call_count + 1}
        assert (mount_directory / "to").read_bytes() == data


def test_seek_end_is_exact_during_concurrent_stat(mount_directory):
    (path := mount_directory / "file").touch()
    with repeat_in_threads(path.stat, path.stat), launch_client() as client:
        fd = client.open(path)
        step = f"os.pwrite({fd}, b'x', n) and os.lseek({fd}, -1, os.SEEK_END) - n"
        assert client(f"{{{step} for n in range(5000)}}") == {0}
        assert client(f"os.lseek({fd}, -5001, os.SEEK_END)") == "EINVAL"
        assert client(f"os.lseek({fd}, 2**63 - 1, os.SEEK_END)") == "EINVAL"
        assert client(f"os.lseek({fd}, 0, os.SEEK_CUR)") == 4999


@pytest.mark.parametrize(
    "extend",
    [
        "os.ftruncate(fd, n + 3)",
        "os.posix_fallocate(fd, n + 2, 1)",
        "libc.fallocate(fd, 0, long(n + 2), long(1))",
    ],
    ids=["ftruncate", "posix_fallocate", "fallocate"],
)
def test_stat_shows_each_write_while_the_file_is_being_extended(mount_directory, extend):
    def check_size():
        written_bytes = struct.unpack_from("q", progress)[0]
        assert path.stat().st_size >= written_bytes

    (path := mount_directory / "file").touch()
    with tempfile.NamedTemporaryFile() as shared:
        shared.truncate(PAGE)
        program = f"""if True:
            import ctypes, mmap, os
            libc, long = ctypes.CDLL(None), ctypes.c_long
            written = long.from_buffer(mmap.mmap(os.open({shared.name!r}, os.O_RDWR), 0))
            fd = os.open("file", os.O_RDWR)
            for n in range(0, 6000, 3):
                os.pwrite(fd, b"x", n), os.pwrite(fd, b"x", n + 1)
                written.value = n + 2
                assert not {extend}
        """
        with mmap.mmap(shared.fileno(), 0) as progress, repeat_in_threads(check_size):
            _, routes = run_counted([sys.executable, "-S", "-c", program], mount_directory)
    assert routes["served"] == 4000


def test_stat_shows_each_write_while_another_process_extends_the_file_by_name(mount_directory):
    program = """if True:
        import mmap, os, time
        rounds = memoryview(mmap.mmap(-1, 16)).cast("q")  # started, finished
        if not os.fork():
            for start in range(100, 20_000, 100):
                while rounds[0] < start:
                    time.sleep(0.00001)
                os.truncate("file", start + 50)
                rounds[1] = start
            os._exit(0)
        fd, stale_count = os.open("file", os.O_RDWR), 0
        for start in range(100, 20_000, 100):
            rounds[0] = start
            for offset in range(start, start + 40):
                os.pwrite(fd, b"x", offset)
                stale_count += os.fstat(fd).st_size <= offset
            while rounds[1] < start:
                time.sleep(0.00001)
        print(stale_count)
    """
    (mount_directory / "file").touch()
    output, routes = run_counted([sys.executable, "-S", "-c", program], mount_directory)
    assert output == "0\n"
    assert routes["served"] > 4000
