"""Many processes on one pool."""

import contextlib
import errno
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import fsspec
import pytest

import pmfs
import pmfs.fsspec
from pmfs.client.protocol import get_peer
from pmfs.fsspec.broker import messages, rendezvous
from tests.support.backends import connect_second_client, open_filesystem
from tests.support.fsck import assert_fsck_clean
from tests.support.library import (
    create_python_command,
    expect_errno,
    read_file,
    run_python,
    write_file,
)
from tests.support.mounts import create_environment, mount_pool
from tests.support.users import needs_root, run_as_user

OPEN_PROGRAM = "import os, sys, pmfs.fsspec; fs = pmfs.fsspec.PoolFileSystem(sys.argv[1])\n"


def mark_slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture
def pool_path(scratch_dir):
    path = scratch_dir / "pool"
    pmfs.Pool.create(path, "32M").close()
    yield path
    assert_fsck_clean(path)


def run_workers(pool_path, is_mounted, *arguments):
    command = [sys.executable, Path(__file__).with_name("workers.py"), pool_path, *arguments]
    with mount_pool(pool_path) if is_mounted else contextlib.nullcontext():
        result = subprocess.run(
            command, env=create_environment(), capture_output=True, text=True, timeout=100
        )
    assert result.returncode == 0, result.stderr


@contextlib.contextmanager
def start_pool_owner(pool_path, program=""):
    """Yields a process that has opened the pool and run `program`, and that keeps the pool open."""
    command = create_python_command(
        f"{OPEN_PROGRAM}{program}\nprint(flush=True); sys.stdin.read()", pool_path
    )
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("method", "is_mounted"),
    [("fork", False), ("fork", True), mark_slow("spawn", False), mark_slow("spawn", True)],
)
def test_workers_replace_files_atomically_and_keep_region_entries(pool_path, method, is_mounted):
    with pmfs.Pool.open(pool_path) as pool:
        pool.mkdir("shared")
        write_file(pool, "shared/file")
        pool.setxattr("shared/file", "user.pmfs.box", b"0,0,1,1")
    run_workers(pool_path, is_mounted, "run_tasks", method)
    with pmfs.Pool.open(pool_path) as pool:
        assert sorted(map(int, read_file(pool, "log").split())) == list(range(40))
        assert len(pool.listdir("out")) == len(pool.listdir("copies")) == 40
        assert pool.find((0, 0, 2, 2)) == ["shared/file"]


@pytest.mark.parametrize(
    ("program", "is_mounted"),
    [
        ("run_loader fork", False),
        mark_slow("run_loader fork", True),
        *(
            mark_slow(program, is_mounted)
            for program in (
                "run_loader spawn",
                "run_frames fork",
                "run_frames forkserver",
                "run_cluster",
            )
            for is_mounted in (False, True)
        ),
    ],
)
def test_programs_with_workers_leave_the_pool_clean(pool_path, program, is_mounted):
    run_workers(pool_path, is_mounted, *program.split())
    with pmfs.Pool.open(pool_path) as pool:
        assert pool.recovery is None and pool.listdir()


def test_open_files_of_every_kind_survive_the_handover_to_a_broker(pool_path):
    with pmfs.Pool.open(pool_path) as pool:
        write_file(pool, "replaced", b"oldest")
        pool.setxattr("replaced", "user.pmfs.box", b"0,0,1,1")
        pool.create_snapshot("first")
    with open_filesystem(pool_path, "alone") as fs, contextlib.ExitStack() as files:
        fs.pipe("replaced", b"older")
        old = fsspec.filesystem("pmfs", pool=pool_path, snapshot="first")
        oldest, older, second_reader = (
            files.enter_context(f.open("replaced")) for f in (old, fs, fs)
        )
        assert older.read(2) == b"ol"
        fs.pipe("replaced", b"old")
        staged = fs.open("replaced", "ab", autocommit=False)
        log, is_done, lines = files.enter_context(fs.open("log", "wb")), threading.Event(), []

        def write_lines():
            while not is_done.is_set():
                lines.append(b"%d\n" % len(lines))
                log.write(lines[-1])

        (writer := threading.Thread(target=write_lines)).start()
        try:
            program = OPEN_PROGRAM + "print(fs.cat('replaced'), fs.ls('/', detail=False))"
            assert run_python(program, pool_path) == "b'old' ['/log', '/replaced']\n"
        finally:
            is_done.set()
            writer.join()
        assert fs._claim.shared._access.send_request(
            "call", None, None, "find", [(0, 0, 2, 2)], {}
        ) == ["replaced"]
        staged.write(b" and new")
        staged.commit()
        assert (oldest.read(), older.read(), second_reader.read()) == (b"oldest", b"der", b"older")
        assert fs.cat("*") == {"/log": b"".join(lines), "/replaced": b"old and new"}
    with pmfs.Pool.open(pool_path) as pool:
        assert (pool.recovery, sorted(pool.listdir())) == (None, ["log", "replaced"])


