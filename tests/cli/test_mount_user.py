"""`pmfs mount --user` and `daemon_user=`: root mounts, and the daemon runs as another user."""

import json
import os
import shlex
import sys

import pytest

from pmfs.daemon.user import DaemonUser, resolve_user
from pmfs.fs.admin.mkfs import make_pool
from tests.support.fsck import assert_fsck_clean
from tests.support.launcher import parse_routes
from tests.support.mounts import assert_command_fails, create_older_linux_patch
from tests.support.polling import wait_until
from tests.support.users import EXTRA_GROUP, GROUP, OTHER_USER, USER, WITHOUT_MOUNT_CAPABILITY

AS_USER = f"setpriv --reuid {USER} --regid {GROUP} --clear-groups"
AS_OTHER_USER = f"setpriv --reuid {OTHER_USER} --regid {OTHER_USER} --clear-groups"
MOUNT = "pmfs mount $POOL $DIR --user service"
WRITE_FILE = """
import os, sys
fd = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
os.ftruncate(fd, 4096)
for offset in range(100):
    os.pwrite(fd, b"x", offset)
"""
STORE_AND_SNAPSHOT = """
import mmap, os, subprocess, sys
mapping = mmap.mmap(os.open(sys.argv[1] + "/private", os.O_RDWR), 0)
mapping[:3] = b"new"
subprocess.run(["pmfs", "snapshot", "create", sys.argv[1], "first"], check=True)
"""
NOTIFY_AND_STOP = """
import os, signal, socket, subprocess, sys
manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
manager.bind("/run/notify")
os.chmod("/run/notify", 0o600)
manager.settimeout(20)
environment = os.environ | {"NOTIFY_SOCKET": "/run/notify"}
service = subprocess.Popen(sys.argv[1:], env=environment, start_new_session=True)
assert manager.recv(100) == b"READY=1"
os.killpg(service.pid, signal.SIGTERM)
sys.exit(service.wait())
"""
RUN_WITH_TERMINAL = """
import os, pty, signal, subprocess, sys
*mount_command, _, script = sys.argv[1:]
pid, terminal_fd = pty.fork()
if not pid:
    os.execvp(mount_command[0], mount_command)
os.read(terminal_fd, 1)
status = subprocess.call(script, shell=True)
os.kill(pid, signal.SIGTERM)
os.waitpid(pid, 0)
sys.exit(status)
"""


@pytest.fixture
def system(system):
    """Has the account `service`, which owns the pool and cannot open /dev/fuse."""
    system.grant_access_to_nobody()
    system.check_output("chmod 600 /dev/fuse")
    system.home.chmod(0o755)
    make_pool(system.pool, 16 * 1024**2)
    os.chown(system.pool, USER, GROUP)
    (system.home / "passwd").write_text(f"root:x:0:0::/:\nservice:x:{USER}:{GROUP}::/absent:\n")
    (system.home / "group").write_text(f"root:x:0:\nextra:x:{EXTRA_GROUP}:service\n")
    system.check_output("for name in passwd group; do mount --bind $HOME/$name /etc/$name; done")
    return system


def build_python_command(source):
    return shlex.join([sys.executable, "-S", "-c", source])


def patch_private_interpreter(system):
    """Sets the commands' `sys.executable` to a path that only root can reach, and returns it."""
    (system.home / "private").mkdir(0o700)
    interpreter = system.home / "private/python"
    (system.programs / "patch.py").write_text(f"import sys; sys.executable = {str(interpreter)!r}")
    return interpreter


def read_status(system):
    return json.loads(system.check_output("pmfs stat --json $DIR"))


def read_mount_options(system):
    return set(system.check_output("findmnt -n -o OPTIONS --mountpoint $DIR").strip().split(","))


def is_mounted(system):
    return str(system.directory) in system.check_output("cat /proc/self/mountinfo")


def count_pmfs_processes(system):
    command_lines = system.check_output("cat /proc/[0-9]*/cmdline 2> /dev/null || true")
    return command_lines.count("/sbin/pmfs")


def assert_unprivileged(system, pid):
    lines = system.check_output(f"cat /proc/{pid}/task/*/status").splitlines()
    expected = {"Uid:": [USER] * 4, "Gid:": [GROUP] * 4, "Groups:": [GROUP, EXTRA_GROUP]}
    expected |= {f"Cap{name}:": [0] for name in ("Inh", "Prm", "Eff", "Amb")}
    actual = {(key, *map(int, rest)) for key, *rest in map(str.split, lines) if key in expected}
    assert actual == {(key, *values) for key, values in expected.items()}


