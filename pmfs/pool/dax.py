"""Describes DAX devices such as /dev/dax0.0, which support only shared mappings: no read, write or
fsync."""

import os
import stat
from dataclasses import dataclass
from pathlib import Path

SYSFS = Path("/sys")


@dataclass(frozen=True)
class DaxDevice:
    directory: Path  # under /sys/devices

    @property
    def size_bytes(self) -> int:
        return int((self.directory / "size").read_text())

    @property
    def alignment_bytes(self) -> int:
        """The alignment of any mapping. It is 2 MiB on kernels that do not report it."""
        path = self.directory / "align"
        return int(path.read_text()) if path.exists() else 2 << 20


def find_dax_device(status: os.stat_result) -> DaxDevice | None:
    """Returns the DAX device that `status` describes, or None for any other file."""
    if not stat.S_ISCHR(status.st_mode):
        return None
    directory = SYSFS / f"dev/char/{os.major(status.st_rdev)}:{os.minor(status.st_rdev)}"
    is_dax = (directory / "subsystem").resolve().name == "dax"
    return DaxDevice(directory.resolve()) if is_dax else None
