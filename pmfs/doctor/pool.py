"""Checks a pool. It is read without its lock, so that its users are not disturbed."""

import contextlib
import os
from typing import NamedTuple

from pmfs.base.messages import format_error
from pmfs.base.ranges import merge_ranges
from pmfs.base.sizes import format_size
from pmfs.client.control import ControlClient
from pmfs.client.protocol import Message
from pmfs.doctor import Finding, Status
from pmfs.engine.media import PAGE_BYTES, Persistence
from pmfs.mounts.pools import find_mount_of_pool
from pmfs.mounts.table import MountEntry
from pmfs.pool import superblock, superblock_records
from pmfs.pool.bad_blocks import list_kernel_bad_pages
from pmfs.pool.bad_page_record import recheck_bad_pages
from pmfs.pool.dax import find_dax_device
from pmfs.pool.durability import assess_durability
from pmfs.pool.file import get_size_bytes, quote_path
from pmfs.pool.mapping import map_pool
from pmfs.pool.members import inspect_members, list_pool_paths
from pmfs.pool.shutdown_count import ShutdownCount, describe_unsafe_shutdown, read_shutdown_count
from pmfs.pool.storage import Storage, examine_storage

_PERSISTENCE_REMEDIES = {
    Persistence.MSYNC: "for speed, move it to a file system mounted with -o dax, or a DAX device",
    Persistence.EMULATED: "to survive power loss, move it to persistent memory or a disk",
}


class _PoolFile(NamedTuple):
    superblock: superblock.Superblock
    label: superblock_records.Label | None
    shutdown_counts: list[ShutdownCount]
    bad_page_count: int
    flush_mode: Persistence
    storage: Storage


def examine_pool(path: str) -> list[Finding]:
    try:
        pool_file = _read_pool_file(path)
        paths = list_pool_paths(path)
        replicas = [pool_file, *map(_read_pool_file, paths[1:])]
    except OSError as error:
        return [_convert_error("pool", "fault", error, "name a pool that you may read")]
    mount = find_mount_of_pool(*paths)
    return [
        (None if mount else _check_shutdown(replicas)) or _check_state(pool_file.superblock, mount),
        _check_persistence(paths, replicas),
        *(_check_mount(mount) if mount else _check_unmounted(path, pool_file)),
    ]


def _read_pool_file(path: str) -> _PoolFile:
    name = quote_path(path)
    with contextlib.ExitStack() as stack:
        device = find_dax_device(os.stat(path))  # which can be mapped only shared and writable
        fd = os.open(path, (os.O_RDWR if device else os.O_RDONLY) | os.O_NONBLOCK | os.O_NOCTTY)
        stack.callback(os.close, fd)
        size_bytes = get_size_bytes(fd, path)
        if not size_bytes:
            raise superblock.create_not_a_pool_error(name)
        media = stack.enter_context(map_pool(fd, size_bytes, name, private=device is None))
        header = superblock.read_superblock(media, name, read_only=True)
        listed = list_kernel_bad_pages(fd)
        bad_pages = merge_ranges([*recheck_bad_pages(media, header, [listed]).unreadable, *listed])
        return _PoolFile(
            superblock=header,
            label=superblock_records.read_label(media, header),
            shutdown_counts=superblock_records.read_shutdown_counts(media, header),
            bad_page_count=sum(map(len, bad_pages)),
            flush_mode=media.persistence,
            storage=examine_storage(fd),
        )


def _check_shutdown(replicas: list[_PoolFile]) -> Finding | None:
    current = [read_shutdown_count(replica.storage) for replica in replicas]
    cause = describe_unsafe_shutdown(replicas[0].shutdown_counts, current)
    if replicas[0].superblock.is_clean or not cause:
        return None
    return Finding("pool", "fault", f"it may have lost writes, as {cause}", "run 'pmfs fsck'")


