"""A client that drops privileges keeps no mapping or descriptor of the pool."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pmfs
from pmfs.run.environment import build_preload_environment
from tests.support.launcher import launch_client
from tests.support.mounts import mount_pool, run_pmfs
from tests.support.polling import wait_until
from tests.support.users import needs_root

pytestmark = needs_root

# After one of DENYING_METHODS the process cannot open the pool. After OTHER_METHODS it can.
DENYING_METHODS = [
    *("setuid", "seteuid", "setreuid", "setresuid", "setfsuid", "raw_setresuid"),
    *("chroot", "raw_chroot", "landlock", "dlsym_setuid", "dlsym_syscall"),
]
OTHER_METHODS = ["setgid", "setgroups", "initgroups", "pivot_root", "unshare", "setns", "capset"]


@pytest.fixture
def count_grants(scenarios, mount_directory):
    """A function that runs a scenario and returns its counts of mappings and descriptors of shared
    memory: before the privilege drop, after it, and after further calls."""

    def run_scenario(scenario, method):
        result = subprocess.run(
            [scenarios, scenario],
            env=build_preload_environment() | {b"DROP_METHOD": method.encode()},
            stdin=subprocess.DEVNULL,
            cwd=mount_directory,
            capture_output=True,
            timeout=30,
        )
        assert (result.returncode, result.stderr) == (0, b"")
        return tuple(map(int, result.stdout.split()))

    return run_scenario


@pytest.mark.parametrize("method", DENYING_METHODS + OTHER_METHODS)
def test_drop_unmaps_the_pool(count_grants, method):
    initial_count, dropped_count, final_count = count_grants("drop_in_process", method)
    assert (initial_count, dropped_count) == (3, 0)
    if method != "unshare":  # after unshare, the user has no id in the new namespace
        assert final_count == (0 if method in DENYING_METHODS else 3)


@pytest.mark.parametrize("method", ["setuid", "chroot"])
@pytest.mark.parametrize(
    "scenario", ["drop_in_forked_child", "drop_in_vforked_child", "drop_amid_threads"]
)
def test_drop_unmaps_the_pool_in_children_and_threads(count_grants, scenario, method):
    assert count_grants(scenario, method) == (3, 0, 0)


def test_temporary_user_regains_the_fast_path(compare_with_kernel):
    assert compare_with_kernel("temporary_user") == {"served": 6, "not_owner": 3}


def test_frequent_changes_rarely_map_the_pool_again(compare_with_kernel):
    routes = compare_with_kernel("user_for_each_request")
    assert routes["served"] < 20
    assert routes["served"] + routes["confined"] == 1000


def test_drop_frees_the_client_slot(pool_path):
    with mount_pool(pool_path, "-o", "allow_other") as mount, launch_client() as client:
        fd = client.open(mount.path / "file", "os.O_RDWR | os.O_CREAT")
        assert client.pwrite(fd, b"first") == 5
        assert mount.get_status()["clients"] == 1
        client("os.setuid(60001)")
        wait_until(lambda: mount.get_status()["clients"] == 0)
        assert client.pwrite(fd, b"final", 5) == 5
        assert (mount.path / "file").read_bytes() == b"firstfinal"


def test_children_that_cannot_read_the_library_start_silently(scenarios, mount_directory, tmp_path):
    (site_directory := tmp_path / "site").mkdir(0o700)
    shutil.copytree(Path(pmfs.__file__).parent, site_directory / "pmfs")
    variables = {"PYTHONPATH": str(site_directory), "DROP_METHOD": "setuid"}
    result = run_pmfs("run", scenarios, "children_after_drop", cwd=mount_directory, **variables)
    assert (result.returncode, result.stderr) == (0, "")


def test_child_in_a_chroot_starts_silently(tmp_path):
    listing = subprocess.check_output(["ldd", "/bin/true"], text=True)
    for path in ["/bin/true", *(word for word in listing.split() if word.startswith("/"))]:
        (copy := tmp_path / path[1:]).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
    script = "import os, sys; os.chroot(sys.argv[1]); os.execv('/bin/true', ['true'])"
    result = run_pmfs("run", sys.executable, "-Sc", script, tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
