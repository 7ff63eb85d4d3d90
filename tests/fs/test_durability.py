"""A pool claims `dax` or `msync` only if every layer of its storage survives power loss."""

import contextlib
import errno

import pytest

import pmfs
from pmfs.base.mountinfo import Mount
from pmfs.doctor.pool import examine_pool
from pmfs.engine.media import Persistence
from pmfs.fs.admin.mkfs import make_pool
from pmfs.fs.volume import Volume
from pmfs.pool import durability, storage
from pmfs.pool.nvdimm import detect_eadr
from tests.support.fsck import assert_fsck_clean
from tests.support.hosts import mount_host, needs_mount, run_command
from tests.support.mounts import assert_command_fails, mount_pool, run_pmfs
from tests.support.sysfs import FakeSysfs

POOL_BYTES = 2 << 20


@pytest.fixture
def sysfs(disk_dir, monkeypatch):
    return FakeSysfs(disk_dir / "sys", monkeypatch)


def create_pool(directory):
    make_pool(directory / "pool", POOL_BYTES)
    return directory / "pool"


def get_doctor_detail(pool):
    return next(
        finding.detail for finding in examine_pool(str(pool)) if finding.name == "persistence"
    )


def assert_usable(pool, persistence):
    with pmfs.Pool.open(pool) as opened, opened.open("file", "wb") as file:
        assert opened.persistence == persistence
        file.write(b"contents")
    with pmfs.Pool.open(pool, read_only=True) as opened, opened.open("file", "rb") as file:
        assert (opened.persistence, file.read()) == (persistence, b"contents")
    assert get_doctor_detail(pool).startswith(f"{persistence}:")
    assert_fsck_clean(pool)


def assert_durable(pool):
    assert_usable(pool, "msync")
    pmfs.Pool.open(pool, require_durable=True).close()


def assert_volatile(pool, cause):
    assert_usable(pool, "emulated")
    assert cause in get_doctor_detail(pool)
    with pytest.raises(pmfs.PoolError, match=cause) as caught:
        pmfs.Pool.open(pool, require_durable=True)
    assert caught.value.errno == errno.ENOTSUP


@contextlib.contextmanager
def mount_at(directory, *arguments):
    directory.mkdir()
    run_command("mount", *arguments, directory)
    try:
        yield directory
    finally:
        run_command("umount", "--lazy", directory)


@contextlib.contextmanager
def mount_overlay(directory, *options):
    """Mounts an overlay with relative layer paths, which cannot be resolved after the mount."""
    for name in ("lower", "upper", "work"):
        (directory / name).mkdir()
    joined = ",".join(["lowerdir=lower,upperdir=upper,workdir=work", *options])
    with contextlib.ExitStack() as stack:
        with contextlib.chdir(directory):
            root = stack.enter_context(
                mount_at(directory / "merged", "-t", "overlay", "-o", joined, "overlay")
            )
        yield root


@contextlib.contextmanager
def mount_image(directory, options="loop"):
    run_command("/sbin/mkfs.ext4", "-q", directory / "image", "16M")
    with mount_at(directory / "root", "-o", options, directory / "image") as root:
        yield root


