"""Keeps track of event helpers that may outlive their daemon.

An event helper repeats a commit's changes of names through the mount, and only its own daemon knows
not to apply them. It exits when that daemon ends, but a call can be under way by then.
"""

import os
import struct

import trio

from pmfs.engine import ffi
from pmfs.engine.restart_state import BlockKind, RestartState

_PID = struct.Struct("=I")
_MIN_POLL_SECONDS, _MAX_POLL_SECONDS = 0.005, 1


class RetiredHelpers:
    """`pids` is the array of the earlier daemons' helpers, whose requests the workers reject."""

    def __init__(self, state: RestartState) -> None:
        self._state = state
        self._handles = list(state.list_blocks(BlockKind.EVENT_HELPER))
        self._current_handle: int | None = None
        pids = [_PID.unpack(state.read_block(handle))[0] for handle in self._handles]
        self.pids = ffi.new("uint32_t[]", pids)
        self._remove_ended()

    def record_current(self, pid: int) -> None:
        """Records this daemon's helper before its first call. A `pid` of 0 means none."""
        if self._current_handle is not None:
            self._state.remove_block(self._current_handle)
        self._current_handle = (
            self._state.add_block(BlockKind.EVENT_HELPER, _PID.pack(pid)) if pid else None
        )

    async def wait_for_exits(self) -> None:
        """Forgets each helper when it has ended, since its pid can then be reused."""
        delay_seconds = _MIN_POLL_SECONDS
        while any(self.pids):
            await trio.sleep(delay_seconds)
            self._remove_ended()
            delay_seconds = min(2 * delay_seconds, _MAX_POLL_SECONDS)

    def _remove_ended(self) -> None:
        for index, handle in enumerate(self._handles):
            try:
                if self.pids[index]:
                    os.kill(self.pids[index], 0)
            except ProcessLookupError, PermissionError:
                self.pids[index] = 0
                self._state.remove_block(handle)
