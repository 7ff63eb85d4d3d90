"""Mounts whose daemon dies at chosen steps; `kill_points.c` describes them."""

import contextlib
import ctypes
import mmap
import os
import signal
import subprocess
import tempfile
from pathlib import Path

from tests.support.mounts import mount_pool

_PATCH = """
import ctypes
from pmfs.engine import ffi
from pmfs.fs import volume
def map_observed_members(*arguments, map_members=volume.map_members, **options):
    library, media = ctypes.CDLL({library!r}), map_members(*arguments, **options)
    library.enable_kill_points({control!r})
    address = ctypes.cast(library.observe_media, ctypes.c_void_p).value
    media.pointer.observer = ffi.cast("media_observer", address)
    return media
volume.map_members = map_observed_members
"""


class Control(ctypes.Structure):
    _fields_ = tuple(
        (name, ctypes.c_int64)
        for name in (
            *("countdown", "kill_count", "max_countdown", "seed", "signal_number"),
            *("blocked_reply_size", "fatal_write_size", "consecutive_kill_count"),
        )
    )

    def kill_at_random(self, seed, max_countdown):
        self.seed, self.max_countdown, self.countdown = seed, max_countdown, max_countdown // 2

    def disarm(self):
        self.max_countdown = self.countdown = self.fatal_write_size = 0


def build_library(directory):
    library, source = directory / "kill_points.so", Path(__file__).with_suffix(".c")
    options = ["-D_GNU_SOURCE", "-Wall", "-Werror", "-shared", "-fPIC"]
    subprocess.run([os.environ.get("CC", "cc"), *options, source, "-o", library], check=True)
    return library


@contextlib.contextmanager
def mount_with_kill_points(library, pool, *options, patch=None, **mount_options):
    """Yields a mount, whose attribute `control` is its `Control`."""
    with tempfile.NamedTemporaryFile() as file:
        file.truncate(ctypes.sizeof(Control))
        control = Control.from_buffer(mmap.mmap(file.fileno(), 0))
        control.signal_number = signal.SIGKILL
        patch = (patch or "") + _PATCH.format(library=str(library), control=file.name.encode())
        variables = {"LD_PRELOAD": str(library)}
        with mount_pool(pool, *options, patch=patch, variables=variables, **mount_options) as mount:
            mount.control = control
            try:
                yield mount
            finally:
                control.disarm()
            mount.find_processes()
            assert "Traceback" not in mount.read_log(), mount.read_log()
