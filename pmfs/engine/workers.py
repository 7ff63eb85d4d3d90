"""The native threads that read a FUSE connection; see `native/fuse/workers/workers.h`."""

import errno
import os
from typing import Any, NamedTuple, Protocol

from pmfs.engine import ffi, lib
from pmfs.engine.calls import pack_record
from pmfs.engine.engine import Engine
from pmfs.engine.inode import Inode
from pmfs.engine.requests import MetadataDispatcher
from pmfs.engine.results import check_result

RELAY_MESSAGE_BYTES: int = lib.RELAY_MESSAGE_BYTES
_RELEASED_BATCH_INODES = _MODIFIED_BATCH_FILES = 256
_EVICTION_BATCH_RUNS = 192


class Policy(Protocol):
    """The callbacks of `struct workers_policy`, which run on a worker's thread.

    An int result is 0 or an errno.
    """

    def drop_privileges(
        self, ino: int, uid: int, gid: int, pid: int, keeps_set_id: bool
    ) -> int: ...
    def has_capabilities(self, ino: int) -> bool: ...
    def is_own_user(self, pid: int) -> bool: ...
    def restrict(self, ino: int, flags: int, uid: int, gid: int, pid: int) -> int: ...
    def record_access(self, ino: int) -> None: ...
    def read_snapshot_inode(self, node: int) -> Inode | int: ...
    def reclaim_space(self) -> None: ...
    def collect_pins(self, ino: int, pages: range) -> None: ...

    def preserve(self, handle: int) -> int: ...
    def open_snapshot_file(self, node: int) -> int: ...


class ModifiedFile(NamedTuple):
    key: int
    path_fd: int
    ino: int