@pytest.mark.slow
def test_the_first_process_can_be_stopped_and_killed(pool_path):
    with start_pool_owner(pool_path, "file = fs.open('staged', 'wb', autocommit=False)") as first:
        first.send_signal(signal.SIGSTOP)
        with pytest.raises(pmfs.PoolError, match=rf"\b{first.pid}\b.*stopped"):
            fsspec.filesystem("pmfs", pool=pool_path)
        first.send_signal(signal.SIGCONT)
        with open_filesystem(pool_path, "alone") as fs, fs.open("file", "wb") as file:
            first.send_signal(signal.SIGSTOP)
            file.write(b"one")
            assert fs.ls("/", detail=False) == ["/file"]
            assert len(fs._get_tree().listdir()) == 2
            first.kill(), first.wait()
            file.write(b"two")
            assert (fs.cat("*"), fs._get_tree().listdir()) == ({"/file": b"onetwo"}, ["file"])


def test_open_waits_for_an_exiting_worker(pool_path):
    """The socket of an exiting process closes first. Its pool is released only after the kernel has
    torn down its address space."""
    with pmfs.Pool.open(pool_path) as exiting_owner:
        (teardown := threading.Timer(0.7, exiting_owner.close)).start()
        with contextlib.closing(fsspec.filesystem("pmfs", pool=pool_path)) as fs:
            assert fs.ls("/") == []
        teardown.join()


def test_killed_broker_invalidates_open_files_but_not_the_file_system(pool_path):
    with open_filesystem(pool_path, "brokered") as fs, fs.open("file", "wb") as file:
        file.write(b"kept")
        with rendezvous.connect(str(pool_path)) as peer:
            broker_pid = get_peer(peer).pid
            assert broker_pid != os.getpid()
            os.kill(broker_pid, signal.SIGKILL)
            with contextlib.suppress(ConnectionError):
                peer.recv(1)
        with expect_errno(errno.ENOTCONN):
            file.write(b"lost")
        assert fs.cat("file") == b"kept"


def test_a_client_has_its_own_umask_and_may_be_read_only(pool_path):
    with open_filesystem(pool_path, "brokered") as fs:
        program = (
            OPEN_PROGRAM.replace("argv[1]", "argv[1], read_only=True") + "assert fs.exists('/')\n"
        )
        run_python(
            program + "os.umask(0o077)\n" + OPEN_PROGRAM + "fs.touch('d/private')", pool_path
        )
        assert [fs.info(name)["mode"] & 0o777 for name in ("d", "d/private")] == [0o700, 0o600]


def test_the_broker_imports_nothing_from_the_working_directory(pool_path, tmp_path, monkeypatch):
    for name in "pmfs", "pickle", "socket":
        (tmp_path / f"{name}.py").write_text(
            "raise SystemExit('imported from the working directory')"
        )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", ".")
    with open_filesystem(pool_path, "brokered") as fs:
        assert fs.ls("/") == []


def test_owner_keeps_the_pool_if_the_broker_cannot_start(pool_path, monkeypatch):
    command = [sys.executable, "-c", "raise SystemExit('injected failure')"]
    monkeypatch.setattr("pmfs.fsspec.broker.server.build_isolated_command", lambda _: command)
    with open_filesystem(pool_path, "alone") as fs, fs.open("file", "wb") as file:
        with pytest.raises(pmfs.PoolError, match="injected failure"):
            connect_second_client(pool_path)
        assert file.write(b"still open")


