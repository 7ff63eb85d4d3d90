"""A crash during a request for a direct mapping is invisible to the program, and leaks no pin."""

import contextlib
import itertools
import os
import signal

import pytest

from tests.mapping.test_stores import LIBC_SETUP
from tests.support.direct import get_preload_environment, start_mapper
from tests.support.library import MIB, PAGE
from tests.support.mounts import mount_pool
from tests.support.users import needs_root

# The daemon dies at each step that has a file in the directory. Only `fatal` stays in effect.
_KILL_PATCH = """
import os, socket
from pmfs.engine.engine import Engine
from pmfs.fs import pins, volume
from pmfs.service import pool_access, server

def exit_if_armed(step, before_exit=lambda: None):
    if os.path.exists(path := os.path.join({directory!r}, step)):
        if not os.path.exists(os.path.join({directory!r}, "fatal")):
            os.unlink(path)
        before_exit()
        os.kill(os.getpid(), 9)

def add_steps(owner, name):
    def call(*arguments, function=getattr(owner, name), **options):
        exit_if_armed("before " + name)
        result = function(*arguments, **options)
        exit_if_armed("after " + name)
        return result
    setattr(owner, name, call)

add_steps(pool_access.PoolAccessVerifier, "verify_proof")
add_steps(volume.Volume, "require_linked_file")
add_steps(pins.Pins, "grant")
add_steps(pins, "remove_record")
add_steps(Engine, "pin")
add_steps(Engine, "unpin")

async def send_reply(peer, data, fds, wait, send=server.send_bytes_async):
    if fds and len(data) > 200:
        exit_if_armed("inside reply", lambda: socket.send_fds(peer, [data[:-1]], fds))
    await send(peer, data, fds, wait)
server.send_bytes_async = send_reply
"""
_MAP_OTHER_FILE = "map_fd(os.open('many', os.O_RDWR), 1)"


@contextlib.contextmanager
def start_client(mount, has_shared_marks=False):
    (mount.path / "many").write_bytes(b".")
    with start_mapper(mount.path, get_preload_environment()) as client:
        client(LIBC_SETUP)
        if has_shared_marks:
            # The next grant joins the mark of the last two.
            client(f"[{_MAP_OTHER_FILE} for _ in range(130)]")
        client("fd = os.open('f', os.O_RDWR | os.O_CREAT); os.ftruncate(fd, 1)")
        yield client


@pytest.fixture
def mount(pool_path, tmp_path):
    patch = _KILL_PATCH.format(directory=str(tmp_path))
    with mount_pool(
        pool_path, "-o", "allow_other" if os.getuid() == 0 else "rw", patch=patch
    ) as mount:
        yield mount
        mount.find_processes()
        assert "Traceback" not in mount.read_log(), mount.read_log()


@pytest.fixture
def kill_at(tmp_path):
    @contextlib.contextmanager
    def kill_at(*steps):
        for step in steps:
            (tmp_path / step).touch()
        yield
        assert not list(tmp_path.iterdir())

    return kill_at


def count_pins(mount):
    return mount.get_status()["direct_mappings"]


