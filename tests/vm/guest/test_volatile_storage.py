"""Real drivers of storage that power loss erases."""

import subprocess
from pathlib import Path

import pytest

import pmfs
from tests.support.fsck import assert_fsck_clean
from tests.vm.guest import media

# Each mounts a file system on the directory $1.
SCRIPTS = {
    "ram0": "modprobe brd rd_nr=1 rd_size=32768; mkfs.ext4 -q /dev/ram0; mount /dev/ram0 $1",
    "zram0": "modprobe zram; echo 32M > /sys/block/zram0/disksize; mkfs.ext4 -q /dev/zram0;"
    "mount /dev/zram0 $1",
    "hugetlbfs": "echo 16 > /proc/sys/vm/nr_hugepages; mount -t hugetlbfs none $1",
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_pool_works_and_claims_no_durability(name):
    media.require_guest()
    directory = Path("/mnt/volatile")
    directory.mkdir(exist_ok=True)
    subprocess.run(["sh", "-ec", SCRIPTS[name], "sh", directory], check=True)
    path = directory / "pool"
    with pmfs.Pool.create(path, "8M") as pool, pool.open("file", "wb") as file:
        assert pool.persistence == "emulated"
        file.write(b"contents")
    with pytest.raises(pmfs.PoolError, match=name):
        pmfs.Pool.open(path, require_durable=True)
    with pmfs.Pool.open(path) as pool, pool.open("file", "rb") as file:
        assert file.read() == b"contents"
    assert path.stat().st_size == 8 << 20
    assert_fsck_clean(path)
    subprocess.run(["umount", directory], check=True)