def test_the_user_gets_the_fast_path_from_an_unprivileged_daemon(system):
    inherit = "setpriv --securebits +no_setuid_fixup --inh-caps +chown --ambient-caps +chown"
    options = "daemon_user=service,allow_other"
    system.check_output(f"SECRET=1 {inherit} mount.fuse.pmfs $POOL $DIR -o {options}")
    assert {f"user_id={USER}", "nosuid", "nodev"} <= read_mount_options(system)
    result = system.run(
        f"chown service $DIR; PMFS_RUN_NO_WARM_UP=1 {AS_USER} pmfs run --stats -- "
        f"{build_python_command(WRITE_FILE)} $DIR/file"
    )
    assert parse_routes(result.stderr)["served"] == 100
    script = "pmfs commit $DIR --rename file renamed > /dev/null; head -c 100 $DIR/renamed"
    assert system.check_output(script) == "x" * 100  # the commit needs a notifier

    pid = read_status(system)["pid"]
    helper_pids = system.check_output(f"cat /proc/{pid}/task/*/children").split()
    assert helper_pids
    assert_unprivileged(system, pid)
    for helper_pid in helper_pids:
        assert_unprivileged(system, helper_pid)
        assert "SECRET" not in system.check_output(f"cat /proc/{helper_pid}/environ")
    assert system.run(f"{AS_USER} cat /proc/{pid}/environ").returncode == 1


@pytest.mark.parametrize("minor", [99, pytest.param(41, marks=pytest.mark.slow)])
def test_sigterm_unmounts_a_service_without_fusermount(system, minor):
    (system.programs / "patch.py").write_text(create_older_linux_patch(minor))
    command = f"{build_python_command(NOTIFY_AND_STOP)} {MOUNT} --foreground"
    result = system.run(f'mount --bind /dev/null "$(command -v fusermount3)"; {command}')
    assert (result.returncode, is_mounted(system)) == (0, False), result.stderr
    wait_until(lambda: count_pmfs_processes(system) == 0)
    assert_fsck_clean(system.pool)


def test_a_pool_that_the_user_cannot_open_is_not_mounted(system):
    os.chown(system.pool, 0, 0)
    contents = system.pool.read_bytes()
    assert_command_fails(system.run(MOUNT), "service")
    assert (is_mounted(system), system.pool.read_bytes() == contents) == (False, True)


def test_a_user_is_a_name_or_a_uid():
    assert resolve_user("0") == resolve_user("root")
    assert resolve_user(str(USER)) == DaemonUser(str(USER), USER, USER, (USER,))
    for name in ("", "no such user", "-1", str(2**32 - 1), "\N{SUPERSCRIPT TWO}"):
        with pytest.raises(ValueError, match="user"):
            resolve_user(name)


@pytest.mark.slow
def test_an_unusable_user_is_rejected_before_the_mount(system):
    assert_command_fails(system.run("pmfs mount $POOL $DIR --user absent"), "absent", status=2)
    assert_command_fails(system.run(f"pmfs mount $POOL $DIR --user {EXTRA_GROUP}"), "extra", 2)
    assert_command_fails(system.run(f"{AS_OTHER_USER} {MOUNT}"), "root")
    result = system.run("mount -t fuse.pmfs -o daemon_user= $POOL $DIR")
    assert_command_fails(result, "user")
    (system.programs / "patch.py").write_text(WITHOUT_MOUNT_CAPABILITY)
    assert_command_fails(system.run(MOUNT), "CAP_SYS_ADMIN")
    (interpreter := patch_private_interpreter(system)).touch(0o755)
    assert_command_fails(system.run(MOUNT), str(interpreter))
    assert not is_mounted(system)


@pytest.mark.slow
def test_no_option_or_remount_enables_setuid_files_or_devices(system):
    system.set_fstab(f"daemon_user={USER},allow_other,suid,dev")
    for command in "mount", "mount -o remount,ro", "mount -t fuse.pmfs -o remount,rw $POOL":
        system.check_output(f"{command} $DIR")
        assert {f"user_id={USER}", "nosuid", "nodev"} <= read_mount_options(system)
    result = system.run("mount -t fuse.pmfs -o remount,daemon_user=root $POOL $DIR")
    assert_command_fails(result, "daemon_user", status=32)
    system.check_output("umount.fuse.pmfs $DIR")
    assert_fsck_clean(system.pool)


