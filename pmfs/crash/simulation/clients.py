"""Simulates the clients of `pmfs run` as threads with slots, and the daemon's service of them."""

import threading
import time
from queue import SimpleQueue
from typing import Any

from pmfs.crash.recording.trace import WorkloadError
from pmfs.crash.simulation.machine import Machine
from pmfs.engine import ffi, lib
from pmfs.engine.engine import Engine
from pmfs.engine.results import check_result
from pmfs.engine.sharing import ClientTable

_THREAD_NAME = "pmfs-client"


def is_in_client() -> bool:
    return threading.current_thread().name == _THREAD_NAME


class _Client:
    def __init__(self, engine: Engine) -> None:
        self._writes: SimpleQueue[tuple[bytes, int] | None] = SimpleQueue()
        self._results: SimpleQueue[Any] = SimpleQueue()
        # A daemon thread, so that a deadlocked client does not prevent the process from exiting.
        threading.Thread(
            target=self._serve_writes, args=(engine,), name=_THREAD_NAME, daemon=True
        ).start()
        pointer = self._results.get()
        if not pointer:
            raise WorkloadError("a client cannot take a slot on this machine")
        self.pointer = ffi.gc(pointer, lib.sim_client_destroy)
        self.handle = 0

    def write(self, data: bytes, offset: int) -> int:
        self._writes.put((data, offset))
        return int(self._results.get())

    def stop(self) -> None:
        self._writes.put(None)

    def kill(self) -> None:
        """Stops the thread, and waits until the kernel has marked its slot as dead."""
        self.stop()
        while not lib.sim_client_is_dead(self.pointer):
            time.sleep(0.0001)

    def _serve_writes(self, engine: Engine) -> None:
        pointer = lib.sim_client_create(engine.pointer)
        self._results.put(pointer)
        while pointer and (write := self._writes.get()):
            data, offset = write
            self._results.put(lib.sim_client_write(pointer, data, len(data), offset))


class Clients:
    """The simulated clients of `engine`. The creating thread must call `close` or `abandon`."""

    def __init__(self, engine: Engine, machine: Machine) -> None:
        self._engine, self._machine = engine, machine
        self._clients: dict[int, _Client] = {}
        self._table = ClientTable(engine)
        self._table.begin_serving()

    def write(self, number: int, handle: int, data: bytes, offset: int) -> bool:
        """Writes as the client `number`. If it dies, recovers its file and returns false."""
        if number not in self._clients:
            self._clients[number] = _Client(self._engine)
        client = self._clients[number]
        if client.handle != handle:
            client.handle = handle
            lib.sim_client_grant_lease(client.pointer, handle)
        has_page_reserve = False
        while fallback := client.write(data, offset):
            if fallback == lib.SIM_CLIENT_DIES:
                self._reap_client(self._clients.pop(number))
                return False
            if fallback == lib.FALLBACK_STALE_LEASE:
                lib.sim_client_grant_lease(client.pointer, handle)
            elif fallback == lib.FALLBACK_BUSY:
                self._machine.wait()
            elif fallback == lib.FALLBACK_NO_PAGES and not has_page_reserve:
                check_result(lib.sim_client_service(client.pointer))
                has_page_reserve = True
            else:
                raise WorkloadError(f"the client's write would go to the kernel, for {fallback=}")
        if lib.sim_client_needs_cleaning(client.pointer):
            check_result(lib.sim_client_service(client.pointer))
        return True

    def append(self, number: int, handle: int, data: bytes) -> bool:
        return self.write(number, handle, data, lib.SIM_CLIENT_APPENDS)

    def close(self) -> None:
        self._table.end_serving()
        for client in self._clients.values():
            client.kill()
        self._table.drain()

    def abandon(self) -> None:
        self._table.end_serving()
        for client in self._clients.values():
            client.stop()

    def _reap_client(self, client: _Client) -> None:
        client.kill()
        self._machine.switch()  # the first thread to lock the inode exclusively recovers the file
        self._table.reap(lib.sim_client_get_slot(client.pointer))
