"""What a daemon needs in order to serve an existing mount. The supervisor keeps a copy."""

import dataclasses
import errno
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pmfs.client.protocol import Message
from pmfs.daemon.options import MountOptions
from pmfs.daemon.user import DaemonUser
from pmfs.engine.restart_state import RESTART_STATE_VERSION
from pmfs.errors import PoolError
from pmfs.fuse.handshake import ConnectionConfig
from pmfs.mounts.table import MountEntry

# The descriptors that every mount has. Each file of the pool is under its path, which is absolute.
DEVICE, LISTENER, RESTART_STATE = "device", "listener", "restart state"
NOTIFIERS = ("first notifier", "second notifier")
MARK = "mark"  # has the pool's DAEMON_MARK
CONNECTION_QUEUE = ("daemon end of queue", "client end of queue")
MOUNTER = "mounter"  # only with `--user`
CLONE = "clone"  # only while `WriteBackDrain` holds it
MONITOR_PREFIX = "monitor of "  # and a path; see `write_errors`


@dataclass(frozen=True)
class HeldMount:
    """RESTART_STATE_VERSION covers these fields, and those of their types."""

    options: MountOptions
    entry: MountEntry
    config: ConnectionConfig
    uuid: str  # of the pool, in hexadecimal
    log_path: str | None
    fds: dict[str, int]
    restart_count: int = 0

    @property
    def pool_fds(self) -> dict[str, int]:
        """The files of the pool by path. Their open files have the pool's locks."""
        return {name: fd for name, fd in self.fds.items() if os.path.isabs(name)}

    @property
    def monitor_fds(self) -> dict[str, int]:
        """The monitors of `write_errors`, by path."""
        names = (name for name in self.fds if name.startswith(MONITOR_PREFIX))
        return {name.removeprefix(MONITOR_PREFIX): self.fds[name] for name in names}

    def pack(self) -> tuple[Message, list[int]]:
        """Returns the arguments of `unpack`. The descriptors are borrowed."""
        fields = dataclasses.asdict(self) | {"fds": list(self.fds)}
        return fields | {"version": RESTART_STATE_VERSION}, list(self.fds.values())

    @classmethod
    def unpack(cls, fields: Message, fds: Sequence[int]) -> HeldMount:
        """Raises EPROTO if another version has packed `fields`."""
        if (version := fields["version"]) != RESTART_STATE_VERSION:
            raise PoolError(
                errno.EPROTO,
                f"the state of the mount has version {version}, and this release needs version "
                f"{RESTART_STATE_VERSION}; unmount the pool and mount it again",
            )
        user = fields["options"]["user"]
        options = fields["options"] | {"user": user and DaemonUser(**_restore_tuples(user))}
        return cls(
            MountOptions(**_restore_tuples(options)),
            MountEntry(**fields["entry"]),
            ConnectionConfig(**_restore_tuples(fields["config"])),
            fields["uuid"],
            fields["log_path"],
            dict(zip(fields["fds"], fds, strict=True)),
            fields["restart_count"],
        )


def _restore_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    """Undoes JSON's conversion of tuples to lists."""
    return {name: tuple(v) if isinstance(v, list) else v for name, v in fields.items()}
