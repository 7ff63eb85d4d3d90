"""pyfuse3's handlers for `.snapshots` and everything below it, where the workers reject changes.

A node id there has the snapshot's number in its upper 32 bits, and the inode number in the lower.
`.snapshots` itself has the id of the first snapshot's inode 0.
"""

import bisect
import errno
import operator
import os
import stat
import struct
from collections.abc import Callable
from typing import NamedTuple

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, ReaddirToken, RequestContext, SetattrFields

from pmfs.base.access_probes import PROBE_DIRECTORY_PREFIX, AccessRight
from pmfs.base.caller import UNKNOWN_ID, Caller
from pmfs.engine.inode import Inode
from pmfs.engine.restart_state import BlockKind, RestartState
from pmfs.engine.workers import Workers
from pmfs.errors import create_os_error
from pmfs.fs.namespace.names import ROOT
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.snapshots.directory import describe_snapshots_directory
from pmfs.fs.snapshots.snapshots import SNAPSHOTS_NODE
from pmfs.fs.volume import Volume
from pmfs.fuse.access_probes import FIRST_PROBE_NODE, AccessProbes
from pmfs.fuse.adapter.handlers import handler
from pmfs.fuse.events.script import FIRST_GHOST, Script, describe_node
from pmfs.fuse.handshake import ConnectionConfig
from pmfs.fuse.notifications import invalidate_attributes
from pmfs.fuse.retained_files import RetainedFiles
from pmfs.fuse.snapshot_attributes import build_entry, derive_generation, restrict_privileges

# The kernel makes or is notified of every change, except to a file that is open for writing.
CACHE_SECONDS = 24 * 60 * 60

_NODE = struct.Struct("=Q")
_INO_MASK = SNAPSHOTS_NODE - 1
# With the longest names these fill 104 KiB, which still fits one message to the workers.
_ENTRIES_PER_REPLY = 256
_FIRST_COOKIE = 3  # after "." and ".."


class _ListedName(NamedTuple):
    cookie: int
    name: bytes
    node: int
    type_bits: int


def _build_uncached_entry(node: int = 0, type_bits: int = 0) -> EntryAttributes:
    """Returns an entry that the kernel does not cache. Without a `node` it is a negative entry."""
    return build_entry(node, restrict_privileges(Inode(0, type_bits)), 0, 0)


def _build_cached_entry(node: int, inode: Inode) -> EntryAttributes:
    is_constant = node != SNAPSHOTS_NODE and restrict_privileges(inode) is inode
    return build_entry(node, inode, CACHE_SECONDS, CACHE_SECONDS if is_constant else 0)


