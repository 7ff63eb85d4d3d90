"""Answers the requests of the helper process, none of which is ever applied.

For each call the helper is shown its names as they were before that step of the transaction. The
kernel caches no name from these replies, so every other process goes on seeing the committed state.

A *ghost* is a node that exists only in such a reply. It stands in where the real inode would raise
a false event, and a ghost directory is the other end of a rename that has only one.
"""

import errno
import itertools
import os
import stat
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pyfuse3 import EntryAttributes

from pmfs.engine.inode import Inode
from pmfs.engine.workers import Workers
from pmfs.errors import create_os_error
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fuse.snapshot_attributes import build_entry
from pmfs.transactions.draft import Entry

# The nodes of a snapshot number that is never reached. The lowest bit marks a directory.
FIRST_GHOST = 0xFFFFFFFF << 32
GHOST_NAME = b".pmfs-" + os.urandom(8).hex().encode()
SYNC_GHOST_NAME = GHOST_NAME + b"-sync"
# A ghost never changes. Otherwise each permission check in the ghost directory would be a request.
_ATTRIBUTE_TIMEOUT_SECONDS = 3600


@dataclass
class ScriptedCall:
    function: str  # of `os`
    entries: list[Entry]
    nodes: list[int]  # what each of `entries` leads to before the call, or 0
    created_node: int = 0


def describe_node(node: int) -> EntryAttributes:
    """Returns the entry of the ghost or inode `node`. The workers add a real inode's attributes."""
    file_type = stat.S_IFDIR if node & 1 else stat.S_IFREG
    inode = Inode(0, file_type | 0o700, 1, os.geteuid(), os.getegid())
    return build_entry(node, inode, 0, _ATTRIBUTE_TIMEOUT_SECONDS)


class Script:
    """Holds the calls that the event helper is about to make, and answers both helpers'
    look-ups."""

    def __init__(self, namespace: Namespace, workers: Workers) -> None:
        self._namespace, self._workers = namespace, workers
        self._ghost_numbers = itertools.count()
        self._calls: list[ScriptedCall] = []  # in reverse, so that the current one is last
        self._is_stable: Callable[[Entry], bool] = lambda _: False
        self.helper_pid: int | None = None  # of the event helper
        self._sync_helper_pid: int | None = None
        self.ghost_directory = 0
        self._sync_ghost_directory = self.create_ghost(is_directory=True)

    def set_helper_pid(self, pid: int) -> None:
        """Sets the pid of the event helper. 0 stands for none, as it does in a request from another
        pid namespace."""
        self.helper_pid = pid or None
        self._workers.set_event_helper(pid)

    def set_sync_helper_pid(self, pid: int) -> None:
        """Like `set_helper_pid`, for the sync helper, whose only scripted requests are look-ups."""
        self._sync_helper_pid = pid or None
        self._workers.set_sync_helper(pid)

    def is_helper(self, pid: int) -> bool:
        """Whether `answer_lookup` answers the look-ups of thread `pid`."""
        return pid in (self.helper_pid, self._sync_helper_pid)

    def create_ghost(self, is_directory: bool) -> int:
        """Returns the node id of a new ghost."""
        return FIRST_GHOST | next(self._ghost_numbers) % (1 << 31) << 1 | is_directory

    def load_calls(self, calls: Sequence[ScriptedCall], is_stable: Callable[[Entry], bool]) -> None:
        """Sets the `calls` that the helper makes next. A call fails unless `is_stable` holds for
        each of its entries."""
        self._calls, self._is_stable = list(reversed(calls)), is_stable

    def answer_lookup(self, parent: int, name: bytes) -> EntryAttributes:
        """Returns what `name` in `parent` is for a helper, or raises ENOENT."""
        call = self._calls[-1] if self._calls else None
        if call and (parent, name) in call.entries:
            self._require_stable(call)
            node = call.nodes[call.entries.index((parent, name))]
        elif name == GHOST_NAME:
            node = self.ghost_directory
        elif name == SYNC_GHOST_NAME:
            node = self._sync_ghost_directory
        elif parent >= FIRST_GHOST:
            node = self._find_by_number(name)
        else:
            node = self._namespace.lookup(parent, name).ino
        if not node:
            raise create_os_error(errno.ENOENT)
        return describe_node(node)

    def acknowledge_call(self, *entries: Entry) -> EntryAttributes:
        """Returns the entry of the node that the call creates, if it creates one."""
        if not self._calls or self._calls[-1].entries != list(entries):
            raise create_os_error(errno.EPERM)
        self._require_stable(self._calls[-1])
        return describe_node(self._calls.pop().created_node)

    def _find_by_number(self, name: bytes) -> int:
        """Resolves `name` in a ghost directory, which has each inode under its number. Returns 0
        for a directory that has a parent, whose dentry the look-up would move."""
        if not name.isdigit():
            return 0
        inode = self._namespace.stat(int(name))
        return 0 if stat.S_ISDIR(inode.mode) and inode.link_count else int(name)

    def _require_stable(self, call: ScriptedCall) -> None:
        if not all(entry[0] >= FIRST_GHOST or self._is_stable(entry) for entry in call.entries):
            raise create_os_error(errno.EAGAIN)
