"""A pool that was in use across an unsafe shutdown of its NVDIMMs opens only after `fsck -y`."""

import errno
import json
import os
import shutil

import pytest

import pmfs
from pmfs.doctor.pool import examine_pool
from pmfs.engine import lib
from pmfs.engine.media import PAGE_BYTES
from pmfs.fs.admin.mirror import attach_mirror
from pmfs.fs.volume import Volume
from pmfs.pool import nvdimm
from pmfs.pool.shutdown_count import read_shutdown_count
from pmfs.pool.storage import Storage
from tests.support.fsck import assert_fsck_clean
from tests.support.mounts import assert_command_fails, mount_pool, run_pmfs
from tests.support.sysfs import FakeSysfs

POOL_BYTES = 2 << 20


class Dimms:
    """Two interleaved DIMMs under the file system of `directory`."""

    def __init__(self, directory, monkeypatch, driver="nfit"):
        self.sysfs, self._driver = FakeSysfs(directory / "sys", monkeypatch), driver
        dimms = [{"id": f"8089-a2-{index}", "dirty_shutdown": 3} for index in range(2)]
        self.region = self.sysfs.add_region(dimms=dimms, driver=driver)
        self.sysfs.put_under(directory, self.sysfs.add_pmem_disk(self.region))

    def update_second_dimm(self, **attributes):
        self.sysfs.write(self.region.parent / "nmem1" / self._driver, attributes)

    def fail_adr(self):
        self.update_second_dimm(dirty_shutdown=4)

    def run_fsck(self, pool, *options):
        """Returns the exit status of fsck, and the kinds of the remaining and of the repaired
        problems."""
        result = run_pmfs("fsck", pool, "--json", *options, patch=self.sysfs.patch)
        assert result.stdout, result.stderr
        report = json.loads(result.stdout)
        kinds = (
            [problem["kind"].lower() for problem in report[key]] for key in ("problems", "repaired")
        )
        return result.returncode, *kinds


@pytest.fixture
def dimms(disk_dir, monkeypatch):
    return Dimms(disk_dir, monkeypatch)


@pytest.fixture
def pool(disk_dir, dimms):
    with pmfs.Pool.create(disk_dir / "pool", POOL_BYTES) as pool, pool.open("file", "wb") as file:
        file.write(b"contents")
    return disk_dir / "pool"


def leave_in_use(pool, **options):
    Volume.open(pool, **options).abandon()


def assert_opens(pool, **options):
    with pmfs.Pool.open(pool, **options) as opened, opened.open("file", "rb") as file:
        assert file.read() == b"contents"


def assert_rejected(pool, **options):
    contents = pool.read_bytes()
    with pytest.raises(pmfs.PoolError, match="fsck") as caught:
        pmfs.Pool.open(pool, **options)
    assert caught.value.errno == errno.EUCLEAN
    assert pool.read_bytes() == contents


def test_pool_opens_after_a_crash_without_unsafe_shutdown(pool):
    leave_in_use(pool)
    assert_fsck_clean(pool)
    assert_opens(pool)


def test_unsafe_shutdown_does_not_affect_a_closed_pool(pool, dimms):
    dimms.fail_adr()
    assert dimms.run_fsck(pool) == (0, [], [])
    leave_in_use(pool)
    assert_opens(pool)


def test_only_fsck_with_yes_flag_accepts_the_pool(pool, dimms):
    with mount_pool(pool, patch=dimms.sysfs.patch) as mount:
        mount.kill()
    dimms.fail_adr()
    assert_rejected(pool)
    assert_rejected(pool, read_only=True)
    assert examine_pool(str(pool))[0].status == "fault"
    assert_command_fails(run_pmfs("recover", pool, patch=dimms.sysfs.patch), "from 6 to 7")
    for option in "-n", "-p":
        assert dimms.run_fsck(pool, option) == (4, ["unsafe_shutdown"], [])
    assert_rejected(pool)
    assert dimms.run_fsck(pool, "-y") == (1, [], ["unsafe_shutdown"])
    assert dimms.run_fsck(pool) == (0, [], [])
    assert_opens(pool)


def test_replaced_dimm_with_the_same_count_is_rejected(pool, dimms):
    leave_in_use(pool)
    dimms.update_second_dimm(id="8089-a2-replacement")
    assert_rejected(pool)


def test_copy_on_other_media_is_rejected_only_if_it_was_in_use(pool, scratch_dir):
    assert_opens(shutil.copyfile(pool, scratch_dir / "closed"))
    leave_in_use(pool)
    assert_rejected(shutil.copyfile(pool, scratch_dir / "in-use"))


@pytest.mark.parametrize("damaged_offset", [0, POOL_BYTES - PAGE_BYTES])
def test_record_survives_the_loss_of_one_superblock_page(pool, dimms, damaged_offset):
    leave_in_use(pool)
    with open(pool, "r+b") as file:
        os.pwrite(file.fileno(), bytes(PAGE_BYTES), damaged_offset)
    dimms.fail_adr()
    assert_rejected(pool)
    assert dimms.run_fsck(pool, "-y")[:2] == (1, [])
    assert_opens(pool)


def test_record_survives_a_scrub(pool, dimms):
    volume = Volume.open(pool)
    volume.health.restore_superblocks()
    volume.abandon()
    dimms.fail_adr()
    assert_rejected(pool)


def test_mirror_with_one_affected_replica_is_rejected(pool, dimms, scratch_dir):
    attach_mirror(str(pool), str(scratch_dir / "replica"), lambda *_: None)
    leave_in_use(pool)
    assert_opens(pool)
    leave_in_use(scratch_dir / "replica")
    dimms.fail_adr()
    assert_rejected(scratch_dir / "replica")
    assert dimms.run_fsck(pool, "-p") == (4, ["unsafe_shutdown"], [])
    assert dimms.run_fsck(pool, "-y") == (1, [], ["unsafe_shutdown"])
    assert_opens(pool)


def test_unaffected_replica_opens_degraded(pool, dimms, scratch_dir):
    attach_mirror(str(pool), str(scratch_dir / "replica"), lambda *_: None)
    leave_in_use(pool)
    dimms.fail_adr()
    pool.unlink()
    assert_opens(scratch_dir / "replica", degraded=True)


def test_write_queues_are_drained_after_the_record_and_before_the_clean_mark(pool, monkeypatch):
    def record_state(fd):
        states.append(os.pread(fd, 1, 96)[0] if any(os.pread(fd, 16, 208)) else None)

    states = []
    volume = Volume.open(pool)
    monkeypatch.setattr(os, "fsync", record_state)
    volume.close()
    assert states == [lib.POOL_IN_USE]
    states.clear()
    leave_in_use(pool)
    assert states[-1] == lib.POOL_IN_USE


def test_pool_on_other_media_has_no_record(pool_path):
    leave_in_use(pool_path)
    with open(pool_path, "rb") as file:
        assert not any(os.pread(file.fileno(), 56, lib.SHUTDOWN_COUNTS_OFFSET))


@pytest.mark.parametrize("driver", ["nfit", "cxl"])
def test_count_is_the_sum_over_the_dimms(disk_dir, monkeypatch, driver):
    storage = Storage(regions=[nvdimm.Region(Dimms(disk_dir, monkeypatch, driver).region)])
    assert read_shutdown_count(storage).total == 6
