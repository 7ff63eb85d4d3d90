"""The table of clients in other processes. `native/clients/sharing.h` documents each call."""

import os

from pmfs.engine import ffi, lib
from pmfs.engine.engine import Engine
from pmfs.engine.results import check_result


class ClientTable:
    """The table exists until its engine is closed."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        token, lease_key = (int.from_bytes(os.urandom(8)) for _ in range(2))
        sharing = ffi.new("struct sharing *", {"token": token, "lease_key": lease_key})
        check_result(lib.sharing_start(engine.pointer, sharing))
        self.fd: int = sharing.table_fd
        self.arena_fd: int = sharing.arena_fd
        self._dead_slots = ffi.new("uint32_t[]", sharing.slot_count)

    def open_for_client(self) -> int:
        """Returns a descriptor of the table, which the caller closes."""
        return check_result(lib.sharing_open_table(self._engine.pointer))

    def begin_serving(self) -> None:
        check_result(lib.sharing_begin_serving(self._engine.pointer))

    def end_serving(self) -> None:
        lib.sharing_end_serving(self._engine.pointer)

    def await_deaths(self) -> list[int]:
        """Waits for clients to die, and returns the slots to pass to `reap`.

        The list is empty only after `end` has been called.
        """
        count = lib.sharing_wait_for_deaths(self._engine.pointer, self._dead_slots)
        return list(self._dead_slots[0:count])

    def reap(self, slot: int) -> None:
        """Recovers the file that the dead client in `slot` was using, and frees the slot."""
        lib.sharing_reap(self._engine.pointer, slot)

    def end(self) -> None:
        lib.sharing_end(self._engine.pointer)

    def drain(self) -> None:
        """Waits for the clients' last operations, and recalls all their pages."""
        lib.sharing_drain(self._engine.pointer)


def find_stale_client(table_fd: int) -> int | None:
    """Returns the pid of a client that is inside an operation after its daemon has ended.

    Returns 0 if no client can access the pool again, and None while the daemon is serving.
    """
    busy_pid = ffi.new("int32_t *")
    state = check_result(lib.sharing_get_table_state(table_fd, busy_pid))
    return None if state == lib.TABLE_SERVING else int(busy_pid[0])
