"""Each interface to a pool, on each kind of DAX memory."""

import json
import random
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import pytest

import pmfs
from pmfs.engine.media import Persistence
from pmfs.fs.volume import Volume
from tests.mapping import programs
from tests.support.launcher import run_counted
from tests.support.mounts import COMMAND_SECONDS, assert_command_fails, mount_pool, run_pmfs
from tests.vm.guest import media, writers

DATA = random.Random(0).randbytes(3 * 1024**2 + 5)  # longer than a huge page


def run_successfully(*arguments):
    result = run_pmfs(*arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module", params=media.NAMES)
def medium(request):
    medium = media.create_medium(request.param)
    run_successfully(*medium.mkfs_arguments)
    return medium


@pytest.fixture
def pool(medium):
    """The tests of a medium share its pool, and each ends in fsck."""
    yield medium.pool
    run_successfully("fsck", medium.pool)


def test_mkfs_overwrites_only_by_force(medium, pool):
    assert_command_fails(run_pmfs(*medium.mkfs_arguments), "--force")
    with pmfs.Pool.open(pool) as opened:
        opened.mkdir("old")
    run_successfully(*medium.mkfs_arguments, "--force", "--data-checksums")
    with pmfs.Pool.open(pool) as opened:
        assert opened.listdir() == []


def test_doctor(medium, pool):
    findings = json.loads(run_successfully("doctor", pool, "--json"))
    assert findings["persistence"]["detail"].startswith(f"{medium.persistence}:")
    assert [findings[name]["status"] for name in ("dax", "flush", "pool")] == ["ok"] * 3
    device = pool.name if medium.is_device else pool.parent.name
    assert device in findings["dax"]["detail"].split(", ")


def test_only_persistent_memory_counts_as_durable(medium, pool, tmp_path):
    if medium.persistence == "dax":
        with mount_pool(pool, "--require-durable") as mount:
            assert mount.get_status()["persistence"] == "dax"
    else:
        assert_command_fails(run_pmfs("mount", pool, tmp_path, "--require-durable"), "power loss")
        with pytest.raises(pmfs.PoolError, match="power loss"):
            pmfs.Pool.open(pool, require_durable=True)


def test_stores_are_flushed_by_cache_lines_whatever_is_claimed(pool):
    with Volume.open(pool) as volume:
        assert volume.media.persistence is Persistence.DAX


def test_a_mount_and_the_library_read_what_the_other_wrote(medium, pool):
    with pmfs.Pool.open(pool) as opened, opened.open("from-library", "wb") as file:
        assert opened.persistence == medium.persistence
        file.write(DATA)
    with mount_pool(pool) as mount:
        assert f"Persistence is {medium.persistence}:" in mount.output
        assert (mount.path / "from-library").read_bytes() == DATA
        (mount.path / "from-mount").write_bytes(DATA[1:])
        with pytest.raises(pmfs.PoolError, match="in use"):
            pmfs.Pool.open(pool)
    with pmfs.Pool.open(pool) as opened, opened.open("from-mount", "rb") as file:
        assert file.read() == DATA[1:]
    run_successfully("scrub", pool)


def test_a_device_cannot_be_opened_read_only_but_a_file_can(medium, pool):
    if medium.is_device:
        with pytest.raises(pmfs.PoolError, match="read-only"):
            pmfs.Pool.open(pool, read_only=True)
    else:
        with pmfs.Pool.open(pool) as opened:
            opened.mkdir("seen")
        with pmfs.Pool.open(pool, read_only=True) as opened:
            assert opened.exists("seen")


def test_pmfs_run_serves_calls_in_the_process(pool):
    script = """if True:
        import os
        fd = os.open("launched", os.O_RDWR)
        for number in range(100):
            os.pwrite(fd, bytes([number]) * 5000, number * 5000)
            assert os.pread(fd, 5000, number * 5000) == bytes([number]) * 5000"""
    with mount_pool(pool, "--cache", "direct") as mount:
        (mount.path / "launched").write_bytes(bytes(500_000))
        _, routes = run_counted([sys.executable, "-ISc", script], mount.path)
    assert routes["served"] >= 190, routes
    with pmfs.Pool.open(pool) as opened, opened.open("launched", "rb") as file:
        assert file.read() == b"".join(bytes([number]) * 5000 for number in range(100))


def test_a_killed_daemon_loses_no_write(pool, tmp_path):
    ledger = tmp_path / "ledger"
    ledger.write_bytes(bytes(writers.LEDGER_BYTES))
    with mount_pool(pool, "--cache", "direct") as mount:
        processes = writers.start_writers(mount.path, ledger, 0)
        while not writers.are_under_way(ledger, 0):  # the mount's time limit ends the writers
            assert [process.poll() for process in processes] == [None, None]
            time.sleep(0.2)
        mount.kill()
        for process in processes:
            process.wait(COMMAND_SECONDS)
    with mount_pool(pool) as mount:
        assert not mount.output.startswith("Mounted"), "recovery must be reported"
        writers.verify_writes(mount.path, ledger, 0)


def test_libpmemobj_survives_kills(pool):
    programs.run_libpmemobj_with_kills(pool, "--cache", "direct", rounds=1)


def test_programs_run_on_direct_mappings(medium, pool):
    cases = ["granules"] if medium.is_device else ["bad_arguments", "growth_under_a_buffer"]
    jobs = [
        *(partial(programs.run_case, case=case) for case in cases),
        *(partial(programs.run_lmdb, flags=flags, commits=30) for flags in ("default", "writemap")),
        *(partial(programs.run_fio, engine=engine) for engine in ("mmap", "libpmem")),
        programs.run_numpy_memmap,
    ]
    with mount_pool(pool, "--cache", "direct") as mount:
        for job in jobs:
            with tempfile.TemporaryDirectory(dir=mount.path) as directory:
                job(Path(directory))


def test_the_library_maps_a_file(pool):
    with pmfs.Pool.open(pool) as opened, opened.open("mapped", "w+b") as file:
        file.write(DATA)
        with file.mmap(offset=5000) as mapping:
            assert mapping[:] == DATA[5000:]
            mapping[-3:] = b"end"
            mapping.flush()
        assert file.pread(4, len(DATA) - 4) == DATA[-4:-3] + b"end"
        opened.unlink("mapped")


def test_a_file_grows_and_a_device_cannot(medium, pool):
    if medium.is_device:
        assert_command_fails(run_pmfs("grow", pool, "--size", "1G"), "has only")
        return
    old_bytes = pool.stat().st_size
    with pmfs.Pool.open(pool) as opened, opened.open("before", "wb") as file:
        file.write(DATA)
    run_successfully("grow", pool, "--size", 2 * old_bytes)
    with pmfs.Pool.open(pool) as opened:
        assert opened.persistence == medium.persistence
        with opened.open("after", "w+b") as file:
            file.fallocate(0, old_bytes)  # more than the old pool could hold
            file.pwrite(DATA, old_bytes - len(DATA))
            assert file.pread(len(DATA), old_bytes - len(DATA)) == DATA
        with opened.open("before", "rb") as file:
            assert file.read() == DATA