@needs_root
def test_another_user_is_not_served(pool_path):
    def open_as_other_user():
        with pytest.raises(pmfs.PoolError, check=lambda error: error.errno == errno.EBUSY):
            fsspec.filesystem("pmfs", pool=pool_path)

    pool_path.parent.chmod(0o755), pool_path.chmod(0o666)
    with start_pool_owner(pool_path):
        run_as_user(open_as_other_user)


def test_file_system_survives_mount_and_unmount_of_its_pool(pool_path):
    fs = fsspec.filesystem("pmfs", pool=pool_path)
    fs.close()
    with mount_pool(pool_path) as mount:
        fs.pipe("file", b"mounted")
        assert (mount.path / "file").read_bytes() == b"mounted"
        fs.open("dropped", "wb", autocommit=False)
        fs._claim.shared._access.close()  # as any change of the mount table does
        fs.transaction.files.clear()
        assert os.listdir(mount.path) == ["file"]
    with contextlib.closing(fs):
        assert fs.cat("file") == b"mounted"


@pytest.mark.parametrize("is_mounted", [False, True])
def test_either_replica_of_a_mirror_opens_the_same_pool(scratch_dir, is_mounted):
    first, second = scratch_dir / "first", scratch_dir / "second"
    pmfs.Pool.create(first, "4M", mirror=second).close()
    with open_filesystem(first, "mounted" if is_mounted else "alone") as fs:
        fs.pipe("file", b"one")
        run_python(OPEN_PROGRAM + "fs.pipe('file', fs.cat('file') + b' two')", second)
        assert fs.cat("file") == b"one two"
    assert_fsck_clean(second)


def test_copy_of_a_replica_does_not_connect_to_the_original(scratch_dir):
    first, copy = scratch_dir / "first", scratch_dir / "copy"
    pmfs.Pool.create(first, "4M", mirror=scratch_dir / "second").close()
    copy.write_bytes(first.read_bytes())
    with (
        open_filesystem(first, "alone"),
        pmfs.Pool.open(copy, degraded=True),
        expect_errno(errno.EBUSY),
    ):
        fsspec.filesystem("pmfs", pool=copy)


def kill_broker_at(request, pool_path, monkeypatch):
    """Kills the broker in place of sending it the next message that contains `request`."""
    send = messages.send

    def send_and_kill(peer, encoded):
        if request in encoded[0]:
            monkeypatch.setattr(messages, "send", send)
            os.kill(broker_pid, signal.SIGKILL)
        else:
            send(peer, encoded)

    with rendezvous.connect(str(pool_path)) as peer:
        broker_pid = get_peer(peer).pid
    assert broker_pid != os.getpid()
    monkeypatch.setattr(messages, "send", send_and_kill)


def test_close_succeeds_if_the_broker_dies_during_detach(pool_path, monkeypatch):
    with open_filesystem(pool_path, "brokered"):
        kill_broker_at(b"detach", pool_path, monkeypatch)


def test_a_killed_broker_leaves_no_hidden_staged_file(pool_path, monkeypatch):
    with open_filesystem(pool_path, "brokered") as fs:
        fs.pipe("source", b"data")
        kill_broker_at(b"clone", pool_path, monkeypatch)
        with expect_errno(errno.ENOTCONN):
            fs.cp_file("source", "directory/copy")
        fs.rmdir("directory")


@needs_root
def test_replacement_on_a_mount_requires_write_permission(pool_path):
    def replace_read_only_file():
        fs = fsspec.filesystem("pmfs", pool=pool_path)
        fs.pipe("file", b"old")
        (mount.path / "file").chmod(0o444)
        with expect_errno(errno.EACCES):
            fs.pipe("file", b"new")

    pool_path.parent.chmod(0o755)
    with mount_pool(pool_path, "-o", "allow_other") as mount:
        mount.path.chmod(0o777)
        run_as_user(replace_read_only_file)
        assert os.listdir(mount.path) == ["file"]
