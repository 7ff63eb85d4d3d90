"""The media of a guest, set up with the commands that docs/hardware.md shows."""

import functools
import json
import subprocess
from dataclasses import dataclass
from pathlib import Path

ON_NVDIMMS = ("ext4", "xfs", "devdax")
NAMES = (*ON_NVDIMMS, "memmap", "volatile")

_MIB = 1024**2
# The sizes identify the regions.
_NVDIMM_BYTES = {"ext4": 256 * _MIB, "xfs": 384 * _MIB, "devdax": 128 * _MIB}
_POOL_FILE_BYTES = 64 * _MIB
_GUEST_MARK = "pmfs.test_guest"
_KERNEL_ARGUMENTS = [
    _GUEST_MARK,
    "memmap=192M!1G",
    # Marks RAM as "soft reserved", as firmware does with volatile CXL memory.
    "memmap=128M%896M-1+0xefffffff",
]


@dataclass(frozen=True)
class Medium:
    pool: Path
    persistence: str = "dax"

    @property
    def is_device(self):
        return self.pool.is_char_device()

    @property
    def mkfs_arguments(self):
        size = [] if self.is_device else ["--size", str(_POOL_FILE_BYTES)]
        return ["mkfs", str(self.pool), *size]


def attach_devices(guest):
    """Adds the NVDIMMs to `guest`. This is the only function here that runs on the host."""
    for name in ON_NVDIMMS:
        guest.add_nvdimm(_NVDIMM_BYTES[name])
    guest.kernel_arguments += _KERNEL_ARGUMENTS


@functools.cache
def create_medium(name):
    """Sets up a medium on a device that has never been used, once in a boot."""
    _load_drivers()
    if name == "volatile":
        _run_command("modprobe dax_hmem")
        (device,) = Path("/sys/devices/platform").glob("hmem.*/dax*.0")
        _run_command(f"daxctl reconfigure-device --mode devdax {device.name}")
        return Medium(Path("/dev", device.name), "emulated")
    if name == "memmap":
        _run_command("modprobe nd_e820")
        (namespace,) = json.loads(_run_command("ndctl list --namespaces --bus e820"))
        _run_command(f"mkfs.ext4 -b 4096 /dev/{namespace['blockdev']}")
        return Medium(_mount(namespace["blockdev"], "ext4").pool, "emulated")
    _label_nvdimms()
    mode = "devdax" if name == "devdax" else "fsdax"
    _run_command(f"ndctl create-namespace --region {_find_region(name)} --mode {mode}")
    if name != "devdax":
        mkfs = "mkfs.ext4 -b 4096" if name == "ext4" else "mkfs.xfs -m reflink=0"
        _run_command(f"{mkfs} /dev/{_find_namespace(name)['blockdev']}")
    return find_medium(name)


def find_medium(name):
    """A medium on an NVDIMM that has been set up, perhaps before a reboot."""
    _load_drivers()
    if name == "devdax":
        return Medium(Path("/dev", _find_namespace(name)["chardev"]))
    return _mount(_find_namespace(name)["blockdev"], name)


def find_shared_memory():
    """Returns the guest's path of the memory that `Guest.add_shared_memory` adds."""
    devices = Path("/sys/bus/pci/devices").iterdir()
    (device,) = (path for path in devices if (path / "device").read_text() == "0x1110\n")
    return device / "resource2"


@functools.cache
def _load_drivers():
    _run_command("modprobe --all nfit nd_pmem dax_pmem device_dax")


@functools.cache
def _label_nvdimms():
    _run_command("ndctl disable-region --bus ACPI.NFIT all")
    _run_command("ndctl init-labels --bus ACPI.NFIT all")
    _run_command("ndctl enable-region --bus ACPI.NFIT all")


def _find_region(name):
    regions = json.loads(_run_command("ndctl list --regions"))
    (region,) = (each["dev"] for each in regions if each["size"] == _NVDIMM_BYTES[name])
    return region


def _find_namespace(name):
    (namespace,) = json.loads(
        _run_command(f"ndctl list --namespaces --region {_find_region(name)}")
    )
    return namespace


def _mount(device, file_system):
    directory = Path("/mnt", device)
    directory.mkdir()
    _run_command(f"mount -t {file_system} -o dax /dev/{device} {directory}")
    return Medium(directory / "pool")


def require_guest():
    if _GUEST_MARK not in Path("/proc/cmdline").read_text().split():
        raise RuntimeError("this erases persistent memory, so it runs only in scripts/test --vm")


def _run_command(command):
    require_guest()
    return subprocess.check_output(command.split(), text=True)
