"""Checks that a workload has reached what it is named for.

A goal is a count in the engine's stats, or one of these:

client_writes   writes that a client has completed from its page reserve
queued_writes   writes that used no tree of free extents, so their pages came from a queue
overlaps        calls that began while another was running
waits           times that a thread of a race was blocked
every_shard     stores to the pages of each CPU's shard
"""

from collections import Counter

from pmfs.crash.operation import Workload
from pmfs.crash.recording.recorder import Recorder
from pmfs.crash.recording.trace import Event, Store, WorkloadError
from pmfs.crash.simulation.session import Session
from pmfs.crash.validation.tree_changes import compute_tree_changes, get_node_levels
from pmfs.engine.media import PAGE_BYTES

_DATA_STORES = "flush native/file/data.c"


class Goals:
    """Records the counters before the steps, so that `require` can compare them afterwards."""

    def __init__(self, workload: Workload, session: Session) -> None:
        self._workload, self._session = workload, session
        self._initial_counts = session.get_counts() if workload.goals else Counter()
        self._levels = get_node_levels(session) if workload.tree_changes else []

    def require(self, recorder: Recorder) -> None:
        workload, end = self._workload, self._session.media.size_bytes
        events = [
            event for event in recorder.events if not isinstance(event, Store) or event.offset < end
        ]
        if workload.goals:
            increases = self._session.get_counts() - self._initial_counts
            increases["overlaps"], increases["waits"] = (
                recorder.overlaps,
                self._session.machine.waits,
            )
            increases["every_shard"] = len(self._get_written_shards(events)) == workload.cpus > 1
            if missed := [goal for goal in workload.goals if not increases[goal]]:
                raise WorkloadError(f"the workload did not reach {' or '.join(missed)}")
        if workload.tree_changes:
            actual = compute_tree_changes(self._levels, get_node_levels(self._session), events)
            if actual != workload.tree_changes:
                raise WorkloadError(f"the workload did {actual}, not {workload.tree_changes}")

    def _get_written_shards(self, events: list[Event]) -> set[int]:
        shard_bytes = self._workload.pool_pages // self._workload.cpus * PAGE_BYTES
        return {
            event.offset // shard_bytes
            for event in events
            if isinstance(event, Store) and event.site.startswith(_DATA_STORES)
        }
