"""Builds a daemon's status. The keys are those of `pmfs stat --json`."""

import os

from pmfs.client.protocol import Message
from pmfs.daemon.held_mount import HeldMount
from pmfs.fs.volume import Volume

_ENGINE_STAT_KEYS = (
    *("max_parallel_writes", "reads", "read_bytes", "writes", "written_bytes"),
    *("fast_cleanings", "thorough_cleanings", "cleaned_log_pages", "loaded_files", "arena_bytes"),
    *("directory_bytes", "clients", "mended_deaths"),
)


def build_status(volume: Volume, mount: HeldMount, supervisor_pid: int | None) -> Message:
    options, config = mount.options, mount.config
    space = volume.namespace.statfs()
    durability = volume.members.durability
    engine_stats = volume.engine.get_stats()
    return {
        "pid": os.getpid(),
        "supervisor_pid": supervisor_pid,
        "restart_count": mount.restart_count,
        "pool": options.pool,
        "mount_point": options.mount_point,
        "uuid": str(volume.uuid),
        "log": mount.log_path,
        "read_only": options.read_only,
        "access_times": options.access_times,
        "persistence": durability.persistence.value,
        "survives": durability.persistence.guarantee,
        "lock": options.lock,
        "segment_bytes": options.segment_size,
        "free_queue": options.free_queue,
        "workers": options.workers,
        "cache": config.cache,
        "parallel_writes": config.parallel_writes,
        "shared_mmap": config.shared_mmap,
        "atomic_write_bytes": config.atomic_write_bytes,
        "size_bytes": volume.size_bytes,
        "used_bytes": (space.f_blocks - space.f_bfree) * space.f_frsize,
        "available_bytes": space.f_bavail * space.f_frsize,
        "inodes": space.f_files - space.f_ffree,
        "snapshots": len(volume.snapshots.maps.active),
        "direct_mappings": len(volume.pins),
        **volume.health.get_status(volume.engine),
        "locks": volume.engine.get_lock_stats(),
    } | {name: engine_stats[name] for name in _ENGINE_STAT_KEYS}
