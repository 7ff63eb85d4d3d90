"""Tests concurrent mapped, direct, cached and asynchronous access to one file."""

import contextlib
import mmap
import os
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support.library import MIB, run_python
from tests.support.machine import KERNEL
from tests.support.mounts import MODES, mount_pool
from tests.support.polling import wait_until
from tests.support.programs import compile_program
from tests.support.threads import repeat_in_threads, run_together

SLOW_TIMEOUT_SECONDS = 1800


def run_mixer(path, model, seed, step_count, *methods, timeout_s=90):
    command = [
        compile_program(Path(__file__).with_name("mixer.c")),
        path,
        model,
        seed,
        step_count,
        *methods,
    ]
    result = subprocess.run(map(str, command), capture_output=True, text=True, timeout=timeout_s)
    assert (result.returncode, result.stderr) == (0, ""), result.stderr


def get_attributes(path):
    status = path.stat()
    return status.st_size, status.st_blocks, status.st_mtime_ns, status.st_ctime_ns


def check_workloads(pool_path, model_dir, mode, workloads, timeout_s=90):
    """Runs the mixer for each of `workloads`. The contents and attributes that the kernel has
    cached afterwards must equal those read after a remount, and the cells must match the model."""
    with mount_pool(pool_path, *MODES[mode], seconds=timeout_s) as mount:
        for name, arguments in workloads.items():
            run_mixer(mount.path / name, model_dir / name, *arguments, timeout_s=timeout_s)
        cached = {
            name: (get_attributes(path := mount.path / name), path.read_bytes())
            for name in workloads
        }
    with mount_pool(pool_path, *MODES[mode]) as mount:
        for name in workloads:
            contents, cells = (mount.path / name).read_bytes(), (model_dir / name).read_bytes()
            assert contents == cells.ljust(len(contents), b"a"), name
            assert cached[name] == (get_attributes(mount.path / name), contents), name


def test_mixed_io_methods_match_model(pool_path, tmp_path, mode):
    workloads = {
        method: (0, 400, "store", method, "store") for method in ("pwrite", "aio", "copy", "punch")
    }
    check_workloads(pool_path, tmp_path, mode, workloads | {"all": (1, 1500)})


@pytest.mark.slow
@pytest.mark.timeout(SLOW_TIMEOUT_SECONDS)
def test_long_mixed_io_workloads_match_model(pool_path, tmp_path, mode):
    workloads = {str(seed): (seed, 20_000) for seed in range(2, 8)}
    check_workloads(pool_path, tmp_path, mode, workloads, SLOW_TIMEOUT_SECONDS)


def test_a_notifier_that_is_killed_is_replaced(pool_path, tmp_path):
    def kill_notifier():
        # The notifier is not always running, and the daemon has other children.
        with contextlib.suppress(ValueError, FileNotFoundError, ProcessLookupError):
            if len(killed_pids) < 2 and (pid := mount.find_child("notifier")) not in killed_pids:
                os.kill(pid, signal.SIGKILL)
                killed_pids.add(pid)

    killed_pids = set()
    with mount_pool(pool_path) as mount, repeat_in_threads(kill_notifier):
        run_mixer(mount.path / "file", tmp_path / "model", 0, 500, "store", "pwrite", "store")
        wait_until(lambda: "notifier helper exited" in mount.read_log())


