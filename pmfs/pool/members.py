"""Opens the files of a pool: its only one, or the usable replicas of a mirror."""

import contextlib
import errno
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pmfs.engine.media import Persistence
from pmfs.errors import PoolError
from pmfs.pool.dax import find_dax_device
from pmfs.pool.durability import Durability, assess_durability
from pmfs.pool.file import PoolPath, open_pool_file, quote_path
from pmfs.pool.mapping import map_pool
from pmfs.pool.replicas import ReplicaInfo, ReplicaStatus, compare_replicas, examine_replica
from pmfs.pool.storage import Storage, examine_storage
from pmfs.pool.superblock_records import Label, LabelState

_NOT_EXAMINED = Durability(Persistence.EMULATED)


class Member(NamedTuple):
    path: str
    fd: int
    replica: ReplicaInfo


@dataclass
class Members:
    used: list[Member]  # by replica index
    # For a mirror that is opened with one replica: the path of the other, and why it is not used.
    absent_path: str | None = None
    absence: str = ""
    # Set by `examine_storage`, for each used member.
    storages: list[Storage] = field(default_factory=list)
    durability: Durability = _NOT_EXAMINED

    def examine_storage(self, flush_modes: list[Persistence]) -> None:
        """Finds what stores the used members. Their files must still be open."""
        self.storages = [examine_storage(member.fd) for member in self.used]
        paths = [member.path for member in self.used]
        self.durability = assess_durability(paths, flush_modes, self.storages)


def check_same_file(first: PoolPath, second: PoolPath) -> bool:
    """Returns whether both paths lead to one existing file."""
    with contextlib.suppress(OSError):
        return os.path.samefile(first, second)
    return False


def open_member(
    resources: contextlib.ExitStack,
    path: PoolPath,
    *,
    writable: bool | None,
    may_be_unmirrored: bool = False,
    inherited_fd: int | None = None,
) -> Member:
    """Opens and examines one file of a pool, which `resources` closes. If `writable` is None, the
    file is not locked. `open_pool_file` describes `inherited_fd`."""
    fd, size_bytes = open_pool_file(
        path, writable=bool(writable), locks=writable is not None, inherited_fd=inherited_fd
    )
    resources.callback(os.close, fd)
    name, replica = quote_path(path), ReplicaInfo(0)
    if size_bytes:
        with contextlib.ExitStack() as mapping:
            mapped_fd, is_device = fd, find_dax_device(os.fstat(fd)) is not None
            if is_device and not writable:  # a DAX device can be mapped only shared and writable
                mapped_fd = os.open(path, os.O_RDWR)
                mapping.callback(os.close, mapped_fd)
            media = mapping.enter_context(
                map_pool(mapped_fd, size_bytes, name, private=not is_device)
            )
            replica = examine_replica(media, name, may_be_unmirrored=may_be_unmirrored)
    return Member(os.fsdecode(path), fd, replica)