@needs_mount
class TestRealMounts:
    def test_overlay_on_a_disk_is_durable(self, disk_dir):
        with mount_overlay(disk_dir) as root:
            assert_durable(create_pool(root))

    def test_overlay_on_tmpfs_is_volatile(self, scratch_dir):
        with mount_overlay(scratch_dir) as root:
            assert_volatile(create_pool(root), "tmpfs")

    def test_overlay_that_skips_syncs_is_volatile(self, disk_dir):
        with mount_overlay(disk_dir, "volatile") as root:
            assert_volatile(create_pool(root), "overlay mounted with")

    def test_overlay_with_hidden_upper_layer_is_volatile(self, disk_dir):
        with mount_at(disk_dir / "tmpfs", "-t", "tmpfs", "-o", "size=9876k", "none") as tmpfs:
            for name in ("upper", "work"):
                (tmpfs / name).mkdir()
            (disk_dir / "merged").mkdir()
            options = f"lowerdir={disk_dir}/merged,upperdir={tmpfs}/upper,workdir={tmpfs}/work"
            run_command("mount", "-t", "overlay", "-o", options, "overlay", disk_dir / "merged")
        try:
            assert_volatile(create_pool(disk_dir / "merged"), "upper")
        finally:
            run_command("umount", disk_dir / "merged")

    def test_loop_device_on_a_disk_is_durable_until_its_file_is_removed(self, disk_dir):
        with mount_image(disk_dir) as root:
            assert_durable(create_pool(root))
            (disk_dir / "image").unlink()
            assert_volatile(root / "pool", "image")

    @pytest.mark.parametrize("file_system", ["ext4", "btrfs"])
    def test_loop_device_on_tmpfs_is_volatile(self, file_system):
        with mount_host(file_system) as root:
            assert_volatile(create_pool(root), "tmpfs")

    def test_file_system_without_barriers_is_volatile(self, disk_dir):
        with mount_image(disk_dir, "loop,nobarrier") as root:
            assert_volatile(create_pool(root), "nobarrier")

    def test_unknown_fuse_server_is_volatile(self, scratch_dir, disk_dir):
        run_command("bindfs", scratch_dir, disk_dir)
        try:
            assert_volatile(create_pool(disk_dir), "fuse")
        finally:
            run_command("umount", "--lazy", disk_dir)


def test_pool_in_a_pmfs_mount_inherits_its_durability(pool_path, disk_dir):
    with mount_pool(pool_path, "--cache", "page") as mount:
        assert_volatile(create_pool(mount.path), "tmpfs")
    make_pool(disk_dir / "outer", 4 * POOL_BYTES)
    with mount_pool(disk_dir / "outer", "--cache", "page") as mount:
        assert_durable(create_pool(mount.path))


@pytest.mark.parametrize("volatile_index", [0, 1])
def test_mirror_with_a_volatile_replica_is_volatile(scratch_dir, disk_dir, volatile_index):
    replicas = [disk_dir / "replica"]
    replicas.insert(volatile_index, scratch_dir / "replica")
    assert (
        run_pmfs("mkfs", replicas[0], "--size", POOL_BYTES, "--mirror", replicas[1]).returncode == 0
    )
    for replica in replicas:
        assert_volatile(replica, str(scratch_dir))


def add_stack(sysfs, lower):
    """Adds and returns a device-mapper device on an md array of a disk and a partition of
    `lower`."""
    array = sysfs.add_disk("md0", slaves=[sysfs.add_disk("sda"), sysfs.add_partition(lower)])
    return sysfs.add_disk("dm-0", slaves=[array])


def add_pmem(sysfs, *arguments):
    return sysfs.add_pmem_disk(sysfs.add_region(*arguments))


DEVICES = {
    "disk": (lambda sysfs: sysfs.add_disk("nvme0n1", parent="pci0000:00"), None),
    "nvdimm": (lambda sysfs: add_pmem(sysfs, "ACPI.NFIT", [{"flags": "smart_notify"}]), None),
    "virtio-pmem": (lambda sysfs: add_pmem(sysfs, "virtio-pmem"), None),
    "zram": (lambda sysfs: sysfs.add_disk("zram3"), "zram3"),
    "brd": (lambda sysfs: sysfs.add_disk("ram0"), "ram0"),
    "null_blk": (lambda sysfs: sysfs.add_disk("nullb0"), "nullb0"),
    "scsi_debug": (lambda sysfs: sysfs.add_disk("sdb", parent="pseudo_0/adapter0"), "RAM disk"),
    "loop": (lambda sysfs: sysfs.add_disk("loop0", {"loop/backing_file": "/dev/shm"}), "tmpfs"),
    "memmap": (lambda sysfs: add_pmem(sysfs, "e820"), "memmap="),
    "nfit_test": (lambda sysfs: add_pmem(sysfs, "nfit_test.0"), "nfit_test"),
    "unarmed": (lambda sysfs: add_pmem(sysfs, "ACPI.NFIT", [{"flags": "not_armed "}]), "armed"),
    "volatile-region": (
        lambda sysfs: add_pmem(sysfs, "ACPI.NFIT", [], {"devtype": "nd_volatile"}),
        "declares volatile",
    ),
}