@pytest.mark.slow
@pytest.mark.parametrize("options", ["defaults", "allow_other"])
def test_only_root_and_the_user_control_the_mount(system, options):
    for prefix in "", AS_USER:
        system.check_output(f"{MOUNT} -o {options}")
        for command in "stat", "umount":
            assert_command_fails(system.run(f"{AS_OTHER_USER} pmfs {command} $DIR"), "control")
        findings = json.loads(system.run(f"{prefix} pmfs doctor --json $POOL").stdout)
        assert findings["mount"]["status"] != "fault"
        status = json.loads(system.check_output(f"{prefix} pmfs stat --json $DIR"))
        assert "Mounted" in system.check_output(f"cat {status['log']}")
        assert (system.run("ls $DIR").returncode == 0) == (options == "allow_other")
        for command in "snapshot list $DIR", "grow $POOL --size 16M", "scrub $DIR":
            if options != "allow_other" and not prefix:
                assert "allow_other" in system.run(f"pmfs {command}").stderr
        assert system.check_output(f"{prefix} pmfs umount $DIR") == ""
        assert not is_mounted(system)
        assert_fsck_clean(system.pool)
    wait_until(lambda: count_pmfs_processes(system) == 0)


@pytest.mark.slow
def test_root_clears_a_dead_mount_that_does_not_admit_it(system):
    system.check_output(mount := f"{MOUNT} --no-restart")
    for command, expected_word in (mount, "Mounted"), ("pmfs umount $DIR", "Cleared"):
        system.check_output(f"kill -9 {read_status(system)['pid']}")
        wait_until(lambda: system.run(f"{AS_USER} stat -f $DIR").returncode)
        assert expected_word in system.check_output(command)
    assert not is_mounted(system)


@pytest.mark.slow
def test_restarts_keep_the_user_and_root_still_unmounts(system):
    system.check_output(f"{MOUNT} -o allow_other; echo kept > $DIR/file")
    restart = "pmfs restart $DIR"
    assert_command_fails(system.run(f"{AS_OTHER_USER} {restart}"), "control")
    for count, command in enumerate([restart, f"{AS_USER} {restart}", "kill -9 {pid}"], start=1):
        system.check_output(command.format_map(read_status(system)))
        status = read_status(system)
        assert (status["restart_count"], system.check_output("cat $DIR/file")) == (count, "kept\n")
        for pid in status["pid"], status["supervisor_pid"]:
            assert_unprivileged(system, pid)
            assert system.run(f"{AS_USER} cat /proc/{pid}/environ").returncode == 1
    system.check_output(
        f'mount --bind /dev/null "$(command -v fusermount3)"; kill {status["supervisor_pid"]}'
    )
    wait_until(lambda: count_pmfs_processes(system) == 0)
    assert not is_mounted(system)
    assert_fsck_clean(system.pool)


@pytest.mark.slow
def test_the_user_cannot_restart_a_mount_that_has_the_terminal_of_root(system):
    command = f"{build_python_command(RUN_WITH_TERMINAL)} {MOUNT} --foreground"
    result = system.run(f"{command} -- '{AS_USER} pmfs restart $DIR'")
    assert_command_fails(result, "terminal")


@pytest.mark.slow
def test_administration_covers_the_files_of_other_users(system):
    patch_private_interpreter(system).symlink_to(sys.executable)  # which the sync helper needs
    system.check_output(
        f"{MOUNT} -o allow_other; echo old > $DIR/private; chmod 600 $DIR/private;"
        f"chown {OTHER_USER} $DIR/private; {build_python_command(STORE_AND_SNAPSHOT)} $DIR;"
        f"pmfs commit $DIR --rename private renamed; pmfs scrub $DIR 2>&1;"
        f"pmfs grow $DIR --size 20M; {AS_USER} pmfs grow $DIR --size 24M"
    )
    assert system.check_output("cat $DIR/.snapshots/first/private") == "new\n"
    assert system.check_output(f"{AS_OTHER_USER} cat $DIR/renamed") == "new\n"
    assert system.run(f"{AS_USER} cat $DIR/renamed").returncode == 1
    assert read_status(system)["size_bytes"] == 24 * 1024**2
    system.check_output("pmfs umount $DIR")
    assert_fsck_clean(system.pool)


@pytest.mark.slow
def test_a_mirror_needs_the_user_to_open_both_replicas(system):
    system.check_output("pmfs mirror attach $POOL $HOME/second 2>&1; chown root $HOME/second")
    assert_command_fails(system.run(MOUNT), "second")
    system.check_output(f"chown service $HOME/second; {MOUNT}")
    assert read_status(system)["mirror"]["state"] == "whole"
