"""The recipe of docs/network.md. The guest is its own client, through its loopback device.

A restart is slow under emulation, so all the tests look at what one kill has left: that of the
daemon, or that of the whole service.
"""

import contextlib
import errno
import fcntl
import os
import struct
import threading
from pathlib import Path

import pytest

from tests.support.library import PAGE, expect_errno
from tests.support.mounts import run_pmfs
from tests.vm.guest import system
from tests.vm.guest.system import DATA, run_command

VERSIONS = ("3", "4.2")
KILLS = {
    "daemon": lambda: system.kill_and_await_replacement("pid"),
    "service": system.kill_and_await_restart,
}
ENOUGH_BLOCKS = 16


def create_block(number):
    return struct.pack("Q", number) * (PAGE // 8)


class Client:
    """An NFS mount, and a directory that is `remote` through it and `local` on the server."""

    def __init__(self, resources, version, kill_scope):
        self._resources, self.version, self.kill_scope = resources, version, kill_scope
        self._name = name = f"{kill_scope}-v{version}"
        self._top = Path("/mnt", name)
        self.local, self.remote = DATA / name, self._top / name
        self._top.mkdir()
        self.local.mkdir()
        self.local.chmod(0o777)
        run_command(
            "mount", "-t", "nfs", "-o", f"vers={version},actimeo=0", f"127.0.0.1:{DATA}", self._top
        )
        resources.callback(run_command, "umount", "--lazy", self._top)
        (self.remote / "a/b").mkdir(parents=True)
        (self.remote / "a/b/file").write_bytes(b"old")

    def open_files(self):
        remote, snapshot = self.remote, self._top / ".snapshots" / self.kill_scope / self._name
        self.directories = [self._open(top / "a/b", os.O_RDONLY) for top in (remote, snapshot)]
        self.frozen = self._open(snapshot / "a/b/file", os.O_RDONLY | os.O_DIRECT)
        self.file = self._open(remote / "a/b/file")
        fcntl.lockf(self.file, fcntl.LOCK_EX)
        os.pwrite(self.file, b"new", 0)
        self.removed = self._open(remote / "removed")
        os.pwrite(self.removed, b"nameless", 0)
        (remote / "removed").unlink()
        self.replaced = self._open(remote / "replaced")
        (self.local / "replaced").unlink()
        self.buffered = self._open(remote / "buffered", os.O_WRONLY | os.O_CREAT)
        os.write(self.buffered, b"still in the client")

    @contextlib.contextmanager
    def keep_writing(self):
        """Appends numbered blocks before, during and after the `with` block."""
        fd, done = self._open(self.remote / "blocks"), threading.Event()
        self.returned, self.errors = 0, set()

        def write():
            while not done.wait(0.05):
                try:
                    size = os.pwrite(fd, create_block(self.returned), self.returned * PAGE)
                    self.returned += size // PAGE
                except OSError as error:
                    self.errors.add(error.errno)

        (writer := threading.Thread(target=write)).start()
        try:
            system.wait_until(lambda: self.returned > ENOUGH_BLOCKS)
            yield
            count = self.returned
            system.wait_until(lambda: self.returned > count + ENOUGH_BLOCKS)
        finally:
            done.set()
            writer.join()

    def _open(self, path, flags=os.O_RDWR | os.O_CREAT | os.O_DIRECT):
        fd = os.open(path, flags)
        self._resources.callback(_close, fd)
        return fd


def _close(fd):
    with contextlib.suppress(OSError):  # it may be stale
        os.close(fd)


@pytest.fixture(scope="module")
def server():
    for path, text in system.read_documented_files("network.md").items():
        system.write_config(path, text.replace("192.0.2.0/24", "127.0.0.1"))
    system.write_config("/etc/exports", "")
    for verb in ("reenable", "restart"):
        run_command("systemctl", verb, "nfs-server")


@pytest.fixture(scope="module", params=KILLS)
def after_kill(server, request):
    with contextlib.ExitStack() as resources:
        clients = {version: Client(resources, version, request.param) for version in VERSIONS}
        assert run_pmfs("snapshot", "create", DATA, request.param).returncode == 0
        os.chmod(f"{DATA}/.snapshots", 0o755)  # the export squashes root
        with contextlib.ExitStack() as writers:
            for client in clients.values():
                client.open_files()
            for client in clients.values():
                writers.enter_context(client.keep_writing())
            KILLS[request.param]()
        yield clients


@pytest.fixture(params=VERSIONS, ids="v{}".format)
def client(after_kill, request):
    return after_kill[request.param]


def test_an_open_file_survives(client):
    os.pwrite(client.file, b"er", 3)
    assert os.pread(client.file, 99, 0) == (client.local / "a/b/file").read_bytes() == b"newer"


def test_an_unlinked_file_and_a_snapshot_file_survive(client):
    assert [os.pread(fd, 99, 0) for fd in (client.removed, client.frozen)] == [b"nameless", b"old"]


def test_open_directories_survive(client):
    assert [os.listdir(fd) for fd in client.directories] == [["file"], ["file"]]
    assert "generation should be zero" not in run_command("dmesg")


def test_what_the_client_had_buffered_arrives(client):
    os.fsync(client.buffered)
    assert (client.local / "buffered").read_bytes() == b"still in the client"


def test_a_writer_loses_nothing_that_returned(client):
    # EIO comes from the calls that met a dead mount.
    assert client.errors <= ({errno.EIO} if client.kill_scope == "service" else set())
    contents = (client.local / "blocks").read_bytes()
    is_complete = contents.startswith(b"".join(map(create_block, range(client.returned))))
    assert is_complete


def test_a_descriptor_never_reaches_the_file_that_replaced_its_own(client):
    (client.local / "replaced").write_bytes(b"another file")
    if (client.kill_scope, client.version) == ("daemon", "4.2"):
        # The server has kept the file open.
        assert os.fstat(client.replaced).st_size == 0
    else:
        with expect_errno(errno.ESTALE):
            os.fstat(client.replaced)
