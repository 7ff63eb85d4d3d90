"""The handlers of transaction requests. A connection has at most one transaction at a time.

The requests correspond to the methods of the transactions' `Backend`. The payload carries the
paths and then any data, which null bytes separate.
"""

import errno
import functools
from array import array
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from pmfs.client.protocol import MAX_PAYLOAD_BYTES, Frame, Message, create_restart_conflict
from pmfs.engine.outcome_record import OutcomeRecord
from pmfs.errors import create_os_error
from pmfs.fs.namespace.namespace import Namespace
from pmfs.service.caller_rules import CallerRules
from pmfs.service.evictor import Evictor, WriteBack
from pmfs.service.outcomes import read_detail
from pmfs.service.passed_directory import PassedDirectory
from pmfs.service.region_requests import NodeResolver
from pmfs.service.server import Attachment, Handler, get_integer
from pmfs.service.submounts import find_submounts
from pmfs.transactions.plan import Plan

_STATE_KEY = "transaction"

type _Step = Callable[[Plan, Message, bytes], int | bytes | None]


class Committer(Protocol):
    """Commits a plan and invalidates the kernel's caches. See `pmfs.fuse.committer`."""

    async def commit(
        self,
        plan: Plan,
        top: int,
        top_fd: int,
        last_check: Callable[[], None],
        watch_commit: Callable[[list[int], set[int]], AbstractContextManager[OutcomeRecord]],
    ) -> set[int]: ...
    async def finish_inherited_commits(self) -> None: ...
    def find_paths(self, directories: Iterable[int], top: int) -> list[bytes]: ...


def _run_rename(plan: Plan, message: Message, paths: bytes) -> None:
    source, _, target = paths.partition(b"\0")
    plan.rename(source, target)


def _run_write_file(plan: Plan, message: Message, payload: bytes) -> None:
    path, _, data = payload.partition(b"\0")
    plan.write_file(path, data)


_READ_STEPS: dict[str, _Step] = {
    "size": lambda plan, message, _: plan.get_size(get_integer(message, "file")),
    "read": lambda plan, message, _: plan.read(
        get_integer(message, "file"),
        get_integer(message, "size", MAX_PAYLOAD_BYTES),
        get_integer(message, "offset"),
    ),
}
_CHANGE_STEPS: dict[str, _Step] = {
    "mkdir": lambda plan, message, path: plan.mkdir(path, get_integer(message, "mode")),
    "remove": lambda plan, message, path: plan.remove(path, bool(message.get("as_directory"))),
    "rename": _run_rename,
    "stage": lambda plan, message, _: plan.stage(
        None if message.get("file") is None else get_integer(message, "file")
    ),
    "install": lambda plan, message, path: plan.install(
        get_integer(message, "file"), path, bool(message.get("exclusive"))
    ),
    "write_file": _run_write_file,
    "copy_index_entries": lambda plan, message, _: plan.copy_index_entries(
        get_integer(message, "file"), get_integer(message, "target")
    ),
    "discard": lambda plan, message, _: plan.discard(get_integer(message, "file")),
    "write": lambda plan, message, data: plan.write(
        get_integer(message, "file"), data, get_integer(message, "offset")
    ),
    "truncate": lambda plan, message, _: plan.truncate(
        get_integer(message, "file"), get_integer(message, "size")
    ),
}


@dataclass
class _ActiveTransaction:
    plan: Plan
    rules: CallerRules
    has_changes: bool = False


