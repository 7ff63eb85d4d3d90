"""What a guest boots from: one of Debian's kernels, and a root that holds its job."""

import lzma
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
CACHE = (CHECKOUT / ".vm_cache").resolve()  # scripts/setup fills it
KERNELS = ("6.1", "6.12")
ARM64_KERNEL, ARM64_ROOT = "6.1-arm64", CACHE / "arm64"
ARM64_PYTHON = CACHE / f"python-{(CHECKOUT / '.python-version').read_text().strip()}-arm64"

_MODULES_FOR_SHARES = ("virtio_pci", "9pnet_virtio", "9p")
_TEXT_FILES = {
    "etc/passwd": "root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/false\n",
    "etc/group": "root:x:0:\nnogroup:x:65534:\n",
}


def find_kernel_image(kernel):
    images = list(CACHE.glob(f"{kernel}/boot/vmlinuz-*"))
    if not images:
        raise FileNotFoundError(f"Linux {kernel} is not in {CACHE}; scripts/setup fetches it")
    return images[0]


def get_shared_directories(kernel, *extra_directories):
    """Maps each directory that a guest sees of the host to the host's directory."""
    if kernel == ARM64_KERNEL:
        directories, shared = {Path("/usr"): ARM64_ROOT / "usr"}, [CHECKOUT, CACHE]
    else:
        directories = {}
        shared = ["/usr", "/etc/alternatives", CHECKOUT, CACHE, sys.base_prefix, sys.prefix]
    for directory in map(Path, [*shared, *extra_directories]):
        if not any(map(directory.is_relative_to, directories)):
            directories[directory] = directory
    return directories


def write_initramfs(path, kernel, directories, job):
    """Writes an initramfs that runs the shell script `job`, with `directories` as share0,
    share1..."""
    shares = "".join(f"share{number} {directory}\n" for number, directory in enumerate(directories))
    busybox = CACHE / "busybox/bin/busybox"
    with tempfile.TemporaryDirectory() as scratch, open(path, "wb") as archive:
        root = Path(scratch)
        (root / "etc").mkdir()
        (root / "modules").mkdir()
        for name, text in (_TEXT_FILES | {"job": job, "shares": shares}).items():
            (root / name).write_text(text)
        for number, module in enumerate(_read_share_modules(kernel)):
            (root / f"modules/{number:02}.ko").write_bytes(module)
        shutil.copy(Path(__file__).with_name("init"), root)
        shutil.copy(ARM64_ROOT / "bin/busybox" if kernel == ARM64_KERNEL else busybox, root)
        shutil.copy("/etc/ld.so.cache", root / "etc")
        (root / "etc/mtab").symlink_to("/proc/self/mounts")
        (root / "all-modules").symlink_to(CACHE / kernel / "lib/modules")
        names = "\n".join(str(entry.relative_to(root)) for entry in sorted(root.rglob("*")))
        command = [busybox, "cpio", "-o", "-H", "newc", "-R", "0:0"]
        subprocess.run(command, input=names.encode(), stdout=archive, cwd=root, check=True)


def _read_share_modules(kernel):
    """Yields the contents of the modules that 9p needs, in load order."""
    release = find_kernel_image(kernel).name.removeprefix("vmlinuz-")
    modprobe = ["/sbin/modprobe", "-C", os.devnull, "-d", CACHE / kernel, "-S", release]
    steps = subprocess.check_output(
        [*modprobe, "--show-depends", "--all", *_MODULES_FOR_SHARES], text=True
    )
    for step in dict.fromkeys(steps.splitlines()):
        action, _, name = step.strip().partition(" ")
        if action == "insmod":  # and not "builtin"
            contents = Path(name).read_bytes()
            yield lzma.decompress(contents) if name.endswith(".xz") else contents
