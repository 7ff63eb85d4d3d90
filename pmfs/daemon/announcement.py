"""The messages with which a daemon starts."""

from collections.abc import Iterator

from pmfs.base.sizes import format_size
from pmfs.daemon.held_mount import HeldMount
from pmfs.fs.volume import Volume


def describe_mount(mount: HeldMount, volume: Volume) -> Iterator[str]:
    options, config = mount.options, mount.config
    if volume.recovery:
        yield volume.recovery.format_summary()
    if mount.restart_count:
        yield f"Took over {options.mount_point}; this is restart {mount.restart_count}."
        yield from _describe_health(volume)
        return
    access = ", read-only" if options.read_only else ""
    yield f"Mounted {options.pool} on {options.mount_point}{access}."
    persistence = volume.members.durability.persistence
    yield f"Persistence is {persistence.value}: a returned write survives {persistence.guarantee}."
    alignment = "" if config.direct_writers else ", from resident memory to a page boundary,"
    yield f"A write of up to {format_size(config.atomic_write_bytes)}{alignment} is all or nothing."
    if options.user:
        yield f"The daemon runs as user {options.user.name}, so the mount is nosuid and nodev."
    if options.user and "allow_other" not in options.flags:
        yield "Only that user can access it; -o allow_other also admits root and other users."
    yield from _describe_health(volume)
    yield from config.notes
    if options.access_times != "noatime" and not config.direct:
        yield "Access times miss the reads that an open file finds in the cache."


def _describe_health(volume: Volume) -> Iterator[str]:
    health = volume.health.get_status(volume.engine)
    if (mirror := health["mirror"]) and mirror["absent"]:
        yield f"The mirror is degraded: {mirror['reason']}. 'pmfs mirror attach' restores it."
    if health["bad_pages"]:
        yield f"Bad pages: {health['bad_pages']}. 'pmfs scrub' names the files in them."
