"""Makes a request take effect exactly once, although its client repeats it after a restart.

A handler adds a record to the restart state before each change. The records of a request are kept
until the client shows that it has the reply, by sending another request or by disconnecting. Each
connection therefore has at most one such request, and the records that a daemon leaves behind
expire after `KEPT_RESTART_COUNT` restarts.
"""

import contextlib
import errno
import struct
from collections.abc import Iterator

from pmfs.engine.outcome_record import OutcomeRecord
from pmfs.engine.restart_state import RestartState

KEPT_RESTART_COUNT = 256

# The client's uid, the request's id, and the daemon's restart count. The handler's detail follows.
_HEADER = struct.Struct("=IQQ")

type _Key = tuple[int, int]  # the uid and the id


def read_detail(record: OutcomeRecord) -> bytes:
    return record.contents[_HEADER.size :]


class Outcome:
    """The records of one request, in this daemon and in the previous ones."""

    def __init__(self, state: RestartState, key: _Key, restart_count: int) -> None:
        self._state, self.key, self._restart_count = state, key, restart_count
        self.records: list[OutcomeRecord] = []

    def add_record(self, detail: bytes = b"") -> OutcomeRecord:
        header = _HEADER.pack(*self.key, self._restart_count)
        self.records.append(record := OutcomeRecord.create(self._state, header + detail))
        return record

    @contextlib.contextmanager
    def watch_commit(self, inos: list[int], detail: bytes = b"") -> Iterator[OutcomeRecord]:
        """Records whether the block's one commit, which writes `inos`, happens."""
        record = self.add_record(detail)
        with record.watch_commit(inos[0]):
            yield record

    def find_commit(self) -> OutcomeRecord | None:
        return next((record for record in self.records if record.has_committed), None)


class Outcomes:
    def __init__(self, state: RestartState, restart_count: int) -> None:
        self._state, self.restart_count = state, restart_count
        self._inherited: dict[_Key, Outcome] = {}
        for record in OutcomeRecord.list_all(state):
            uid, request_id, record_restart_count = _HEADER.unpack_from(record.contents)
            if not request_id or self._has_expired(record_restart_count):
                record.remove()
            else:
                outcome = self.open(uid, request_id, None)
                self._inherited.setdefault(outcome.key, outcome).records.append(record)

    def list_inherited_records(self) -> list[OutcomeRecord]:
        return [record for outcome in self._inherited.values() for record in outcome.records]

    def open(self, uid: int, request_id: int, since: int | None) -> Outcome:
        """Returns the outcome of a request. `request_id` is 0 if the client will not repeat it.
        `since` is the restart count of the first daemon that may have executed it, if any."""
        if since is not None and self._has_expired(since):
            raise OSError(
                errno.EIO,
                f"The daemon has restarted more than {KEPT_RESTART_COUNT} times since the request "
                "was sent, and cannot tell whether it has taken effect",
            )
        key = uid, request_id
        return self._inherited.get(key) or Outcome(self._state, key, self.restart_count)

    def discard(self, outcome: Outcome) -> None:
        self._inherited.pop(outcome.key, None)
        while outcome.records:
            outcome.records.pop().remove()

    def _has_expired(self, restart_count: int) -> bool:
        return restart_count < self.restart_count - KEPT_RESTART_COUNT