@pytest.mark.parametrize("has_shared_marks", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_interrupted_requests_are_repeated(mount, kill_at, has_shared_marks):
    with start_client(mount, has_shared_marks) as client:
        os.truncate(path := mount.path / "f", 2 * MIB + 1)
        pin_count = count_pins(mount)
        with kill_at("after grant"):
            assert client(f"address = map_fd(fd, {4 * MIB}); store(address)") == "stored"
        assert count_pins(mount) == pin_count + 1
        os.truncate(path, 4 * MIB)
        with kill_at("inside reply"):
            assert client(f"store(address + {3 * MIB})") == "stored"
        assert count_pins(mount) == pin_count + 2
        client(_MAP_OTHER_FILE)  # which keeps the second pin's mark, if that is shared
        with kill_at("before remove_record", "after unpin"):
            assert client(f"libc.munmap(long(address), long({4 * MIB}))") == 0
        assert count_pins(mount) == pin_count + 1
        assert path.stat().st_blocks * 512 <= 4 * PAGE
        with kill_at("after verify_proof", "after pin"):
            assert client("address = map_fd(fd, 2); store(address + 1)") == "stored"
        with kill_at("before require_linked_file"):
            assert client(f"libc.msync(long(address), long({PAGE}), 4)") == 0
        assert count_pins(mount) == pin_count + 2
        assert path.read_bytes() == b"\1\1".ljust(3 * MIB, b"\0") + b"\1".ljust(MIB, b"\0")


@needs_root
@pytest.mark.parametrize(
    "confinement",
    [
        "os.unshare(os.CLONE_NEWNET); os.chroot('.'); os.setuid(60001)",
        pytest.param("os.setuid(60001)", marks=pytest.mark.slow),
        pytest.param("os.unshare(os.CLONE_NEWUSER)", marks=pytest.mark.slow),
    ],
)
def test_confined_processes_follow_growth(mount, kill_at, confinement):
    with start_client(mount) as client:
        client(f"address = map_fd(fd, {8 * MIB}); {confinement}")
        mount.restart()
        os.truncate(mount.path / "f", 4 * MIB)
        with kill_at("after pin", "after grant"):
            child = f"os.fork() or (store(address + {3 * MIB} + index), os._exit(0))"
            client(f"pids = [{child} for index in range(4)]; 0")
            assert client("[os.waitpid(pid, 0)[1] for pid in pids]") == [0] * 4
        assert (mount.path / "f").read_bytes()[3 * MIB :][:5] == b"\1" * 4 + b"\0"
        assert client(f"libc.munmap(long(address), long({8 * MIB}))") == 0
        assert count_pins(mount) == 0


@needs_root
def test_confined_process_gets_sigbus_once_the_mount_is_dead(pool_path):
    with mount_pool(pool_path) as mount, start_client(mount) as client:
        client(f"address = map_fd(fd, {8 * MIB}); os.unshare(os.CLONE_NEWNET)")
        os.truncate(mount.path / "f", 4 * MIB)
        mount.kill()
        assert client(f"store(address + {3 * MIB})") == signal.SIGBUS


@pytest.mark.slow
def test_request_that_ends_every_daemon_fails_with_eio(mount, tmp_path):
    with start_client(mount) as client:
        for name in "fatal", "after pin":
            (tmp_path / name).touch()
        assert client("map_file('f')") == "EIO"
        (tmp_path / "after pin").unlink()
        assert count_pins(mount) == 0
        assert client("is_direct(map_file('f'))")


@pytest.mark.slow
@pytest.mark.parametrize("has_shared_marks", [False, True])
def test_kill_at_every_step(pool_path, mount_with_kill_points, has_shared_marks):
    statements = [
        f"address = map_fd(fd, {4 * PAGE}); store(address)",
        f"os.pwrite(fd, b'.', {2 * PAGE}); store(address + {PAGE})",
        f"os.ftruncate(fd, {PAGE + 1})",
        f"libc.munmap(long(address), long({4 * PAGE}))",
    ]
    with (
        mount_with_kill_points(pool_path) as mount,
        start_client(mount, has_shared_marks) as client,
    ):
        control, pin_count, path = mount.control, count_pins(mount), mount.path / "f"
        for step in itertools.count(1):
            control.countdown = step
            assert [client(statement) for statement in statements] == ["stored", "stored", None, 0]
            was_killed = control.countdown <= 0
            control.disarm()
            assert mount.find_processes()["direct_mappings"] == pin_count, step
            assert path.read_bytes() == b"\1".ljust(PAGE, b"\0") + b"\1", step
            assert path.stat().st_blocks * 512 <= 3 * PAGE, step
            if not was_killed:
                break
            os.truncate(path, 0)
            os.truncate(path, 1)
        assert control.kill_count > 20
