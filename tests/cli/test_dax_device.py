"""DAX devices, simulated by /dev/zero, which maps in the same way, and a fake sysfs."""

import errno
import os
from unittest.mock import ANY, Mock, call

import pytest

from pmfs.crash.recording import persistence_calls
from pmfs.doctor.machine import check_dax
from pmfs.engine.media import Media, Persistence
from pmfs.errors import PoolError
from pmfs.fs.admin.mkfs import make_pool
from pmfs.fs.volume import Volume
from pmfs.pool import dax, file
from pmfs.pool.members import Member, Members
from pmfs.pool.replicas import ReplicaInfo
from pmfs.pool.shutdown_record import ShutdownRecord

DEVICE = "/dev/zero"
SIZE = 4 * 1024**2
NVDIMM = "LNXSYSTM:00/LNXSYBUS:00/ACPI0012:00/ndbus0/region0/dax0.1/dax0.0"
CXL_RAM = "platform/ACPI0017:00/root0/decoder0.0/region0/dax_region0/dax0.0"


@pytest.fixture
def add_device(tmp_path, monkeypatch):
    monkeypatch.setattr(dax, "SYSFS", tmp_path)

    def add_device(device_path):
        directory, driver = (
            tmp_path / "devices" / device_path,
            tmp_path / "bus/dax/drivers/device_dax",
        )
        for path in (directory, driver, tmp_path / "dev/char"):
            path.mkdir(parents=True)
        (directory / "size").write_text(f"{SIZE}\n")
        (directory / "subsystem").symlink_to(tmp_path / "bus/dax")
        (driver / directory.name).symlink_to(directory)
        number = os.stat(DEVICE).st_rdev
        (tmp_path / f"dev/char/{os.major(number)}:{os.minor(number)}").symlink_to(directory)

    return add_device


def test_doctor_lists_a_device(add_device):
    assert check_dax().status == "lack"
    add_device(NVDIMM)
    assert (check_dax().status, check_dax().detail) == ("ok", "dax0.0")


@pytest.mark.parametrize(
    ("size", "expected_errno", "device_size"),
    [(SIZE // 2, errno.EINVAL, str(SIZE)), (SIZE * 2, errno.ENOSPC, "4 MiB")],
)
def test_pool_size_must_equal_device_size(add_device, size, expected_errno, device_size):
    add_device(NVDIMM)
    with pytest.raises(PoolError, match=device_size) as caught:
        make_pool(DEVICE, size)
    assert caught.value.errno == expected_errno


def test_read_only_open_of_a_device_fails(add_device):
    add_device(NVDIMM)
    with pytest.raises(PoolError, match=DEVICE) as caught:
        Volume.open(DEVICE, read_only=True)
    assert caught.value.errno == errno.ENOTSUP


@pytest.mark.parametrize(
    ("device_path", "provider", "cause"),
    [
        (CXL_RAM, "", "volatile"),
        (NVDIMM, "e820", "memmap="),
        (NVDIMM, "virtio-pmem", "virtio-pmem"),
        (NVDIMM, "ACPI.NFIT", "mkfs"),
    ],
)
def test_only_persistent_memory_counts_as_durable(
    add_device, monkeypatch, device_path, provider, cause
):
    add_device(device_path)
    ((dax.SYSFS / "devices" / device_path).parents[2] / "provider").write_text(f"{provider}\n")
    zeros = bytearray(SIZE)  # /dev/zero rejects MAP_SYNC
    monkeypatch.setattr(Media, "map", lambda *_, **__: Media.from_buffer(zeros, Persistence.DAX))
    with pytest.raises(PoolError, match=cause):
        Volume.open(DEVICE, require_durable=True)


def test_a_device_is_flushed_whole_before_a_recovery(add_device):
    add_device(NVDIMM)
    observer = Mock(**{"record_fence.return_value": None})
    with open(DEVICE, "r+b") as device, persistence_calls.observe_calls(Media(), observer):
        file.sync_pool_file(device.fileno(), DEVICE)
    assert observer.mock_calls == [call.record_flush(ANY, SIZE), call.record_fence()]


def test_a_device_with_a_shutdown_count_drains_through_its_region(add_device):
    add_device(NVDIMM)
    region = (dax.SYSFS / "devices" / NVDIMM).parents[1]
    (region.parent / "nmem0/nfit").mkdir(parents=True)
    (region.parent / "nmem0/nfit/dirty_shutdown").write_text("0\n")
    (region / "mapping0").write_text("nmem0,0,4194304,0\n")
    (region / "deep_flush").touch()
    with open(DEVICE, "r+b") as device:
        members = Members([Member(DEVICE, device.fileno(), ReplicaInfo(SIZE))])
        members.examine_storage([Persistence.DAX])
        ShutdownRecord.for_members(members).drain()
    assert (region / "deep_flush").read_text() == "1"
