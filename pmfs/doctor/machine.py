"""Checks the features of the kernel and the CPU."""

import os
import platform
import re
import shutil

from pmfs.doctor import Finding
from pmfs.engine import lib
from pmfs.engine.media import get_flush_instruction
from pmfs.mounts import fusermount
from pmfs.pool import dax
from pmfs.pool.nvdimm import detect_eadr
from pmfs.run.environment import NO_KEYS_VARIABLE

_OLDEST_LINUX = (4, 20)
_PARALLEL_WRITES_LINUX = (6, 2)
_DIRECT_MMAP_LINUX = (6, 6)
_BOTH_LINUX = (6, 9)
_HELPERS = ("mount.fuse.pmfs", "umount.fuse.pmfs", "fsck.fuse.pmfs")


def examine_machine() -> list[Finding]:
    release = platform.release()
    return [
        check_fuse(release),
        *check_kernel(release),
        check_helpers(),
        check_dax(),
        check_flush(get_flush_instruction()),
        check_eadr(),
        check_protection_keys(),
    ]


def check_fuse(release: str) -> Finding:
    if _parse_version(release) < _OLDEST_LINUX:
        return Finding("fuse", "fault", f"Linux {release} is too old", "use Linux 4.20 or later")
    try:
        fusermount.require_fuse()
    except OSError as error:
        detail, _, remedy = str(error).partition("; ")
        return Finding("fuse", "fault", detail, remedy)
    try:
        os.close(os.open(fusermount.DEVICE, os.O_RDWR))
    except OSError as error:
        remedy = f"run 'modprobe fuse', or start the container with --device {fusermount.DEVICE}"
        return Finding("fuse", "fault", f"{fusermount.DEVICE}: {error.strerror}", remedy)
    method = "fusermount3" if fusermount.detect_fusermount_required() else "mount(2)"
    return Finding("fuse", "ok", f"this user can open {fusermount.DEVICE}, and mounts by {method}")


def check_kernel(release: str) -> list[Finding]:
    """Infers the FUSE features from `release`, since the kernel reports them only to a new
    mount."""
    version, linux = _parse_version(release), f"Linux {release}"
    upgrade = "use Linux 6.9 or later"
    if version >= _BOTH_LINUX:
        writes = Finding("parallel_writes", "ok", f"{linux} lets writers to one file run at once")
    elif version >= _PARALLEL_WRITES_LINUX:
        detail = f"{linux} has them only with --parallel-writes, which gives up shared mmap"
        writes = Finding("parallel_writes", "lack", detail, f"give that, or {upgrade}")
    else:
        detail = f"{linux} makes writers to one file take turns"
        writes = Finding("parallel_writes", "lack", detail, upgrade)
    if version >= _DIRECT_MMAP_LINUX:
        return [writes, Finding("shared_mmap", "ok", "works with either cache")]
    detail = "works only with --cache page, the default here"
    return [writes, Finding("shared_mmap", "lack", detail, upgrade)]


def check_helpers() -> Finding:
    missing = [name for name in _HELPERS if not shutil.which(name, path="/sbin")]
    if not missing:
        return Finding("helpers", "ok", "/etc/fstab can name the type fuse.pmfs")
    return Finding(
        "helpers",
        "lack",
        f"/sbin has no {', '.join(missing)}; only /etc/fstab needs them",
        'sudo ln -sf "$(dirname "$(command -v pmfs)")"/*.pmfs /sbin/',
    )


def check_dax() -> Finding:
    devices = [path.name for path in dax.SYSFS.glob("bus/dax/drivers/device_dax/dax*")]
    for switch in dax.SYSFS.glob("block/*/queue/dax"):
        if switch.read_text().strip() == "1":
            devices.append(switch.parents[1].name)
    if devices:
        return Finding("dax", "ok", ", ".join(sorted(devices)))
    return Finding(
        "dax",
        "lack",
        "no device offers it, so a pool is either emulated or slow",
        "with persistent memory, run 'ndctl create-namespace --mode fsdax'; without, boot with "
        "memmap= to emulate some",
    )


def check_flush(instruction: str) -> Finding:
    if instruction in ("clwb", "dc cvap"):
        return Finding("flush", "ok", instruction)
    if instruction == "dc cvac":
        detail = "dc cvac, which need not reach persistent memory"
        return Finding("flush", "lack", detail, "use an ARMv8.2 CPU, which has dc cvap")
    detail = f"{instruction}, which evicts each line that it flushes"
    return Finding("flush", "lack", detail, "use a CPU with clwb")


def check_eadr() -> Finding:
    if detect_eadr():
        return Finding("eadr", "ok", "the CPU's caches survive power loss")
    return Finding(
        "eadr",
        "lack",
        "the kernel reports none, so a store to a direct mapping is durable only once flushed",
        "enable eADR in the firmware, if the platform has it",
    )


def check_protection_keys() -> Finding:
    risk = "so a stray pointer of a program under 'pmfs run' can damage the pool"
    if NO_KEYS_VARIABLE in os.environb:
        detail = f"{NO_KEYS_VARIABLE.decode()} is set, {risk}"
        return Finding("protection_keys", "lack", detail, "unset that variable")
    if lib.seccomp_probe_protection_keys():
        detail = "a program under 'pmfs run' cannot access the pool outside a call"
        return Finding("protection_keys", "ok", detail)
    return Finding(
        "protection_keys",
        "lack",
        f"this process cannot use any, {risk}",
        "use an x86-64 CPU with the flag ospke, and allow @pkey in any seccomp filter",
    )


def _parse_version(release: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", release)[:2]))
