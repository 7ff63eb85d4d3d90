"""NVDIMM regions, as sysfs describes them. CXL's persistent memory appears as one too."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

from pmfs.pool import dax

# By the `provider` of a bus. The kernel presents each of these as persistent memory.
_VOLATILE_PROVIDERS = {
    "e820": "RAM that memmap= or a legacy e820 entry has reserved",
    "ramdax": "RAM that the ramdax driver has reserved",
    "nfit_test": "RAM of the nfit_test driver",
    "ndtest": "RAM of the ndtest driver",
}


def read_attribute(path: Path) -> str:
    """Returns the text of the sysfs file `path`, or "" if the kernel does not provide it."""
    try:
        return path.read_text(errors="surrogateescape").removesuffix("\n")
    except OSError:
        return ""


@dataclass(frozen=True)
class Region:
    directory: Path  # /sys/devices/.../ndbusN/regionM

    @property
    def provider(self) -> str:
        return read_attribute(self.directory.parent / "provider").partition(".")[0]

    def read_dimm_attributes(self, name: str) -> list[str]:
        """Returns the attribute `name` of each DIMM that the region interleaves, in their order.

        It is in a subdirectory that is named for the bus's driver: nfit or cxl."""
        values = []
        for mapping in sorted(self.directory.glob("mapping[0-9]*")):
            dimm = self.directory.parent / read_attribute(mapping).partition(",")[0]
            values.append(next(map(read_attribute, dimm.glob(f"*/{name}")), ""))
        return values

    def find_volatility(self) -> str | None:
        """Returns what the region is if power loss erases it, and otherwise None."""
        if read_attribute(self.directory / "devtype") == "nd_volatile":
            return "an NVDIMM region that the firmware declares volatile"
        if any("not_armed" in flags for flags in self.read_dimm_attributes("flags")):
            return "an NVDIMM that is not armed to save its contents"
        return _VOLATILE_PROVIDERS.get(self.provider)

    def drain_write_queues(self) -> None:
        """Moves flushed stores from the memory controller to the media, where the kernel lets
        this user do so."""
        with contextlib.suppress(OSError), open(self.directory / "deep_flush", "r+b", 0) as file:
            file.write(b"1")


def find_region(device_directory: Path) -> Region | None:
    """Returns the region above the block or DAX device at `device_directory`, if it has one."""
    regions = (path for path in device_directory.parents if path.parent.name.startswith("ndbus"))
    return next(map(Region, regions), None)


def detect_eadr() -> bool:
    """Returns whether the platform saves the CPU's caches on power loss, for all its persistent
    memory."""
    regions = dax.SYSFS.glob("bus/nd/devices/region*")
    return {read_attribute(region / "persistence_domain") for region in regions} == {"cpu_cache"}
