"""Virtual machines that have no network, cannot write to the host, and cannot outlive their test.

with Guest("6.12", tmp_path) as guest, guest.run_job("pmfs doctor"):
    guest.wait_for_success()
"""

import contextlib
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.vm.initramfs import (
    ARM64_KERNEL,
    CHECKOUT,
    find_kernel_image,
    get_shared_directories,
    write_initramfs,
)

# Far more than any step needs, as emulation on a busy host can be ten times slower than usual.
WAIT_SECONDS = 1800

_LINES_SHOWN = 100
_ALIGNMENT_BYTES = 2 * 1024**2
_X86_64 = """
    qemu-system-x86_64 -machine pc,nvdimm=on -cpu Nehalem,+clflushopt,+clwb
    -m 2G,slots=8,maxmem=16G
"""
_ARM64 = "qemu-system-aarch64 -machine virt -cpu neoverse-n1 -m 2G"
_OPTIONS = """
    -accel tcg,thread=multi -smp 2 -nic none -nodefaults -no-user-config -display none -no-reboot
"""
# A kernel that meets a bug panics, and a panic ends QEMU. The second line only saves time.
_KERNEL_ARGUMENTS = """
    loglevel=5 oops=panic panic=-1
    mitigations=off init_on_alloc=0 cryptomgr.notests
"""
PREAMBLE = f"""
export HOME=/root LANG=C.UTF-8 PYTHONPATH={shlex.quote(str(CHECKOUT))}
export PATH={shlex.quote(str(Path(sys.executable).parent))}:/usr/sbin:/usr/bin
cd {shlex.quote(str(CHECKOUT))}
"""


class Guest:
    """A guest that boots once for each job, which is a shell script. Only its devices persist."""

    def __init__(self, kernel, directory, also_shared=()):
        self.kernel = kernel
        self.kernel_arguments = _KERNEL_ARGUMENTS.split()
        self.kernel_arguments.append(f"console={'ttyAMA0' if kernel == ARM64_KERNEL else 'ttyS0'}")
        self.console = None
        self.messages = directory / "messages"  # what the guest writes to /dev/ttyS1
        self._directory = directory
        self._directories = get_shared_directories(kernel, *also_shared)
        self._boots = 0
        self._devices = []
        self._process = None
        self._has_failed = False

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for path in self._directory.glob("memory*"):
            path.unlink()

    def add_nvdimm(self, size_bytes):
        # The labels are at the end of the device, and QEMU rounds the rest down.
        self._add_memory("nvdimm,label-size=128K", size_bytes + _ALIGNMENT_BYTES)

    def add_shared_memory(self):
        """Adds a PCI device with 2 MiB of memory, and returns the file that backs it."""
        return self._add_memory("ivshmem-plain", _ALIGNMENT_BYTES)

    def _add_memory(self, device, size_bytes):
        name = f"memory{len(self._devices)}"
        path = self._directory / name
        with open(path, "wb") as file:
            file.truncate(size_bytes)
        backend = (
            f"memory-backend-file,id={name},share=on,size={size_bytes},align={_ALIGNMENT_BYTES}"
        )
        self._devices.append(
            ["-object", f"{backend},mem-path={_escape(path)}", "-device", f"{device},memdev={name}"]
        )
        return path

    @contextlib.contextmanager
    def run_job(self, job):
        """Boots the guest to run `job`. The end of the block kills it without a shutdown."""
        self._boots += 1
        self.console = self._directory / f"console-{self._boots}.log"
        self.messages.write_bytes(b"")
        initramfs = self._directory / "initramfs"
        write_initramfs(initramfs, self.kernel, self._directories, f"{PREAMBLE}{job}\n")
        with open(self.console, "wb") as log:
            self._process = subprocess.Popen(
                self._create_command(initramfs), stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        try:
            yield
        finally:
            self._kill()

    def wait_until(self, condition, seconds=WAIT_SECONDS):
        """Fails the test, and ends the guest, unless the condition comes true while it runs."""
        deadline = time.monotonic() + seconds
        while True:
            has_ended = self._has_ended()
            if condition():
                return
            if has_ended:
                self._fail("stopped too early")
            if time.monotonic() > deadline:
                self._fail(f"was killed after a wait of {seconds} s")
            time.sleep(0.05)

    def wait_for_success(self, seconds=WAIT_SECONDS):
        self.wait_until(self._has_ended, seconds)
        if b"the job ended with status 0" not in self.console.read_bytes():
            self._fail("did not finish its job")

    def _has_ended(self):
        return self._process.poll() is not None

    def _kill(self):
        self._process.kill()
        self._process.wait()

    def _fail(self, description):
        self._kill()
        if self._has_failed:
            pytest.fail(f"The guest had failed before: see {self.console}", pytrace=False)
        self._has_failed = True
        lines = self.console.read_text(errors="replace").splitlines()[-_LINES_SHOWN:]
        heading = f"The guest with Linux {self.kernel} {description}. The end of {self.console}:"
        pytest.fail("\n".join([heading, *lines]), pytrace=False)

    def _create_command(self, initramfs):
        # The signal ends the guest even if pytest itself is killed.
        command = ["setpriv", "--pdeathsig", "KILL"]
        command += [
            *(_ARM64 if self.kernel == ARM64_KERNEL else _X86_64).split(),
            *_OPTIONS.split(),
        ]
        command += ["-serial", "stdio", "-serial", f"file:{self.messages}"]
        command += ["-kernel", find_kernel_image(self.kernel), "-initrd", initramfs]
        command += ["-append", " ".join(self.kernel_arguments)]
        for device in self._devices:
            command += device
        for number, directory in enumerate(self._directories.values()):
            options = f"mount_tag=share{number},readonly=on,security_model=none,multidevs=remap"
            command += ["-virtfs", f"local,path={_escape(directory)},{options}"]
        return command


def _escape(path):
    return str(path).replace(",", ",,")
