"""Follows a pool's file down through file systems and block devices to what stores its bytes.

The kernel grants MAP_SYNC and completes an msync on storage that power loss erases, so neither
proves durability. Whatever cannot be examined counts as volatile. A disk, a hypervisor's device
and the server of a network file system are the limits of the search, and are trusted.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pmfs.base.mountinfo import Mount, read_mount_id, read_mountinfo
from pmfs.pool import dax
from pmfs.pool.file import quote_path
from pmfs.pool.nvdimm import Region, find_region, read_attribute
lazy from pmfs.pool.members import list_pool_paths  # fsck needs no engine otherwise

_MEMORY_FILE_SYSTEMS = ("tmpfs", "ramfs", "hugetlbfs", "devtmpfs", "rootfs")
_FUSE_NETWORK_CLIENTS = ("fuse.glusterfs", "fuse.ceph-fuse")
# Mount options, each with the value that makes fsync skip a step.
_NO_SYNC_OPTIONS = {("volatile", ""), ("fsync", "volatile"), ("nostrictsync", "")}
_NO_BARRIER_OPTIONS = {("nobarrier", ""), ("barrier", "0"), ("fsync_mode", "nobarrier")}
_RAM_DISK = re.compile(r"/(zram\d+|ram\d+|nullb\d+|pseudo_0)(/|$)")  # the last is scsi_debug
# A path can lead back into the mount that names it as its source.
_MAX_DEPTH = 8


@dataclass
class Storage:
    # Each completes "the pool is on ...", and names a cause why a write may not survive power loss.
    volatile_layers: list[str] = field(default_factory=list)
    regions: list[Region] = field(default_factory=list)


def examine_storage(fd: int) -> Storage:
    """Describes what stores the pool file or DAX device `fd`."""
    walker = _StorageWalker()
    try:
        if device := dax.find_dax_device(os.fstat(fd)):
            walker.visit_dax_device(device)
        else:
            walker.visit_file(fd, 0)
    except OSError as error:
        walker.add_volatile(f"storage that cannot be examined ({error})")
    return walker.storage


@contextlib.contextmanager
def _open_path(path: str) -> Iterator[int]:
    fd = os.open(path, os.O_PATH)
    try:
        yield fd
    finally:
        os.close(fd)


class _StorageWalker:
    def __init__(self) -> None:
        self.storage = Storage()
        self.add_volatile = self.storage.volatile_layers.append

    def visit_dax_device(self, device: dax.DaxDevice) -> None:
        if not (region := find_region(device.directory)):
            self.add_volatile("a DAX device of volatile memory")
            return
        self._visit_region(region)
        if region.provider == "virtio-pmem":
            self.add_volatile("a DAX device of virtio-pmem, which has no way to flush its host")

    def visit_file(self, fd: int, depth: int) -> None:
        if depth > _MAX_DEPTH:
            self.add_volatile(f"more than {_MAX_DEPTH} layers of storage")
            return
        mounts, mount_id = read_mountinfo(), read_mount_id(fd)
        device_number = os.fstat(fd).st_dev
        device = f"{os.major(device_number)}:{os.minor(device_number)}"
        # The table omits a mount of another namespace, and one that a chroot is inside of.
        matches = [mount for mount in mounts if mount.mount_id == mount_id]
        matches += [mount for mount in mounts if mount.device == device]
        if matches:
            self._visit_mount(matches[0], fd, depth)
        elif os.major(device_number):
            self._visit_block_device(dax.SYSFS / "dev/block" / device, depth)
        else:
            self.add_volatile("a file system that /proc/self/mountinfo does not list")

    def _visit_path(self, path: str, depth: int) -> None:
        with _open_path(path) as fd:
            self.visit_file(fd, depth + 1)

    def _visit_mount(self, mount: Mount, fd: int, depth: int) -> None:
        name = mount.file_system
        if name in _MEMORY_FILE_SYSTEMS:
            self.add_volatile(f"{name}, which is volatile memory")
        elif options := _NO_SYNC_OPTIONS & mount.options.items():
            self.add_volatile(f"{name} mounted with {_format_option(*min(options))}")
        elif name == "overlay":
            self._visit_upper_layer(fd, depth)
        elif name == "ecryptfs":
            self._visit_path(mount.source, depth)
        elif name == "fuse.pmfs":
            for path in list_pool_paths(mount.source):
                self._visit_path(path, depth)
        elif name.startswith("fuse"):
            if name not in _FUSE_NETWORK_CLIENTS:
                self.add_volatile(f"{name}, whose server may keep it in memory")
        else:
            for device in _list_block_devices(mount):
                self._visit_block_device(device, depth)
                if (options := _NO_BARRIER_OPTIONS & mount.options.items()) and _detect_write_cache(
                    device
                ):
                    option = _format_option(*min(options))
                    self.add_volatile(f"{name} mounted with {option} on a disk with a write cache")

    def _visit_upper_layer(self, fd: int, depth: int) -> None:
        """An overlay reports the size of its upper file system, which identifies it. The path in
        `upperdir=` may be relative, or outside the container."""
        size, is_found = _get_size(fd), False
        for mount in filter(_is_local, read_mountinfo()):
            with contextlib.ExitStack() as stack:
                try:
                    root_fd = stack.enter_context(_open_path(mount.mount_point))
                except OSError:
                    continue
                if read_mount_id(root_fd) == mount.mount_id and _get_size(root_fd) == size:
                    self._visit_mount(mount, root_fd, depth + 1)
                    is_found = True
        if not is_found:
            self.add_volatile("an overlay whose upper file system is not mounted here")

    def _visit_block_device(self, link: Path, depth: int) -> None:
        disk = _find_disk(link)
        if match := _RAM_DISK.search(str(disk.relative_to(dax.SYSFS.resolve()))):
            self.add_volatile(f"the RAM disk {match[1]}")
        elif region := find_region(disk):
            self._visit_region(region)
        elif (disk / "loop").exists():
            path = read_attribute(disk / "loop/backing_file")
            if os.path.exists(path):
                self._visit_path(path, depth)
            else:
                self.add_volatile(f"{disk.name}, whose file {quote_path(path)} cannot be found")
        for lower in sorted(disk.glob("slaves/*")):
            self._visit_block_device(lower, depth)

    def _visit_region(self, region: Region) -> None:
        if region not in self.storage.regions:
            self.storage.regions.append(region)
        if volatility := region.find_volatility():
            self.add_volatile(volatility)


def _format_option(name: str, value: str) -> str:
    return f"{name}={value}" if value else name


def _get_size(fd: int) -> int:
    status = os.fstatvfs(fd)
    return status.f_blocks * status.f_frsize


def _is_local(mount: Mount) -> bool:
    """Whether statfs of `mount` answers without a server, which may be dead."""
    if mount.file_system.startswith("fuse") or mount.file_system == "overlay":
        return False
    return mount.source.startswith("/dev/") or mount.file_system in (*_MEMORY_FILE_SYSTEMS, "zfs")


def _find_disk(link: Path) -> Path:
    """Returns the sysfs directory of the whole disk, for a link to it or to a partition of it."""
    directory = link.resolve(strict=True)
    return directory.parent if (directory / "partition").exists() else directory


def _detect_write_cache(link: Path) -> bool:
    return read_attribute(_find_disk(link) / "queue/write_cache") != "write through"


def _list_block_devices(mount: Mount) -> list[Path]:
    """Returns a sysfs link for each device of `mount`. A network file system has none."""
    devices = [] if mount.device.startswith("0:") else [dax.SYSFS / "dev/block" / mount.device]
    paths = [mount.options[name] for name in ("logdev", "rtdev") if name in mount.options]
    if mount.file_system in ("btrfs", "bcachefs"):
        paths += mount.source.split(":")
    for path in paths:
        devices.append(device := _find_by_path(path))
        for member in dax.SYSFS.glob(f"fs/btrfs/*/devices/{device.name}"):
            devices += sorted(member.parent.iterdir())
    return devices


def _find_by_path(device_path: str) -> Path:
    """A container may lack the node at `device_path`, so only its name is used."""
    name = os.path.basename(os.path.realpath(device_path))
    for path in dax.SYSFS.glob("class/block/*/dm/name"):
        if read_attribute(path) == name:
            return path.parents[1]
    return dax.SYSFS / "class/block" / name