@pytest.mark.parametrize("is_stacked", [False, True], ids=["direct", "stacked"])
@pytest.mark.parametrize("name", DEVICES)
def test_block_device_type_determines_durability(sysfs, disk_dir, name, is_stacked):
    add_device, cause = DEVICES[name]
    device = add_device(sysfs)
    sysfs.put_under(disk_dir, add_stack(sysfs, device) if is_stacked else device)
    if cause:
        assert_volatile(create_pool(disk_dir), cause)
    else:
        assert_durable(create_pool(disk_dir))


def test_device_missing_from_sysfs_is_volatile(sysfs, disk_dir):
    assert_volatile(create_pool(disk_dir), "examined")


def test_cyclic_loop_device_is_volatile(sysfs, disk_dir):
    sysfs.put_under(disk_dir, sysfs.add_disk("loop0", {"loop/backing_file": disk_dir}))
    assert_volatile(create_pool(disk_dir), "layers")


def test_volatile_pool_keeps_its_msync_and_the_daemon_reports_it(sysfs, disk_dir):
    sysfs.put_under(disk_dir, sysfs.add_disk("zram0"))
    pool = create_pool(disk_dir)
    with Volume.open(pool) as volume:
        assert volume.media.persistence is Persistence.MSYNC
    with mount_pool(pool, patch=sysfs.patch) as mount:
        assert mount.get_status()["persistence"] == "emulated"
        assert "emulated" in mount.output
    (disk_dir / "mount").mkdir()
    arguments = "mount", pool, disk_dir / "mount", "--require-durable"
    assert_command_fails(run_pmfs(*arguments, patch=sysfs.patch), "zram0")


def list_volatile_layers(monkeypatch, path, file_system, source="none", options=()):
    """Returns the volatile layers of `path`, given a mount table entry with `file_system`, `source`
    and `options`."""
    with open(path, "wb") as file:
        mount_id = storage.read_mount_id(file.fileno())
        mount = Mount(mount_id, 0, "0:99", "/", "/", file_system, source, dict(options))
        monkeypatch.setattr(storage, "read_mountinfo", lambda: [mount])
        return storage.examine_storage(file.fileno()).volatile_layers


@pytest.mark.parametrize(
    ("file_system", "options", "is_volatile"),
    [
        ("hugetlbfs", {}, True),
        ("fuse.sshfs", {}, True),
        ("cifs", {"nostrictsync": ""}, True),
        ("overlay", {"fsync": "volatile"}, True),
        ("cifs", {}, False),
        ("nfs4", {}, False),
        ("fuse.glusterfs", {}, False),
    ],
)
def test_file_system_type_determines_durability(
    monkeypatch, disk_dir, file_system, options, is_volatile
):
    layers = list_volatile_layers(monkeypatch, disk_dir / "file", file_system, options=options)
    assert len(layers) == is_volatile


def test_btrfs_with_a_second_device_in_memory_is_volatile(sysfs, monkeypatch, disk_dir):
    for disk in sysfs.add_disk("dm-0", {"dm/name": "data"}), sysfs.add_disk("zram0"):
        sysfs.link(f"fs/btrfs/uuid/devices/{disk.name}", disk)
    (layer,) = list_volatile_layers(monkeypatch, disk_dir / "file", "btrfs", "/dev/mapper/data")
    assert "zram0" in layer


@pytest.mark.parametrize(
    ("instruction", "expected"), [("dc cvap", Persistence.DAX), ("dc cvac", Persistence.EMULATED)]
)
def test_dax_needs_an_instruction_that_reaches_the_media(monkeypatch, instruction, expected):
    monkeypatch.setattr(durability, "get_flush_instruction", lambda: instruction)
    result = durability.assess_durability(["pool"], [Persistence.DAX], [storage.Storage()])
    assert result.persistence is expected


def test_eadr_needs_every_region(sysfs):
    assert not detect_eadr()
    sysfs.add_region(attributes={"persistence_domain": "cpu_cache"})
    assert detect_eadr()
    sysfs.add_region(attributes={"persistence_domain": "memory_controller"})
    assert not detect_eadr()
