"""Linux AIO and POSIX AIO give the kernel's results, and are served in the process."""

import json
import shutil

import pytest

from pmfs.fs.admin.mkfs import make_pool
from tests.support.fsck import assert_fsck_clean
from tests.support.launcher import launch_client, run_counted
from tests.support.mounts import mount_pool, run_pmfs
from tests.support.users import USER, needs_root

EXPECTED_ROUTES = {
    "linux_aio_results": {"served": 18, "arguments": 1},
    "linux_aio_returns_to_the_kernel": {"served": 3, "aio_pending": 1},
    "linux_aio_on_a_mapped_file": {"served": 1, "page_cached": 2},
    "posix_aio_results": {"served": 5, "arguments": 4, "growth": 1, "access_mode": 1},
    "posix_aio_64_bit_names": {"served": 4},
    "posix_aio_beside_a_pending_request": {"served": 2, "not_pmfs": 2},
    "posix_aio_after_fork": {"served": 3},
    "posix_aio_notifications": {"served": 4, "not_pmfs": 1},
    "posix_aio_after_queued_requests": {"size_limit": 51, "aio_pending": 1, "served": 1},
}

# Defines `submit`, which makes one request with libaio and returns the result in its event.
# fio depends on libaio.
LIBAIO_SOURCE = """
import ctypes, ctypes.util, struct
libaio, context = ctypes.CDLL(ctypes.util.find_library("aio")), ctypes.c_void_p()
assert libaio.io_setup(8, ctypes.byref(context)) == 0

def submit(opcode, fd, data, offset=0):
    buffer, event = ctypes.create_string_buffer(data, len(data)), (ctypes.c_long * 4)()
    fields = struct.pack("16xH2xIQQq16x", opcode, fd, ctypes.addressof(buffer), len(data), offset)
    request = ctypes.create_string_buffer(fields)
    assert libaio.io_submit(context, 1, ctypes.byref(ctypes.pointer(request))) == 1
    assert libaio.io_getevents(context, 1, 1, event, None) == 1
    result = errno.errorcode.get(-event[2], event[2])
    return buffer.raw[:result] if opcode == 0 and event[2] >= 0 else result
"""
READ, WRITE = 0, 1


def load_libaio(client):
    client(f"exec({LIBAIO_SOURCE!r}, globals())")
    return lambda *arguments: client(f"submit{arguments!r}")


@pytest.mark.parametrize("name", EXPECTED_ROUTES)
def test_requests_take_expected_routes(compare_with_kernel, name):
    assert compare_with_kernel(name) == EXPECTED_ROUTES[name]


@pytest.mark.parametrize(
    ("name", "min_served_count"),
    [
        ("linux_aio_errors", 5),
        ("linux_aio_full_context", 64),
        ("linux_aio_reapers_in_one_thread", 3800),
        ("linux_aio_in_a_second_thread", 900),
        ("linux_aio_several_blocked_reapers", 100),
        ("linux_aio_ring_reader_beside_a_submitter", 7),
        ("linux_aio_other_requests_behind_an_event", 13),
        ("linux_aio_submissions_without_libc", 6),
    ],
)
def test_events_match_the_kernel(compare_with_kernel, name, min_served_count):
    assert compare_with_kernel(name)["served"] >= min_served_count


@pytest.mark.parametrize(
    "name", ["linux_aio_blocked_libc_reaper", "linux_aio_blocked_in_pgetevents"]
)
def test_reaper_that_blocks_in_libc_is_woken(compare_with_kernel, name):
    assert compare_with_kernel(name)["served"] > 950


def test_thread_that_reaps_without_libc_gets_the_kernel_path(compare_with_kernel):
    """Only the request before the first thread is served."""
    routes = compare_with_kernel("linux_aio_blocked_raw_reaper")
    assert routes == {"served": 1, "aio_bypass": 1715, "not_pmfs": 284}


