"""The helpers, as the real mount(8), umount(8), fsck(8) and mkfs(8) run them."""

import errno
import json
import os

import pytest

from pmfs.check.checker import check_pool
from pmfs.fs.admin.mkfs import make_pool
from pmfs.mounts.closing import wait_while_closing

SLOW_CLOSE = """
import time
from pmfs.fs.volume import Volume
close = Volume.close
Volume.close = lambda self: (time.sleep(1), close(self))
"""
PRINT_OPTIONS = "findmnt --noheadings --output OPTIONS $DIR"


@pytest.fixture
def pool(system):
    make_pool(system.pool, 2 * 1024**2)
    return system.pool


def assert_closed(pool):
    report = check_pool(pool)
    assert (report.problems, report.needs_recovery) == ([], False)


def parse_options(text):
    return set(text.strip().split(","))


def test_an_fstab_line_works_from_mkfs_to_fsck(system):
    system.set_fstab(
        "defaults,_netdev,relatime,x-systemd.automount,comment=a,allow_other,noexec,"
        "lock=interval,segment_size=64K,workers=3,cache=page"
    )
    assert "4 MiB" in system.check_output("mkfs -t pmfs $POOL 4096")
    assert system.check_output("mount $DIR; echo kept > $DIR/file; mount -a") == ""

    status = json.loads(system.check_output("pmfs stat --json $DIR"))
    settings = [status[key] for key in ("lock", "segment_bytes", "workers", "cache")]
    assert settings == ["interval", 65536, 3, "page"]
    assert status["access_times"] == "relatime"
    for listing in ("findmnt -n -o SOURCE,FSTYPE $DIR", "df --output=source,fstype $DIR | sed 1d"):
        assert system.check_output(listing).split() == [str(system.pool), "fuse.pmfs"]
    options = parse_options(system.check_output(PRINT_OPTIONS))
    assert {"rw", "noexec", "allow_other"} <= options
    assert not {"nosuid", "nodev"} & options
    assert system.run("fsck -A -a").returncode == 8
    assert system.check_output("fsck -A -M -T -a") == ""

    assert "clean, 2 inodes" in system.check_output("umount $DIR; fsck -A -T -a -f")
    with system.pool.open("r+b") as file:
        file.write(bytes(64))
    assert system.run("fsck -n $DIR").returncode == 4
    assert system.run("fsck -y $DIR").returncode == 1


def test_umount_returns_once_the_pool_is_closed(system, pool):
    (system.programs / "patch.py").write_text(SLOW_CLOSE)
    # For root, umount(8) looks up the helper only if the mount has an x- option.
    system.check_output("mount -t fuse.pmfs -o x-pmfs $POOL $DIR; umount $DIR")
    assert_closed(pool)


def test_a_mount_waits_for_a_daemon_that_is_closing(system, pool):
    (system.programs / "patch.py").write_text(SLOW_CLOSE)
    system.set_fstab("defaults")
    output = system.check_output("mount $DIR; umount $DIR; mount -v $DIR")
    assert output.startswith("Mounted")  # no recovery summary precedes it
    assert "clean" in system.check_output("fusermount3 -u $DIR; pmfs fsck $POOL")


def test_umount_keeps_a_busy_mount_and_the_mounts_of_other_namespaces(system, pool):
    system.check_output("mount -t fuse.pmfs -o x-pmfs $POOL $DIR; echo kept > $DIR/file")
    busy = system.run("exec 3< $DIR/file; umount $DIR")
    assert (busy.returncode, "busy" in busy.stderr) == (32, True)
    assert system.check_output("unshare --mount umount $DIR; cat $DIR/file") == "kept\n"
    assert system.check_output("exec 3< $DIR/file; umount -l $DIR; cat <&3") == "kept\n"


def test_umount_clears_the_mount_of_a_dead_daemon(system, pool):
    system.set_fstab("x-pmfs")
    status = json.loads(system.check_output("mount $DIR; pmfs stat --json $DIR"))
    system.check_output(f"kill -9 {status['pid']}; umount $DIR; ! findmnt $DIR")


def test_a_remount_changes_only_what_the_kernel_enforces(system, pool):
    system.check_output("mount -t fuse.pmfs -o nosuid $POOL $DIR; mount -o remount,ro $DIR")
    assert {"ro", "nosuid"} <= parse_options(system.check_output(PRINT_OPTIONS))
    assert "Read-only" in system.run("touch $DIR/file").stderr
    system.check_output("mount -o remount,rw,lock=srl-tree $DIR; touch $DIR/file")
    result = system.run("mount -o remount,workers=0,allow_other,strictatime $DIR")
    assert (result.returncode, "workers, allow_other, strictatime" in result.stderr) == (
        32,
        True,
    )

    result = system.run("umount $DIR; mount -rt fuse.pmfs $POOL $DIR; mount -o remount,rw $DIR")
    assert (result.returncode, "ro to rw" in result.stderr) == (32, True)


def test_failed_or_skipped_mount_has_the_exit_status_of_mount(system, pool):
    cases = {
        "-o colour=red $POOL": (1, "'colour=red'"),
        "-o workers=many $POOL": (1, "workers="),
        "-o require_durable $POOL": (32, "tmpfs"),
        "$POOL.absent": (32, os.strerror(errno.ENOENT)),
        "-v -o nofail $POOL.absent": (0, f"{pool}.absent"),
        "-s -f -n -o colour=red $POOL": (0, ""),
    }
    for arguments, (status, keyword) in cases.items():
        result = system.run(f"mount -t fuse.pmfs {arguments} $DIR")
        assert (result.returncode, keyword in result.stdout + result.stderr) == (status, True), (
            result
        )
        assert result.stderr.count("\n") == bool(status)
        system.check_output("! findmnt $DIR")


def test_helpers_support_another_mount_namespace(system, pool):
    inner = "mount -N 1 -t fuse.pmfs $POOL $DIR; ! findmnt $DIR"
    assert "fuse.pmfs" in system.check_output(f"unshare --mount sh -ec '{inner}'; findmnt $DIR")
    system.check_output("unshare --mount umount -N 1 $DIR; ! findmnt $DIR")
    wait_while_closing(str(pool))  # without an x- option, umount runs no helper that would wait
    assert_closed(pool)


def test_an_ordinary_user_mounts_with_and_without_fstab(system, pool):
    pool.unlink()
    system.set_fstab("noauto,user")
    uid = system.grant_access_to_nobody()
    system.check_output(
        "mkfs.pmfs -q $POOL 2M; pmfs mount $POOL $DIR; echo mine > $DIR/file", uid=uid
    )
    assert {f"user_id={uid}", "nosuid", "nodev"} <= parse_options(
        system.check_output(PRINT_OPTIONS)
    )
    script = "pmfs umount $DIR; mount $DIR; cat $DIR/file; umount $DIR; ! findmnt $DIR"
    assert system.check_output(script, uid=uid) == "mine\n"
    assert_closed(pool)


@pytest.mark.slow
def test_no_restart_starts_no_supervisor(system, pool):
    system.set_fstab("no_restart")
    status = json.loads(system.check_output("mount $DIR; pmfs stat --json $DIR"))
    assert status["supervisor_pid"] is None
    assert system.run(f"kill -9 {status['pid']}; stat -f $DIR").returncode == 1
    system.check_output("pmfs umount $DIR; mount -t fuse.pmfs $POOL $DIR")
    assert system.run("mount -t fuse.pmfs -o remount,no_restart $POOL $DIR").returncode == 32
