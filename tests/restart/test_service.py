"""A request on the daemon's socket completes, and takes effect once, if the daemon restarts."""

import contextlib
import errno
import os

import pytest

import pmfs
from pmfs.cli.watch import add_rates
from pmfs.client.control import ControlClient
from pmfs.client.pool import PoolClient
from pmfs.fs.admin.mkfs import make_pool
from pmfs.fs.volume import Volume
from pmfs.fuse.access_probes import AccessProbes
from pmfs.mounts.table import find_mount_at
from tests.restart.fatal_calls import iterate_kill_steps, mount_with_fatal_calls
from tests.support.library import expect_errno
from tests.support.mounts import is_mounted, mount_pool, run_pmfs

MIB = 1 << 20
UNIT_BOX = (0, 0, 1, 1)
SNAPSHOTS = "pmfs.fs.snapshots.snapshots.Snapshots"


def open_client(mount):
    return contextlib.closing(PoolClient(str(mount.path)))


def create_index(mount):
    (mount.path / "file").touch()
    return pmfs.spatial_index(mount.path, "index", 2)


def list_offsets(index):
    return sorted(hit.offset for hit in index.query(UNIT_BOX))


def test_snapshots_are_created_and_deleted_once(pool_path):
    targets = f"{SNAPSHOTS}.create", f"{SNAPSHOTS}.delete"
    with mount_with_fatal_calls(pool_path, *targets) as mount, open_client(mount) as client:
        for position in "before", "after":
            with mount.die_at(f"{position} create"):
                client.create_snapshot("daily")
            with expect_errno(errno.EEXIST):
                client.create_snapshot("daily")
            assert (mount.path / ".snapshots/daily").is_dir()
            with mount.die_at(f"{position} delete"):
                client.delete_snapshot("daily")
            assert not os.access(mount.path / ".snapshots/daily", os.F_OK)
            assert client.snapshots() == []


def test_creation_that_is_undone_is_repeated(pool_path):
    patch = """
import errno, os
from pmfs.fs.snapshots.preserver import Preserver
from pmfs.fuse.eviction import Evictor
from pmfs.fuse.write_back import WriteBack
async def sync_nothing(self, inos): pass
def fail_to_preserve(self, handle): raise OSError(errno.EMLINK, "injected")
Evictor.list_cached_files = lambda self: [2]
WriteBack.sync_files, Preserver.preserve_file = sync_nothing, fail_to_preserve
"""
    with mount_with_fatal_calls(pool_path, f"{SNAPSHOTS}.delete", patch=patch) as mount:
        (mount.path / "file").touch()
        assert (mount.path / "file").stat().st_ino == 2
        with open_client(mount) as client:
            with mount.die_at("after delete"), expect_errno(errno.EMLINK):
                client.create_snapshot("daily")
            assert client.snapshots() == []


def test_growth_and_scrub_complete(scratch_dir):
    make_pool(pool := scratch_dir / "pool", 16 * MIB, data_checksums=True)
    targets = (
        "pmfs.service.pool_requests.grow_volume",
        "pmfs.service.scrub_requests.ScrubRequests._handle_report",
    )
    with mount_with_fatal_calls(pool, *targets) as mount, open_client(mount) as client:
        (mount.path / "file").write_bytes(b"x" * MIB)
        with mount.die_at("after grow_volume"):
            assert client.grow(32 * MIB) == 16 * MIB
        assert mount.get_status()["size_bytes"] == 32 * MIB
        with mount.die_at("before _handle_report"):
            findings = client.scrub(lambda done, total: 1 << 60)
        assert findings.checked_bytes >= MIB