def test_requests_on_other_files_do_not_stay_synchronous(compare_with_kernel):
    """Each batch has two requests on another file, which only the kernel's path can overlap."""
    routes = compare_with_kernel("linux_aio_mixed_batches_in_a_second_thread")
    assert routes == {"served": 2, "aio_bypass": 2, "aio_pending": 496, "not_pmfs": 500}


def test_stats_count_asynchronous_requests(scenarios, mount_directory):
    result = run_pmfs("run", "--stats", scenarios, "posix_aio_notifications", cwd=mount_directory)
    line = result.stderr.splitlines()[-1]
    assert "asynchronous" in line
    assert [word for word in line.split() if word.isdigit()] == ["4", "1"]


@pytest.mark.skipif(shutil.which("fio") is None, reason="fio is not installed")
@pytest.mark.parametrize(
    "options",
    [
        ["--ioengine=libaio"],
        pytest.param(["--ioengine=libaio", "--thread", "--fsync=50"], marks=pytest.mark.slow),
        pytest.param(
            ["--ioengine=libaio", "--userspace_reap", "--iodepth_batch_complete=0"],
            marks=pytest.mark.slow,
        ),
        pytest.param(["--ioengine=posixaio", "--fsync=50"], marks=pytest.mark.slow),
    ],
    ids=["libaio", "threads", "userspace_reap", "posixaio"],
)
def test_fio_verifies_every_block(mount_directory, options):
    with open(mount_directory / "shared", "wb") as file:
        file.truncate(8 << 20)
    command = [
        *("fio", "--name=shared", "--filename=shared", *options, "--direct=1", "--iodepth=32"),
        *("--rw=randwrite", "--size=4m", "--offset_increment=4m", "--numjobs=2"),
        *("--verify=crc32c", "--verify_state_save=0", "--fallocate=none", "--group_reporting"),
    ]
    output, routes = run_counted([*command, "--output-format=json"], mount_directory)
    report = json.loads(output[output.index("{") :])["jobs"][0]
    assert (report["error"], report["read"]["total_ios"]) == (0, 2048)
    assert routes["served"] > 3600


def test_snapshot_full_pool_and_dead_daemon(scratch_dir):
    pool = scratch_dir / "pool"
    make_pool(pool, 16 << 20)
    with mount_pool(pool) as mount, launch_client() as client:
        submit = load_libaio(client)
        fd = client.open(mount.path / "file", "os.O_RDWR | os.O_CREAT | os.O_DIRECT")
        assert submit(WRITE, fd, b"old") == 3
        assert run_pmfs("snapshot", "create", mount.path, "before").returncode == 0
        assert submit(WRITE, fd, b"new") == 3
        snapshot_fd = client.open(mount.path / ".snapshots/before/file", "os.O_RDONLY")
        assert [submit(READ, each_fd, bytes(9)) for each_fd in (fd, snapshot_fd)] == [
            b"new",
            b"old",
        ]
        results = client(f"[submit(1, {fd}, bytes(1 << 18), n << 18) for n in range(1, 66)]")
        assert (results[0], results[-1]) == (1 << 18, "ENOSPC")
        assert submit(WRITE, fd, b"end") == 3
        mount.kill()
        assert submit(WRITE, fd, b"bad") == "ENOTCONN"
    assert client.routes["served"] > 30
    assert (client.routes["snapshot"], client.routes["no_daemon"]) == (1, 1)
    with mount_pool(pool) as mount:
        assert (mount.path / "file").read_bytes()[:3] == b"end"
    assert_fsck_clean(pool)


@needs_root
def test_context_outlives_a_change_of_user(mount_directory):
    with launch_client() as client:
        submit = load_libaio(client)
        fd = client.open(mount_directory / "file", "os.O_RDWR | os.O_CREAT")
        assert submit(WRITE, fd, b"root") == 4
        client(f"os.setuid({USER})")
        assert (submit(WRITE, fd, b"user", 4), submit(READ, fd, bytes(9))) == (4, b"rootuser")
    assert client.routes == {"served": 1, "not_owner": 2}
