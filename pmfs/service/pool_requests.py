"""The handlers of the requests that concern the whole pool: its snapshots and its size."""

import contextlib
import errno
import json
import os
from collections.abc import Callable, Collection, Iterator

import trio

from pmfs.base.access_probes import AccessRight
from pmfs.client.protocol import Frame, Message
from pmfs.fs.admin.grow import grow_volume
from pmfs.fs.namespace.names import ROOT
from pmfs.fs.snapshots.directory import describe_snapshots_directory
from pmfs.fs.snapshots.reserved_name import choose_new_name
from pmfs.fs.snapshots.snapshots import SNAPSHOTS_NODE
from pmfs.fs.volume import Volume
from pmfs.service.evictor import Evictor, Invalidations, WriteBack
from pmfs.service.outcomes import read_detail
from pmfs.service.permissions import Permissions
from pmfs.service.progress import create_snapshot_once
from pmfs.service.server import Attachment, Handler, get_integer

_LIST_BATCH_SIZE = 256


class PoolRequests:
    def __init__(
        self,
        volume: Volume,
        owner_uids: Collection[int],
        invalidations: Invalidations,
        retain_open_files: Callable[[int], contextlib.AbstractContextManager[None]],
        evictor: Evictor,
        write_back: WriteBack,
    ) -> None:
        self._volume, self._snapshots, self._lock = volume, volume.snapshots, volume.namespace.lock
        self._owner_uids, self._invalidations = owner_uids, invalidations
        self._retain_open_files = retain_open_files
        self._evictor, self._write_back = evictor, write_back

    def get_handlers(self) -> dict[str, Handler]:
        return {
            "snapshots.create": self._create_snapshot,
            "snapshots.delete": self._delete_snapshot,
            "snapshots.list": self._list_snapshots,
            "grow": self._grow_pool,
        }

    async def _create_snapshot(
        self, attachment: Attachment, message: Message, name: bytes
    ) -> Frame:
        self._require_owner(attachment, "make snapshots")
        await self._invalidations.wait_for_inherited()
        await trio.to_thread.run_sync(self._volume.collect_pins)
        await self._write_back.sync_files(self._evictor.list_cached_files())

        def create_snapshot() -> None:
            if new_name := choose_new_name(self._volume.engine):
                batch.add_renamed_entry(new_name)
            self._snapshots.create(name)
            # Preserving reserves space for the cached pages, which the snapshot shares.
            self._snapshots.preserve_or_delete(name, self._evictor.list_cached_files())

        async def create_under_lock() -> None:
            with self._lock:
                create_snapshot_once(self._snapshots, attachment.outcome, name, create_snapshot)

        async with self._invalidations.collect() as batch:
            await self._evictor.retry_on_enospc(create_under_lock)
        return {}, b""

    async def _delete_snapshot(
        self, attachment: Attachment, message: Message, name: bytes
    ) -> Frame:
        self._require_owner(attachment, "delete snapshots")
        await self._invalidations.wait_for_inherited()
        if attachment.outcome.find_commit():  # `Cleanup` has finished the sweep
            return {}, b""

        @contextlib.contextmanager
        def observe_commit(inos: list[int]) -> Iterator[None]:
            with attachment.outcome.watch_commit(inos) as record:
                batch.add_deleted_snapshot(name, record)
                yield

        async with self._invalidations.collect() as batch:
            with self._retain_open_files(self._snapshots.maps.get_by_name(name).number):
                with self._lock:
                    self._snapshots.delete(name, observe_commit)
                await self._sweep_snapshots()
        return {}, b""

    async def _sweep_snapshots(self) -> None:
        steps = self._snapshots.sweep()
        while True:
            with self._lock:
                if next(steps, True):
                    return
            await trio.lowlevel.checkpoint()

    async def _list_snapshots(
        self, attachment: Attachment, message: Message, payload: bytes
    ) -> Frame:
        """Replies with the next batch of snapshots whose numbers exceed `after`. The reply's
        `after` is the value for the next request."""
        self._require_list_permission(attachment)
        after, descriptions = get_integer(message, "after"), []
        for snapshot in [
            snapshot for snapshot in self._snapshots.maps.active if snapshot.number > after
        ]:
            with self._lock:
                if not snapshot.is_deleted:
                    descriptions.append(self._snapshots.describe(snapshot.name))
            after = snapshot.number
            if len(descriptions) == _LIST_BATCH_SIZE:
                break
            await trio.lowlevel.checkpoint()
        return {"after": after}, json.dumps(descriptions).encode()

    async def _grow_pool(self, attachment: Attachment, message: Message, payload: bytes) -> Frame:
        self._require_owner(attachment, "grow the pool")
        size_bytes = get_integer(message, "size_bytes")
        if records := attachment.outcome.records:  # a previous daemon has begun this request
            old_bytes = int(read_detail(records[0]))
            if size_bytes >= old_bytes:  # another request may have grown the pool further
                size_bytes = max(size_bytes, self._volume.size_bytes)
        else:
            attachment.outcome.add_record(b"%d" % self._volume.size_bytes)
            old_bytes = None
        present_bytes = await trio.to_thread.run_sync(grow_volume, self._volume, size_bytes)
        return {"old_bytes": old_bytes or present_bytes}, b""

    def _require_list_permission(self, attachment: Attachment) -> None:
        """Checks that the client may list snapshots. A client that can reach and read `.snapshots`
        needs no access to the pool's file."""
        if attachment.directory.ino not in (ROOT, SNAPSHOTS_NODE):
            attachment.pool_access.require_read("list snapshots from this directory")
        elif not attachment.pool_access.can_read:
            with self._lock:
                directory = describe_snapshots_directory(self._snapshots, self._volume.fileno())
                permissions = Permissions(self._volume.namespace, attachment.caller)
                if attachment.directory.ino == ROOT:
                    permissions.require_access(self._volume.namespace.stat(ROOT), os.X_OK)
                permissions.require_access(directory, os.R_OK)
            attachment.sandbox.require_rights(AccessRight.READ_DIR)

    def _require_owner(self, attachment: Attachment, action: str) -> None:
        if attachment.caller.uid not in self._owner_uids:
            raise OSError(errno.EPERM, f"Only root and the pool's owner may {action}")
        attachment.directory.read_mounts().require_writable()
        attachment.pool_access.require_write(action)