class Workers:
    """The threads run from `start` to `stop`. `free` must follow before the engine is closed."""

    def __init__(self) -> None:
        self._workers_pointer = ffi.new("struct workers **")
        self._keep_alive: tuple[Any, ...] = ()

    def create(
        self,
        engine: Engine,
        policy: Policy,
        dispatcher: MetadataDispatcher,
        daemon_address: str,
        **options: Any,
    ) -> None:
        """`options` are the remaining fields of `struct workers_options`."""
        self._keep_alive = context, address, _ = (
            ffi.new_handle(policy),
            ffi.new("char[]", daemon_address.encode()),
            dispatcher,
        )
        callbacks = {
            "drop_privileges": lib.call_drop_privileges,
            "has_capabilities": lib.call_has_capabilities,
            "is_own_user": lib.call_is_own_user,
            "set_restrictions": lib.call_set_restrictions,
            "record_access": lib.call_record_access,
            "read_in_snapshot": lib.call_read_in_snapshot,
            "reclaim_space": lib.call_reclaim_space,
            "collect_pins": lib.call_collect_pins,
            "preserve": lib.call_preserve,
            "open_in_snapshot": lib.call_open_in_snapshot,
            "context": context,
            **dispatcher.get_policy_fields(),
        }
        fields = {**options, "daemon_address": address, "policy": callbacks}
        if result := lib.workers_create(engine.pointer, [fields], self._workers_pointer):
            self._workers_pointer[0] = ffi.NULL
            raise OSError(-result, f"cannot prepare the workers: {os.strerror(-result)}")

    def replay(self) -> int:
        """Returns the number of requests that have failed for ending a previous daemon."""
        return int(lib.workers_replay(self._pointer))

    def start(self) -> None:
        if result := lib.workers_start(self._pointer):
            raise OSError(-result, f"cannot start the workers: {os.strerror(-result)}")

    @property
    def _pointer(self) -> Any:
        pointer = self._workers_pointer[0]
        if not pointer:
            raise ValueError("the workers are not running")
        return pointer

    def refuse_metadata(self) -> None:
        lib.workers_refuse_metadata(self._pointer)

    def stop(self) -> None:
        lib.workers_stop(self._pointer)

    def find_stalled_client(self, timeout_ms: int) -> int | None:
        """Returns the pid of a client that stays inside one operation for `timeout_ms`."""
        pid = ffi.new("int32_t *")
        return pid[0] if lib.workers_find_stalled_client(self._pointer, timeout_ms, pid) else None

    def halt(self, timeout_ms: int) -> None:
        lib.workers_halt(self._pointer, timeout_ms)

    def free(self) -> None:
        pointer, self._workers_pointer[0] = self._pointer, ffi.NULL
        lib.workers_free(pointer)

    def exchange(self, pyfuse3_fd: int, trio_fd: int) -> bool:
        """Sends pyfuse3's reply to the kernel, and serves metadata requests. Returns whether
        pyfuse3 should read another request without yielding to trio."""
        has_request: bool = lib.workers_exchange(self._pointer, pyfuse3_fd, trio_fd)
        return has_request

    def serve(self) -> None:
        lib.workers_serve(self._pointer)

    def retry(self) -> None:
        """Retries the deferred requests."""
        lib.workers_retry(self._pointer)

    def resend_notifications(self) -> None:
        lib.workers_resend_notifications(self._pointer)

    def open(self, ino: int, flags: int) -> int:
        return check_result(lib.workers_open(self._pointer, ino, flags))

    def open_frozen(self, node: int, handle: int) -> int:
        return check_result(lib.workers_open_frozen(self._pointer, node, handle))

    def count_commits(self, directory: int, change: int) -> None:
        lib.workers_count_commits(self._pointer, directory, change)

    def set_event_helper(self, pid: int) -> None:
        lib.workers_set_event_helper(self._pointer, pid)

    def set_sync_helper(self, pid: int) -> None:
        lib.workers_set_sync_helper(self._pointer, pid)

    def set_sync_opener(self, thread_id: int) -> None:
        lib.workers_set_sync_opener(self._pointer, thread_id)

    def set_permission_override(self, ino: int) -> None:
        lib.workers_set_permission_override(self._pointer, ino)

    def take_modifications(self, *, only_for_flushes: bool) -> list[ModifiedFile]:
        files, modified_files = ffi.new("struct modified_file[]", _MODIFIED_BATCH_FILES), []
        while count := lib.workers_take_modifications(
            self._pointer, only_for_flushes, files, len(files)
        ):
            modified_files += [
                ModifiedFile(file.key, file.path_fd, file.ino) for file in files[0:count]
            ]
        return modified_files

    def end_modification(self, key: int) -> None:
        lib.workers_end_modification(self._pointer, key)

    def reopen_modifications(self) -> None:
        lib.workers_reopen_modifications(self._pointer)

    def count_modifications(self) -> int:
        return int(lib.workers_count_modifications(self._pointer))

    def has_reference(self, ino: int) -> bool:
        return bool(lib.workers_has_reference(self._pointer, ino))

    def record_orphan(self, ino: int) -> None:
        lib.workers_record_orphan(self._pointer, ino)

    def take_released(self) -> list[int]:
        """Dequeues a batch of the orphans that the kernel has forgotten. It is empty at the end."""
        inos = ffi.new("uint32_t[]", _RELEASED_BATCH_INODES)
        return list(inos[0 : lib.workers_take_released(self._pointer, inos, len(inos))])

    def is_open(self, ino: int) -> bool:
        return bool(lib.workers_has_open_file(self._pointer, ino))

    def has_requested_pages(self, ino: int) -> bool:
        """Returns whether the kernel has requested pages of `ino` since the file was opened."""
        return bool(lib.workers_has_fills(self._pointer, ino))

    def await_releases(self) -> None:
        lib.workers_wait_for_releases(self._pointer)

    def list_mappable_files(self) -> list[int]:
        """Returns the inode numbers of the files that may have dirty pages in the kernel."""
        return self._list_inos(lib.workers_list_mappable)

    def list_freed_inos(self) -> list[int]:
        """Returns the free inodes to which the kernel still has a reference."""
        return self._list_inos(lib.workers_list_freed)

    def list_frozen_nodes(self) -> set[int]:
        """Returns the nodes of the open files in snapshots."""
        return set(self._list_inos(lib.workers_list_frozen, "uint64_t[]"))

    def _list_inos(self, fill_array: Any, array_type: str = "uint32_t[]") -> list[int]:
        inos = ffi.new(array_type, 0)
        while (count := fill_array(self._pointer, inos, len(inos))) > len(inos):
            inos = ffi.new(array_type, 2 * count)
        return list(inos[0:count])

    def close_page_cache(self) -> None:
        lib.workers_close_page_cache(self._pointer)

    def can_have_pending_write_backs(self) -> bool:
        """Returns False only if every write-back that the kernel has begun is complete."""
        return bool(lib.workers_poll_write_backs(self._pointer))

    def has_reservations(self, ino: int) -> bool:
        return bool(lib.workers_has_reservations(self._pointer, ino))

    def begin_eviction(self, ino: int, first_page: int, *, skips_read_target: bool) -> list[range]:
        """Returns the next batch of tracked file pages, from `first_page` on."""
        runs = ffi.new("struct page_run[]", _EVICTION_BATCH_RUNS)
        count = lib.workers_begin_eviction(
            self._pointer, ino, first_page, skips_read_target, runs, len(runs)
        )
        return [range(run.file_page, run.file_page + run.count) for run in runs[0:count]]

    def end_eviction(self, ino: int, pages: range) -> None:
        lib.workers_end_eviction(self._pointer, ino, pages.start, pages.stop)

    def take_eviction_request(self) -> bool:
        return bool(lib.workers_take_eviction_request(self._pointer))

    def complete_eviction_pass(self, start_ns: int) -> None:
        lib.workers_complete_eviction_pass(self._pointer, start_ns)


