"""Tests a snapshot backup of PostgreSQL under load. The servers listen only on a Unix socket."""

import contextlib
import os
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from pmfs.fs.admin.mkfs import make_pool
from tests.support.fsck import assert_fsck_clean
from tests.support.mounts import mount_pool, run_pmfs

BIN_DIRECTORY = max(Path("/usr/lib/postgresql").glob("*/bin/pgbench"), default=Path("/none")).parent
# PostgreSQL refuses to run as root.
RUN_AS_OPTIONS = {"user": 65534, "group": 65534, "extra_groups": []} if os.getuid() == 0 else {}
BALANCE_COLUMNS = {
    "accounts": "abalance",
    "branches": "bbalance",
    "tellers": "tbalance",
    "history": "delta",
}

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (BIN_DIRECTORY / "pgbench").exists(), reason="PostgreSQL is not installed"
    ),
]


class Cluster:
    def __init__(self, data_directory, socket_directory):
        self._data_directory, self._socket_directory = data_directory, socket_directory
        self._environment = {"PGHOST": socket_directory, "PGUSER": "test", "PGDATABASE": "postgres"}

    def start_program(self, program, *arguments, **options):
        options = {"env": self._environment, "cwd": "/", "text": True, **RUN_AS_OPTIONS, **options}
        return subprocess.Popen([BIN_DIRECTORY / program, *arguments], **options)

    def run(self, *command, expected_statuses=(0,)):
        with self.start_program(
            *command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        ) as process:
            output = process.communicate()[0]
        assert process.returncode in expected_statuses, output
        return output

    def query_integer(self, query):
        return int(self.run("psql", "-XAtc", query))

    def wait_for_transactions(self, min_count):
        deadline = time.monotonic() + 60
        while (count := self.query_integer("SELECT count(*) FROM pgbench_history")) < min_count:
            assert time.monotonic() < deadline
        return count

    @contextlib.contextmanager
    def run_server(self):
        settings = ["listen_addresses=", "shared_buffers=4MB", "max_wal_size=32MB"]
        options = [
            "-D",
            self._data_directory,
            "-k",
            self._socket_directory,
            *(f"--{setting}" for setting in settings),
        ]
        with self.start_program("postgres", *options) as server:
            try:
                while "accepting" not in self.run("pg_isready", expected_statuses=(0, 1, 2)):
                    assert server.poll() is None
                yield
            finally:
                server.send_signal(signal.SIGINT)


@pytest.mark.timeout(600)
def test_a_restored_snapshot_has_every_committed_transaction(scratch_dir, capfd):
    make_pool(pool := scratch_dir / "pool", 512 << 20)
    scratch_dir.chmod(0o755)
    mount_options = ["-o", "allow_other"] if RUN_AS_OPTIONS else []
    with (
        mount_pool(pool, *mount_options, seconds=600) as mount,
        tempfile.TemporaryDirectory(prefix="pmfs-sockets-") as socket_directory,
    ):
        (data_directory := mount.path / "data").mkdir(0o700)
        for directory in (data_directory, socket_directory) if RUN_AS_OPTIONS else ():
            os.chown(directory, RUN_AS_OPTIONS["user"], RUN_AS_OPTIONS["group"])
        live = Cluster(data_directory, socket_directory)
        live.run(
            "initdb", "--data-checksums", "--no-sync", "-U", "test", "-A", "trust", data_directory
        )
        with live.run_server():
            live.run("pgbench", "--initialize", "--quiet")
            with live.start_program("pgbench", "--no-vacuum", "--client=4", "--time=500") as load:
                try:
                    count_before = live.wait_for_transactions(500)
                    assert run_pmfs("snapshot", "create", mount.path, "backup").returncode == 0
                    count_after = live.wait_for_transactions(0)
                    live.run("psql", "-Xc", "CHECKPOINT")
                    source = f"{mount.path}/.snapshots/backup/data/"
                    subprocess.run(["rsync", "-a", source, scratch_dir / "restored"], check=True)
                    live.wait_for_transactions(count_after + 500)
                finally:
                    load.terminate()

        (scratch_dir / "restored/postmaster.pid").unlink()
        restored = Cluster(scratch_dir / "restored", socket_directory)
        with restored.run_server():
            # Each client may have had a commit written that it had not yet made visible.
            assert count_before <= restored.wait_for_transactions(0) <= count_after + 4
            sums = (
                f"SELECT sum({column}) FROM pgbench_{name}"
                for name, column in BALANCE_COLUMNS.items()
            )
            assert len(set(map(restored.query_integer, sums))) == 1
            restored.run("pg_amcheck", "--install-missing", "--heapallindexed")
        restored.run("pg_checksums", "--check", scratch_dir / "restored")
    assert "automatic recovery in progress" in capfd.readouterr().err
    assert_fsck_clean(pool)