def _check_persistence(paths: list[str], replicas: list[_PoolFile]) -> Finding:
    persistence, reason = assess_durability(
        paths,
        [replica.flush_mode for replica in replicas],
        [replica.storage for replica in replicas],
    )
    detail = f"{persistence.value}: a returned write survives {persistence.guarantee}"
    remedy = _PERSISTENCE_REMEDIES.get(persistence)
    detail += f", as {reason}" if reason else ""
    return Finding("persistence", "lack" if remedy else "ok", detail, remedy)


def _check_unmounted(path: str, pool_file: _PoolFile) -> list[Finding]:
    findings = _check_errors(
        0, pool_file.bad_page_count, pool_file.label.repairs if pool_file.label else 0
    )
    if pool_file.label:
        try:
            members = inspect_members(path)
            findings.append(
                _check_mirror([member.path for member in members.used], members.absence)
            )
        except OSError as error:
            findings.append(_convert_error("mirror", "fault", error, "run 'pmfs fsck'"))
    return findings


def _check_errors(errors: int, bad_pages: int, repairs: int) -> list[Finding]:
    if not (errors or bad_pages or repairs):
        return []
    detail = f"errors {errors}, bad pages {bad_pages}, pages repaired {repairs}"
    return [Finding("media", "lack", detail, "run 'pmfs scrub', and think of replacing the device")]


def _check_mirror(replicas: list[str], absence: str | None) -> Finding:
    if absence:
        path = quote_path(replicas[0])
        remedy = f"unmount, and run 'pmfs mirror attach' with {path} and a second path"
        return Finding("mirror", "lack", f"degraded: {absence}", remedy)
    return Finding("mirror", "ok", f"whole: {' and '.join(map(quote_path, replicas))}")


def _check_state(header: superblock.Superblock, mount: MountEntry | None) -> Finding:
    size = format_size(header.page_count * PAGE_BYTES)
    if header.bad_copy is not None:
        return Finding("pool", "lack", f"{size}, with a damaged superblock", "run 'pmfs fsck -p'")
    if mount:
        return Finding("pool", "ok", f"{size}, mounted on {mount.mount_point}")
    if header.is_clean:
        return Finding("pool", "ok", f"{size}, closed cleanly")
    remedy = "if no program has it open, run 'pmfs recover', or just mount it"
    return Finding("pool", "lack", f"{size}, open in a program or left by a crash", remedy)


def _check_mount(mount: MountEntry) -> list[Finding]:
    try:
        with ControlClient(mount) as daemon:
            status = daemon.send_request("stat")
    except OSError as error:
        severity: Status = "lack" if isinstance(error, PermissionError) else "fault"
        return [_convert_error("mount", severity, error, "ask as root or as the daemon's user")]
    errors = status["media_errors"] + status["checksum_errors"]
    findings = _check_errors(errors, status["bad_pages"], status["repairs"])
    if mirror := status.get("mirror"):
        findings.append(_check_mirror(mirror["halves"], mirror["reason"]))
    return [*findings, _check_features(status)]


def _check_features(status: Message) -> Finding:
    """Checks the features that the daemon and the kernel negotiated."""
    settings = f"{status['cache']} cache, {status['workers']} workers"
    if not status["parallel_writes"]:
        remedy = "mount with --parallel-writes and two or more workers, on Linux 6.2 or later"
        return Finding("mount", "lack", f"{settings}: writers to one file take turns", remedy)
    if not status["shared_mmap"]:
        remedy = "mount with --cache page, or use Linux 6.9 or later"
        return Finding("mount", "lack", f"{settings}: shared mmap is refused", remedy)
    return Finding("mount", "ok", f"{settings}: parallel writes and shared mmap")


def _convert_error(name: str, status: Status, error: OSError, default_remedy: str) -> Finding:
    """Converts `error` to a finding. A pmfs error ends with its remedy; others get
    `default_remedy`."""
    detail, separator, remedy = format_error(error).rpartition("; ")
    if separator and error.filename is None:
        return Finding(name, status, detail, remedy)
    return Finding(name, status, format_error(error), default_remedy)
