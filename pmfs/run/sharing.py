"""Lets the clients of `pmfs run` use the daemon's engine, and recovers from their deaths."""

import contextlib
import errno
import os
import stat
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future

from pmfs.engine.sharing import ClientTable, find_stale_client
from pmfs.errors import PoolError
from pmfs.fs.volume import Volume
from pmfs.pool.fencing import clear_client_marks
from pmfs.pool.lock_offsets import CLIENT_MARKS
from pmfs.pool.mapping import map_pool
from pmfs.pool.record_locks import probe_mark, reopen_file, set_mark
from pmfs.run.fence_agent import FenceAgent

_HELD_TABLE, _HELD_POOL_FILES = "client table", ("clients' pool", "clients' mirror")
_FENCE_TIMEOUT_SECONDS = 1
_FENCE_POLL_SECONDS = 0.0005


def fence_previous_clients(held_fds: Mapping[str, int]) -> dict[str, int]:
    """Clears the marks of the previous daemon's clients, once none is inside an operation. Closes
    that daemon's `Sharing.held_fds`, and returns the other items of `held_fds`.

    The fence agent does the same, but it may still be starting, or may have been killed. It reports
    a client that is stopped, and it can read the table of another build."""
    other_fds = dict(held_fds)
    if (table_fd := other_fds.pop(_HELD_TABLE, None)) is None:
        return other_fds
    pool_fds = [other_fds.pop(name) for name in _HELD_POOL_FILES if name in other_fds]
    deadline = time.monotonic() + _FENCE_TIMEOUT_SECONDS
    with contextlib.suppress(OSError):
        while (pid := find_stale_client(table_fd)) != 0 and time.monotonic() < deadline:
            time.sleep(_FENCE_POLL_SECONDS)
        if pid == 0:
            clear_client_marks(pool_fds)
    for fd in table_fd, *pool_fds:
        os.close(fd)
    return other_fds


class Sharing:
    """Publishes the client table of `volume`. `resources` ends the sharing, and must stop the
    workers first. A supervisor keeps `held_fds` for `fence_previous_clients`."""

    def __init__(self, resources: contextlib.ExitStack, volume: Volume) -> None:
        self.table = ClientTable(volume.engine)
        if stat.S_ISREG(os.fstat(volume.fileno()).st_mode):
            self._require_marks_on_mappings(volume.fileno())
        self._pool_fds: list[int] = []
        for member in volume.members.used:
            resources.callback(os.close, pool_fd := reopen_file(member.fd))
            self._pool_fds.append(pool_fd)
        self.held_fds = {_HELD_TABLE: self.table.fd}
        self.held_fds.update(zip(_HELD_POOL_FILES, self._pool_fds, strict=False))
        resources.callback(self.held_fds.clear)
        self.fence_agent = FenceAgent(self.table.fd, self._pool_fds)
        resources.callback(self.fence_agent.stop)

        started: Future[None] = Future()
        thread = threading.Thread(
            target=self._recover_dead_clients, args=[started], name="pmfs-clients"
        )
        thread.start()
        resources.callback(thread.join)
        resources.callback(self.table.end)
        started.result()

    def open_descriptors(self) -> list[int]:
        """Returns `enum passed_fd` of native/preload/session/attachment.c.

        The caller closes them."""
        self.fence_agent.start()
        for fd in self._pool_fds:
            set_mark(fd, CLIENT_MARKS.start)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(os.close, table_fd := self.table.open_for_client())
            fds = []
            for fd in self._pool_fds[0], self.table.arena_fd, *self._pool_fds[1:]:
                fds.append(os.dup(fd))
                on_failure.callback(os.close, fds[-1])
            on_failure.pop_all()
        return [table_fd, *fds]

    def _require_marks_on_mappings(self, own_fd: int) -> None:
        """Raises ENOTSUP unless a mapping alone keeps a mark, which on overlayfs it does not. A
        client closes its descriptor of the pool."""
        with contextlib.ExitStack() as mapping:
            with open(reopen_file(own_fd), "rb", buffering=0) as probe_file:
                set_mark(probe_file.fileno(), CLIENT_MARKS.start)
                mapping.enter_context(map_pool(probe_file.fileno(), 1, "the pool", private=True))
            if not probe_mark(own_fd, CLIENT_MARKS.start):
                raise PoolError(
                    errno.ENOTSUP, "the pool's file system cannot keep track of clients"
                )

    def _recover_dead_clients(self, started: Future[None]) -> None:
        try:
            self.table.begin_serving()
        except OSError as error:
            started.set_exception(error)
            return
        started.set_result(None)
        # Each dead client gets a thread, since a stopped client can block a file's recovery.
        reapers: list[threading.Thread] = []
        try:
            while dead_slots := self.table.await_deaths():
                reapers = [reaper for reaper in reapers if reaper.is_alive()]
                for slot in dead_slots:
                    reapers.append(threading.Thread(target=self.table.reap, args=[slot]))
                    reapers[-1].start()
        finally:
            self.table.end_serving()
            for reaper in filter(threading.Thread.is_alive, reapers):
                reaper.join()
            self.table.drain()
            clear_client_marks(self._pool_fds)