class SnapshotOperations(pyfuse3.Operations):
    def __init__(
        self,
        volume: Volume,
        workers: Workers,
        device_fd: int,
        config: ConnectionConfig,
        restart_state: RestartState,
        prepare_retry: Callable[[OSError], bool],
    ) -> None:
        super().__init__()
        self.prepare_retry = prepare_retry
        self._volume, self._namespace, self._snapshots = volume, volume.namespace, volume.snapshots
        self._workers, self._device_fd, self._config = workers, device_fd, config
        self.event_script = Script(volume.namespace, workers)
        self.access_probes = AccessProbes()
        self.retained_files = RetainedFiles(
            volume.namespace, workers, restart_state, self._acquire_handle
        )
        self._listings: dict[int, list[_ListedName]] = {}  # by handle
        self._restart_state = restart_state  # has the node of each handle

    def resolve_node(self, node: int) -> tuple[Namespace, int]:
        """Returns the namespace that contains `node`, and its inode number there. Raises EOPNOTSUPP
        for `.snapshots` itself."""
        if node < SNAPSHOTS_NODE:
            return self._namespace, node
        if node == SNAPSHOTS_NODE:
            raise create_os_error(errno.EOPNOTSUPP)
        return self._snapshots.open_view_by_number(node >> 32), node & _INO_MASK

    def read_reply_inode(self, node: int) -> Inode:
        """Returns the inode for the reply to a GETATTR or STATX of `node`, which must be in
        progress. It has its true privileges only if the kernel will not cache them."""
        inode = self._read_inode(node)
        restricted = restrict_privileges(inode)
        is_safe = restricted is inode or (
            self._config.discards_outdated_attributes
            and invalidate_attributes(self._device_fd, node)
        )
        return inode if is_safe else restricted

    def _read_inode(self, node: int) -> Inode:
        if node == SNAPSHOTS_NODE:
            return describe_snapshots_directory(self._snapshots, self._volume.fileno())
        namespace, ino = self.resolve_node(node)
        return namespace.stat(ino)

    def _describe_node(self, node: int) -> EntryAttributes:
        """Returns the entry of `node` for a look-up, whose attributes the kernel always caches."""
        inode = self._read_inode(node)
        entry = _build_cached_entry(node, restricted := restrict_privileges(inode))
        if restricted is not inode:
            entry.attr_timeout = 0
        secret = self._volume.uuid.bytes
        entry.generation = derive_generation(secret, node, inode) if node > SNAPSHOTS_NODE else 0
        return entry

    def _find_node(self, parent: int, name: bytes) -> int:
        if name == b".":
            return parent
        if parent == ROOT:
            return SNAPSHOTS_NODE
        if parent == SNAPSHOTS_NODE:
            return (
                ROOT
                if name == b".."
                else self._snapshots.maps.get_by_name(name).number << 32 | ROOT
            )
        namespace, ino = self.resolve_node(parent)
        if (ino, name) == (ROOT, b".."):
            return SNAPSHOTS_NODE
        return parent - ino + namespace.lookup(ino, name).ino

    @handler
    def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        if self.event_script.is_helper(ctx.pid):
            return self.event_script.answer_lookup(parent_inode, name)
        if entry := self.access_probes.find_entry(parent_inode, name):
            return entry
        if parent_inode >= FIRST_PROBE_NODE or (
            parent_inode < SNAPSHOTS_NODE and name.startswith(PROBE_DIRECTORY_PREFIX)
        ):
            raise create_os_error(errno.ENOENT)
        with self._namespace.lock:
            try:
                return self._describe_node(self._find_node(parent_inode, name))
            except FileNotFoundError:
                return _build_uncached_entry()

    @handler
    def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        if inode >= FIRST_GHOST:
            return describe_node(inode)
        if inode >= FIRST_PROBE_NODE:
            return self.access_probes.get_entry(inode)
        with self._namespace.lock:
            return _build_cached_entry(inode, self.read_reply_inode(inode))

    def _chmod_snapshots(self, attr: EntryAttributes, fields: SetattrFields) -> EntryAttributes:
        """Changes the mode, the only change that `.snapshots` accepts. The kernel has checked the
        caller."""
        if fields.update_uid or fields.update_gid or not fields.update_mode:
            raise create_os_error(errno.EROFS)
        with self._namespace.lock:
            self._snapshots.set_directory_mode(stat.S_IMODE(attr.st_mode))
            return self._describe_node(SNAPSHOTS_NODE)

    @handler
    def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        namespace, ino = self.resolve_node(inode)
        return namespace.readlink(ino)

    @handler
    def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        if inode == SNAPSHOTS_NODE:
            raise create_os_error(errno.ENODATA)
        namespace, ino = self.resolve_node(inode)
        return namespace.get_xattr(ino, name)

    @handler
    def listxattr(self, inode: int, ctx: RequestContext) -> list[bytes]:
        if inode == SNAPSHOTS_NODE:
            return []
        namespace, ino = self.resolve_node(inode)
        names = namespace.list_xattrs(ino)
        public = [name for name in names if not name.startswith(b"trusted.")]
        if public == names:
            return names
        # A caller whose uid is unknown may be root, whose backups must be complete.
        caller = Caller(ctx.uid, ctx.gid, ctx.pid).resolve_ids()
        return names if caller.uid in (0, UNKNOWN_ID) else public

    @handler
    def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        if inode >= FIRST_PROBE_NODE:
            self.access_probes.record_open(inode, flags)
        if flags & (os.O_ACCMODE | os.O_TRUNC) != os.O_RDONLY:
            raise create_os_error(errno.EROFS)
        return FileInfo(self._workers.open_frozen(inode, self._acquire_handle(inode)))

    def _acquire_handle(self, node: int) -> int:
        """Returns the engine's handle of the file `node`, which the caller releases."""
        with self._namespace.lock:
            namespace, ino = self.resolve_node(node)
            return namespace.engine.acquire_handle(ino)

    @handler
    def opendir(self, inode: int, ctx: RequestContext) -> int:
        if inode >= FIRST_PROBE_NODE:
            self.access_probes.record_probe(inode, AccessRight.READ_DIR)
        listing = self._list_directory(inode)
        handle = self._restart_state.add_block(BlockKind.SNAPSHOT_LISTING, _NODE.pack(inode))
        self._listings[handle] = listing
        return handle

    def _list_directory(self, inode: int) -> list[_ListedName]:
        """Returns the names in the order of their cookies, which are the same at each call."""
        with self._namespace.lock:
            listing = [
                _ListedName(len(name), name, self._find_node(inode, name), stat.S_IFDIR)
                for name in (b".", b"..")
            ]
            if inode == SNAPSHOTS_NODE:
                listing += [
                    _ListedName(
                        _FIRST_COOKIE + s.number, s.name, s.number << 32 | ROOT, stat.S_IFDIR
                    )
                    for s in self._snapshots.maps.active
                ]
            else:
                namespace, directory_ino = self.resolve_node(inode)
                # The engine's order can change when the snapshot gets its own copy of a directory.
                entries = sorted(namespace.list_entries(directory_ino), key=operator.itemgetter(1))
                listing += [
                    _ListedName(cookie, name, inode - directory_ino + ino, type_bits)
                    for cookie, (_, name, ino, type_bits) in enumerate(entries, _FIRST_COOKIE)
                ]
        return listing

    @handler
    def readdir(self, fh: int, start_id: int, token: ReaddirToken) -> None:
        if fh not in self._listings:  # a previous daemon has opened it
            (node,) = _NODE.unpack(self._restart_state.read_block(fh))
            self._listings[fh] = self._list_directory(node)
        listing = self._listings[fh]
        start = bisect.bisect(listing, start_id, key=operator.attrgetter("cookie"))
        with self._namespace.lock:
            for cookie, name, node, type_bits in listing[start : start + _ENTRIES_PER_REPLY]:
                try:
                    entry = (
                        self._describe_node(node)
                        if cookie >= _FIRST_COOKIE
                        else _build_uncached_entry(node, type_bits)
                    )
                except OSError:  # one damaged inode must not hide its neighbours
                    entry = _build_uncached_entry(node, type_bits)
                if not pyfuse3.readdir_reply(token, name, entry, cookie):
                    return

    @handler
    def releasedir(self, fh: int) -> None:
        self._listings.pop(fh, None)
        self._restart_state.remove_block(fh)