@pytest.mark.parametrize("mode", ["direct", "page"])
def test_daemon_kill_during_invalidations_leaves_no_process_blocked(pool_path, tmp_path, mode):
    mixer = compile_program(Path(__file__).with_name("mixer.c"))
    with mount_pool(pool_path, *MODES[mode]) as mount:
        command = [mixer, mount.path / "file", tmp_path / "model", "0", "1000000"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            wait_until(lambda: mount.get_status()["writes"] > 1000)
            mount.kill()
            assert process.wait(20) == 3


STORE_TO_THE_LAST_BYTE = """
    import mmap, os, sys, time
    fd, end = os.open(sys.argv[1], os.O_RDWR), time.monotonic() + 1
    while time.monotonic() < end:
        with mmap.mmap(fd, 0) as mapping:
            assert mapping[-1] == ord("a")
            mapping[-1] = ord("a")
"""


# If writes go through the page cache, the new size can be visible before a mapping has the new
# pages.
@pytest.mark.parametrize("mode", ["direct", "pyfuse3", *(["page"] if KERNEL >= (6, 16) else [])])
@pytest.mark.parametrize("method", ["write", "copy"])
def test_mapping_of_eof_is_coherent_during_growth_and_concurrent_stat(pool_path, mode, method):
    def extend_file():
        if method == "write":
            log.write(b"a" * 200)
        else:
            os.copy_file_range(source.fileno(), log.fileno(), 200, 0)

    with mount_pool(pool_path, *MODES[mode]) as mount:
        (path := mount.path / "log").write_bytes(b"a")
        (mount.path / "source").write_bytes(b"a" * 200)
        with (
            open(mount.path / "source", "rb") as source,
            open(path, "ab+" if method == "write" else "rb+", 0) as log,
            mmap.mmap(log.fileno(), 1) as first_page,
        ):
            log.seek(0, os.SEEK_END)
            assert first_page[:] == b"a"
            with repeat_in_threads(path.stat, path.stat, extend_file):
                run_python(STORE_TO_THE_LAST_BYTE, path)
        assert set(path.read_bytes()) == {ord("a")}


def test_page_mapped_before_writer_opened_is_coherent_with_reads(pool_path, mode):
    def overwrite_page():
        os.copy_file_range(source.fileno(), file.fileno(), mmap.PAGESIZE, 0, 0)

    def load_after_overwrite():
        while os.pread(file.fileno(), 1, 0) == b"a":
            pass
        return mapping[0]

    with mount_pool(pool_path, *MODES[mode]) as mount:
        (mount.path / "source").write_bytes(bytes(mmap.PAGESIZE))
        for number in range(300):
            (path := mount.path / str(number)).write_bytes(b"a" * mmap.PAGESIZE)
            with (
                open(mount.path / "source", "rb") as source,
                open(path, "rb") as reader,
                mmap.mmap(reader.fileno(), 0, prot=mmap.PROT_READ) as mapping,
            ):
                assert mapping[0] == ord("a")
                with open(path, "rb+", 0) as file:
                    assert run_together(load_after_overwrite, overwrite_page)[0] == 0


@pytest.mark.parametrize("mode", ["direct", "pyfuse3"])
def test_first_fault_during_append_does_not_zero_appended_data(pool_path, mode):
    """The kernel raises its cached size only after the reply to the last request of a long
    write."""

    def store_after_extension():
        while not os.pread(file.fileno(), 1, 100):
            pass
        mapping[0] = ord("b")
        # This read writes the page back. msync would block until the append returns.
        os.pread(file.fileno(), 1, 0)
        mapping[1] = ord("b")

    appended = b"a" * 8 * MIB
    with mount_pool(pool_path, *MODES[mode]) as mount:
        for _ in range(40):
            (path := mount.path / "log").write_bytes(b"a" * 100)
            with open(path, "ab+", 0) as file, mmap.mmap(file.fileno(), 0) as mapping:
                run_together(store_after_extension, lambda: file.write(appended))
            with open(path, "rb") as reader:
                assert reader.read(mmap.PAGESIZE) == b"bb".ljust(mmap.PAGESIZE, b"a")
            path.unlink()


def test_a_store_of_zeros_just_after_an_append_is_kept(pool_path, mode):
    with mount_pool(pool_path, *MODES[mode]) as mount, open(mount.path / "log", "ab+", 0) as file:
        file.write(b"a" * 100)
        file.write(b"b" * 100)
        with mmap.mmap(file.fileno(), 0) as mapping:
            mapping[100:] = bytes(100)
        file.truncate(150)
        file.write(b"c")
        assert os.pread(file.fileno(), 200, 0) == b"a" * 100 + bytes(50) + b"c"


def test_copy_preserves_adjacent_store_through_newly_opened_file(pool_path):
    def copy_range():
        # A lower priority delays the return of the copy.
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 10)
        os.copy_file_range(source.fileno(), target.fileno(), 100, 1, 100)

    def store_after_copy():
        while os.pread(reader.fileno(), 1, 100) == b"a":
            pass
        with open(path, "rb+", 0) as file, mmap.mmap(file.fileno(), 0) as mapping:
            mapping[0] = ord("s")
            copy_future.result()

    with mount_pool(pool_path) as mount, ThreadPoolExecutor(1) as copier:
        (mount.path / "source").write_bytes(b"c" * 200)
        for number in range(300):
            (path := mount.path / str(number)).write_bytes(b"a" * 200)
            with (
                open(mount.path / "source", "rb") as source,
                open(path, "rb") as reader,
                open(os.open(path, os.O_WRONLY), "wb") as target,
            ):
                copy_future = copier.submit(copy_range)
                store_after_copy()
            assert path.read_bytes() == b"s" + b"a" * 99 + b"c" * 100