class TransactionRequests:
    def __init__(
        self,
        namespace: Namespace,
        resolve_node: NodeResolver,
        committer: Committer,
        evictor: Evictor,
        write_back: WriteBack,
    ) -> None:
        self._namespace, self._resolve_node = namespace, resolve_node
        self._committer = committer
        self._evictor, self._write_back = evictor, write_back

    def get_handlers(self) -> dict[str, Handler]:
        handlers: dict[str, Handler] = {
            "begin": self._handle_begin,
            "fetch": self._handle_fetch,
            "commit": self._handle_commit,
        }
        for name, step in (_READ_STEPS | _CHANGE_STEPS).items():
            handlers[name] = functools.partial(self._handle_step, step, name in _CHANGE_STEPS)
        return {f"{_STATE_KEY}.{name}": handler for name, handler in handlers.items()}

    async def _handle_begin(
        self, attachment: Attachment, message: Message, payload: bytes
    ) -> Frame:
        umask = get_integer(message, "umask", 0o777)
        # The namespace may be a snapshot's.
        namespace, top_ino = self._resolve_node(attachment.directory.ino)
        if _STATE_KEY not in attachment.state:
            attachment.resources.callback(self._end_transaction, attachment)
        self._end_transaction(attachment)
        submounts = find_submounts(namespace, top_ino, attachment.directory.read_mounts())
        with self._namespace.lock:
            rules = CallerRules(namespace, attachment, umask, top_ino, submounts)
            attachment.state[_STATE_KEY] = _ActiveTransaction(Plan(rules), rules)
        return {}, b""

    async def _handle_fetch(self, attachment: Attachment, message: Message, path: bytes) -> Frame:
        """Writes back the mapped stores to the file at `path`, so that the transaction reads them,
        and then opens the file."""
        plan = _get_transaction(attachment).plan
        with self._namespace.lock:
            ino = plan.find_readable_file(path)
        await self._write_back.sync_files([ino])
        with self._namespace.lock:
            return {"result": plan.fetch(path)}, b""

    async def _handle_step(
        self, step: _Step, is_change: bool, attachment: Attachment, message: Message, payload: bytes
    ) -> Frame:
        transaction = _get_transaction(attachment)
        if is_change and not transaction.has_changes:
            attachment.directory.read_mounts().require_writable()
            transaction.has_changes = True

        async def run_step() -> int | bytes | None:
            with self._namespace.lock:
                return step(transaction.plan, message, payload)

        result = await self._evictor.retry_on_enospc(run_step)
        return ({}, result) if isinstance(result, bytes) else ({"result": result}, b"")

    async def _handle_commit(
        self, attachment: Attachment, message: Message, payload: bytes
    ) -> Frame:
        """Commits, and replies with the new paths of the moved directories, up to one payload."""
        if record := attachment.outcome.find_commit():
            await self._committer.finish_inherited_commits()
            moved_inos = set(array("I", read_detail(record)))
        elif "id" in message and _STATE_KEY not in attachment.state:
            raise create_restart_conflict()
        else:
            moved_inos = await self._commit_transaction(attachment)
        paths = b"\0".join(self._committer.find_paths(moved_inos, attachment.directory.ino))
        return {}, paths[:MAX_PAYLOAD_BYTES]

    async def _commit_transaction(self, attachment: Attachment) -> set[int]:
        transaction, directory = _get_transaction(attachment), attachment.directory

        def watch_commit(
            inos: list[int], moved_inos: set[int]
        ) -> AbstractContextManager[OutcomeRecord]:
            return attachment.outcome.watch_commit(inos, array("I", moved_inos).tobytes())

        try:
            last_check = functools.partial(_check_mounts, transaction, directory)
            # The write-back of a mapped store changes the file's version, which is a conflict.
            await self._write_back.sync_files(transaction.plan.open_inos)
            return await self._evictor.retry_on_enospc(
                lambda: self._committer.commit(
                    transaction.plan, directory.ino, directory.fd, last_check, watch_commit
                )
            )
        finally:
            # The committed files are visible, and must not be writable through the plan.
            self._end_transaction(attachment)

    def _end_transaction(self, attachment: Attachment) -> None:
        transaction, attachment.state[_STATE_KEY] = attachment.state.get(_STATE_KEY), None
        if transaction is not None:
            with self._namespace.lock:
                transaction.plan.end()


def _check_mounts(transaction: _ActiveTransaction, directory: PassedDirectory) -> None:
    """Checks the client's mounts again, since they may have changed after the steps."""
    if transaction.has_changes:
        mounts, rules = directory.read_mounts(), transaction.rules
        mounts.require_writable()
        rules.submounts = find_submounts(rules.namespace, rules.start, mounts)


def _get_transaction(attachment: Attachment) -> _ActiveTransaction:
    transaction: _ActiveTransaction | None = attachment.state.get(_STATE_KEY)
    if transaction is None:
        raise create_os_error(errno.EBADF)
    return transaction