def open_members(
    resources: contextlib.ExitStack,
    path: PoolPath,
    *,
    writable: bool | None,
    degraded: bool = False,
    ignores_divergence: bool = False,
    inherited_fds: Mapping[str, int] = frozendict(),
) -> Members:
    """Opens the pool at `path`, and the other replica if it is a mirror. `resources` closes them.

    Unless `degraded`, raises ENODEV if the other replica is unusable and not known to be stale.
    Raises EUCLEAN if the replicas have diverged, unless `ignores_divergence` lets the one at `path`
    win. If `writable` is None, nothing is locked. If there are `inherited_fds`, which are open
    files by their former paths, only those are used.
    """
    if inherited_fds:
        # A daemon writes to a removed replica too, so both labels can have the state ALONE.
        linked_paths = [name for name, fd in inherited_fds.items() if os.fstat(fd).st_nlink]
        ignores_divergence, degraded = len(linked_paths) < len(inherited_fds), True
        if os.fsdecode(path) not in (paths := linked_paths or list(inherited_fds)):
            path = paths[0]
    member = open_member(
        resources,
        path,
        writable=writable,
        may_be_unmirrored=True,
        inherited_fd=inherited_fds.get(os.fsdecode(path)),
    )
    if not (label := member.replica.label):
        return Members([member])
    other_path, is_paired = _find_other_replica(member.path, label, may_have_moved=not degraded)
    if inherited_fds:
        other_paths = inherited_fds.keys() - {member.path}
        other_path, is_paired = min(other_paths, default=other_path), bool(other_paths)
    name, other_name = quote_path(member.path), quote_path(other_path)
    with contextlib.ExitStack() as other_file:
        other, status, reason = (
            None,
            ReplicaStatus.FOREIGN,
            "is not in use" if inherited_fds else f"is not the mirror of this copy, {name}",
        )
        try:
            if is_paired:
                other = open_member(
                    other_file,
                    other_path,
                    writable=writable,
                    inherited_fd=inherited_fds.get(other_path),
                )
                status = compare_replicas(member.replica, other.replica)
                is_removed = inherited_fds and other_path not in linked_paths
                reason = "has been removed" if is_removed else status.value
        except PoolError as error:
            if error.errno == errno.EBUSY:
                raise
            reason = "is missing" if error.errno == errno.ENOENT else f"cannot be used ({error})"
        if status is ReplicaStatus.DIVERGED and not ignores_divergence:
            raise PoolError(
                errno.EUCLEAN,
                f"{name} and {other_name}, the replicas of a mirror, were written apart; "
                "choose the one to keep, and run 'pmfs mirror attach --force KEPT OTHER'",
            )
        defect = member.replica.defect
        if other and (
            status is ReplicaStatus.NEWER or (status is ReplicaStatus.IN_SYNC and defect)
        ):
            members = Members(
                [other], member.path, f"{name} {(defect or ReplicaStatus.STALE).value}"
            )
            is_loss_recorded = not defect
        elif other and status is ReplicaStatus.IN_SYNC:
            members, is_loss_recorded = (
                Members([member, other][:: 1 if member.replica.can_be_primary else -1]),
                True,
            )
        elif defect is ReplicaStatus.INCOMPLETE:
            message = f"{name} {defect.value}; run 'pmfs mirror attach' again"
            raise PoolError(errno.EINVAL, message)
        else:
            members = Members([member], other_path, f"{other_name} {reason}")
            is_loss_recorded = status is ReplicaStatus.STALE
        remaining_label = members.used[0].replica.label
        if not (
            is_loss_recorded
            or degraded
            or (remaining_label and remaining_label.state == LabelState.ALONE)
        ):
            raise PoolError(
                errno.ENODEV,
                f"{name} is one replica of a mirror, and {members.absence}; "
                "continue without it by '-o degraded', degraded=True or 'pmfs mirror detach'",
            )
        if inherited_fds and all(used.replica.can_be_primary for used in members.used):
            # Direct mappings are of the replica that was first.
            members.used.sort(key=lambda used: list(inherited_fds).index(used.path))
        if other in members.used:
            resources.push(other_file.pop_all())
    return members


def inspect_members(path: PoolPath) -> Members:
    """Examines the pool at `path` without a lock, so that none of its users is disturbed. The
    descriptors in the result are closed."""
    with contextlib.ExitStack() as resources:
        return open_members(resources, path, writable=None, degraded=True)


def list_pool_paths(path: str) -> list[str]:
    """Returns the real paths by which the pool at `path` can be opened, one for each replica."""
    paths = [path]
    with contextlib.suppress(OSError):  # the caller's own open reports the error
        paths += [member.path for member in inspect_members(path).used]
    return list(dict.fromkeys(map(os.path.realpath, paths)))


def _find_other_replica(path: str, label: Label, *, may_have_moved: bool) -> tuple[str, bool]:
    """Returns the path of the other replica, and whether the file at `path` may use it. A stray
    copy of a replica may not."""
    orders = [label.paths, label.paths[::-1]]
    for own_path, other_path in orders:
        if check_same_file(path, own_path):
            return other_path, not check_same_file(path, other_path)
    # Both replicas may have been moved or copied together.
    directory, base_name = os.path.split(os.path.abspath(path))
    orders.sort(key=lambda order: os.path.basename(order[0]) != base_name)
    own_path, other_path = orders[0]
    sibling_path = os.path.normpath(
        os.path.join(directory, os.path.relpath(other_path, os.path.dirname(own_path)))
    )
    is_new_location = os.path.exists(sibling_path) and not check_same_file(sibling_path, other_path)
    if (
        os.path.basename(own_path) == base_name
        and is_new_location
        and not check_same_file(sibling_path, path)
    ):
        return sibling_path, True
    for own_path, other_path in orders:
        if may_have_moved and os.path.exists(other_path) and not os.path.exists(own_path):
            return other_path, True
    return orders[0][1], not any(map(os.path.exists, label.paths))