def retain_address_space(pipe_fd: int) -> None:
    """Defers the unmapping of this process's memory from its exit to the end of `pipe_fd`."""
    lib.process_retain_address_space(pipe_fd)


def _get_policy(context: Any) -> Policy:
    policy: Policy = ffi.from_handle(context)
    return policy


def _drop_privileges(context: Any, ino: int, caller: Any) -> int:
    return -_get_policy(context).drop_privileges(
        ino, caller.uid, caller.gid, caller.pid, caller.keeps_set_id
    )


def _has_capabilities(context: Any, ino: int) -> bool:
    return _get_policy(context).has_capabilities(ino)


def _is_own_user(context: Any, pid: int) -> bool:
    return _get_policy(context).is_own_user(pid)


def _set_restrictions(context: Any, ino: int, flags: int, caller: Any) -> int:
    return -_get_policy(context).restrict(ino, flags, caller.uid, caller.gid, caller.pid)


def _record_access(context: Any, ino: int) -> None:
    _get_policy(context).record_access(ino)


def _read_in_snapshot(context: Any, node: int, record: Any) -> int:
    result = _get_policy(context).read_snapshot_inode(node)
    if isinstance(result, int):
        return -result
    ffi.buffer(record)[:] = pack_record(result)
    return 0


def _reclaim_space(context: Any) -> None:
    _get_policy(context).reclaim_space()


def _collect_pins(context: Any, ino: int, first_page: int, end_page: int) -> None:
    _get_policy(context).collect_pins(ino, range(first_page, end_page))


def _preserve(context: Any, handle: int) -> int:
    return -_get_policy(context).preserve(handle)


def _open_in_snapshot(context: Any, node: int) -> int:
    return _get_policy(context).open_snapshot_file(node)


ffi.def_extern("call_open_in_snapshot", error=-errno.EIO)(_open_in_snapshot)
ffi.def_extern("call_drop_privileges", error=-errno.EIO)(_drop_privileges)
ffi.def_extern("call_has_capabilities", error=True)(_has_capabilities)
ffi.def_extern("call_is_own_user", error=False)(_is_own_user)
ffi.def_extern("call_set_restrictions", error=-errno.EIO)(_set_restrictions)
ffi.def_extern("call_record_access")(_record_access)
ffi.def_extern("call_read_in_snapshot", error=-errno.EIO)(_read_in_snapshot)
ffi.def_extern("call_reclaim_space")(_reclaim_space)
ffi.def_extern("call_collect_pins")(_collect_pins)
ffi.def_extern("call_preserve", error=-errno.EIO)(_preserve)