def test_region_requests_take_effect_once(pool_path):
    targets = (
        *(f"pmfs.engine.rtree.RTree.{name}" for name in ("insert", "delete", "free_pages")),
        "pmfs.fuse.access_probes.AccessProbes.find_entry",
        "pmfs.service.region_requests.RegionRequests._handle_more",
    )
    with mount_with_fatal_calls(pool_path, *targets) as mount:
        index, offsets = create_index(mount), [0, *range(11_500)]  # more hits than fit one reply
        with mount.die_at("after insert"):
            index.insert_many([UNIT_BOX] * len(offsets), "file", offsets)
        with mount.die_at("after delete"):
            assert index.delete(UNIT_BOX, "file")
        for step in "before find_entry", "before _handle_more":
            with mount.die_at(step):
                assert list_offsets(index) == offsets[1:]
        with mount.die_at("before free_pages"):
            index.drop()
        with expect_errno(errno.ENOENT):
            index.drop()


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_entries_change_once_at_each_step(pool_path, mount_with_kill_points):
    with mount_with_kill_points(pool_path, seconds=600) as mount:
        index = create_index(mount)
        index.insert_many([UNIT_BOX] * 3, "file", 0)  # equal to those that come and go
        for kill in iterate_kill_steps(mount):
            with kill:
                index.insert_many([UNIT_BOX] * 2, "file", 0)
                deleted_count = index.delete_many([UNIT_BOX] * 3, "file", [0, 1, 0])
            assert (deleted_count, list_offsets(index)) == (2, [0, 0, 0])


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_snapshots_change_once_at_each_step(pool_path, mount_with_kill_points):
    with mount_with_kill_points(pool_path, seconds=600) as mount, open_client(mount) as client:
        client.create_snapshot("old")
        for kill in iterate_kill_steps(mount):
            (mount.path / ".snapshots/old").stat()
            with kill:
                client.delete_snapshot("old")
                client.create_snapshot("old")
            assert [name for name, _, _ in client.snapshots()] == ["old"]
            ino = (mount.path / ".snapshots/old").stat().st_ino
            assert [entry.inode() for entry in os.scandir(mount.path / ".snapshots")] == [ino]


@pytest.mark.slow
def test_request_that_keeps_killing_the_daemon_fails(pool_path):
    with mount_with_fatal_calls(pool_path, f"{SNAPSHOTS}.create") as mount:
        with (
            mount.die_at("before create always"),
            open_client(mount) as client,
            expect_errno(errno.EIO),
        ):
            client.create_snapshot("daily")
        assert mount.get_status()["snapshots"] == 0


def test_expired_outcome_is_an_error_and_not_a_repetition(pool_path):
    patch = "from pmfs.service import outcomes\noutcomes.KEPT_RESTART_COUNT = 0\n"
    with (
        mount_with_fatal_calls(pool_path, f"{SNAPSHOTS}.create", patch=patch) as mount,
        open_client(mount) as client,
    ):
        mount.restart()
        client.create_snapshot("first")  # the dead daemon has not received it
        with mount.die_at("after create"), expect_errno(errno.EIO):
            client.create_snapshot("second")


def test_control_requests_complete(pool_path):
    with mount_pool(pool_path) as mount, ControlClient(find_mount_at(str(mount.path))) as client:
        (mount.path / "file").write_bytes(b"data")
        before = client.send_request("stat")
        mount.restart()
        now = client.send_request("stat")
        assert (now["pid"], add_rates(before, now, 1)["per_second"]["writes"]) == (mount.pid, 0)
        mount.kill()
        with expect_errno(errno.ENOTCONN):
            client.send_request("stat")


@pytest.mark.parametrize("waits_for_close", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_umount_closes_the_pool_if_the_daemon_dies(pool_path, waits_for_close):
    with mount_pool(pool_path) as mount:
        patch = f"""
import os, select
from tests.support.missing_calls import install_missing_calls
from pmfs.mounts import fusermount
install_missing_calls()
def kill_and_unmount(mount_point, unmount=fusermount.unmount):
    supervisor_fd = os.pidfd_open({mount.supervisor_pid})
    os.kill({mount.pid}, 9)
    unmount(mount_point)
    select.select([supervisor_fd], [], [], 20 * {waits_for_close})
fusermount.unmount = kill_and_unmount
"""
        result = run_pmfs("umount", mount.path, patch=patch)
        assert (result.returncode, result.stderr, is_mounted(mount.path)) == (0, "", False)
        with Volume.open(pool_path, read_only=True) as volume:
            assert volume.recovery is None


def test_probe_nodes_of_a_dead_daemon_are_not_reused():
    def create_first_node():
        with (probes := AccessProbes()).create_directory(1, 0) as directory:
            return probes.find_entry(1, directory.name).st_ino

    assert create_first_node() < create_first_node()
