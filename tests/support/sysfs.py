"""A fake /sys, for devices that this machine lacks."""

import os

from pmfs.pool import dax


class FakeSysfs:
    """Replaces /sys for pmfs.pool in this process. `patch` does so for `run_pmfs`."""

    def __init__(self, root, monkeypatch):
        self.root = root
        self.patch = f"import pathlib, pmfs.pool.dax as d; d.SYSFS = pathlib.Path({str(root)!r})"
        root.mkdir()
        monkeypatch.setattr(dax, "SYSFS", root)

    def write(self, directory, attributes):
        directory.mkdir(parents=True, exist_ok=True)
        for name, value in attributes.items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).write_text(f"{value}\n")
        return directory

    def link(self, path, target):
        path = self.root / path
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        path.symlink_to(target)

    def add_disk(self, name, attributes=(), *, parent="virtual", slaves=()):
        disk = self.write(self.root / "devices" / parent / "block" / name, dict(attributes))
        self.link(f"class/block/{name}", disk)
        for lower in slaves:
            self.link(disk / "slaves" / lower.name, lower)
        return disk

    def add_partition(self, disk):
        return self.write(disk / f"{disk.name}p1", {"partition": 1, "start": 2048})

    def add_region(self, provider="ACPI.NFIT", dimms=(), attributes=(), *, driver="nfit"):
        """Adds a bus with one region. `dimms` has the attributes of each DIMM."""
        number = len(list(self.root.glob("devices/platform/ndbus*")))
        bus = self.write(self.root / f"devices/platform/ndbus{number}", {"provider": provider})
        region = self.write(bus / f"region{number}", {"devtype": "nd_pmem", **dict(attributes)})
        self.write(region, {"mappings": len(dimms)})
        self.link(f"bus/nd/devices/{region.name}", region)
        for index, dimm in enumerate(dimms):
            self.write(bus / f"nmem{index}" / driver, dimm)
            self.write(region, {f"mapping{index}": f"nmem{index},0,1073741824,{index}"})
        return region

    def add_pmem_disk(self, region):
        return self.add_disk(f"pmem{region.name[6:]}", parent=region / "namespace0.0")

    def put_under(self, path, disk):
        """Makes `disk` the block device of the file system that holds `path`."""
        number = os.stat(path).st_dev
        self.link(f"dev/block/{os.major(number)}:{os.minor(number)}", disk)
