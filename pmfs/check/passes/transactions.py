"""Finds the transactions that a crash left live, whose versions recovery will discard."""

from collections.abc import Iterable
from struct import Struct

from pmfs.check.format import layout
from pmfs.check.format.layout import TX_INLINE_VERSIONS, TX_LOG, U64, WORD_BYTES
from pmfs.check.format.record_log import read_records
from pmfs.check.problems import Kind
from pmfs.check.state import CheckState

_COUNTS = Struct("<" + "4xI248x" * layout.TX_LOG_COUNT)
_TIMESTAMPS = Struct("<" + "8xQ240x" * layout.TX_LOG_COUNT)
_HEAD_BYTES = TX_LOG.size - TX_INLINE_VERSIONS * WORD_BYTES


def check_transactions(state: CheckState) -> None:
    logs = state.read(layout.get_tx_log_offset(0), _COUNTS.size)
    state.clocks, counts = _TIMESTAMPS.unpack(logs), _COUNTS.unpack(logs)
    if any(counts):
        for number, count in enumerate(counts):
            if count:
                _read_log(state, number)


def _read_log(state: CheckState, number: int) -> None:
    offset = layout.get_tx_log_offset(number)
    raw = state.read(offset, TX_LOG.size)
    _, count, _, overflow, _ = TX_LOG.unpack(raw)
    used = raw[: _HEAD_BYTES + min(count, TX_INLINE_VERSIONS) * WORD_BYTES]
    if not layout.has_valid_checksum(used, layout.get_offset_seed(offset)):
        return
    state.live_logs.append(number)
    if state.is_clean:
        # The transaction ended before the pool was closed, so there is nothing to roll back.
        state.report(Kind.TRANSACTION, f"log {number} is live in a clean pool")
        return
    offsets = used[_HEAD_BYTES:]
    if count > TX_INLINE_VERSIONS:
        problem_count = len(state.problems)
        records = read_records(state, layout.unpack_root(overflow), 0, "").records
        is_complete = list(map(len, records)) == [(count - TX_INLINE_VERSIONS) * WORD_BYTES]
        if is_complete:
            offsets += records[0]
        if not is_complete or len(state.problems) > problem_count:
            del state.problems[problem_count:]
            state.report(Kind.TRANSACTION, f"log {number} has a damaged overflow")
    for (version,) in U64.iter_unpack(offsets):
        state.uncommitted[version] = number


def is_valid_timestamp(timestamp: int) -> bool:
    """Returns whether `timestamp` is in range. Half of a clock's range lasts for centuries, so a
    larger value is damage, and would wrap around."""
    number, clock = divmod(timestamp, 1 << layout.CLOCK_BITS)
    return number < layout.TX_LOG_COUNT and clock < 1 << layout.CLOCK_BITS - 1


def update_latest_timestamps(latest_timestamps: dict[int, int], timestamps: Iterable[int]) -> None:
    for timestamp in timestamps:
        number = timestamp >> layout.CLOCK_BITS
        latest_timestamps[number] = max(latest_timestamps.get(number, 0), timestamp)


def check_clocks(state: CheckState, latest_timestamps: dict[int, int]) -> None:
    """Reports each transaction log whose clock is invalid or behind `latest_timestamps`, which
    holds each log's highest timestamp in the cells."""
    used = {number for number, timestamp in enumerate(state.clocks) if timestamp}
    for number in sorted(used | latest_timestamps.keys()):
        timestamp, min_timestamp = state.clocks[number], latest_timestamps.get(number, 0)
        is_valid = timestamp >> layout.CLOCK_BITS == number and is_valid_timestamp(timestamp)
        if timestamp < min_timestamp or (timestamp and not is_valid):
            patch = layout.get_tx_log_offset(number) + WORD_BYTES, U64.pack(min_timestamp)
            state.report(Kind.CLOCK, f"log {number}", 0, patch)


def pack_tx_log(
    number: int, timestamp: int, versions: list[int], overflow: layout.LogRoot = layout.NO_LOG
) -> bytes:
    offsets = b"".join(map(U64.pack, versions[:TX_INLINE_VERSIONS]))
    raw = TX_LOG.pack(0, len(versions), timestamp, layout.LOG_ROOT.pack(*overflow), offsets)
    raw = raw[: _HEAD_BYTES + len(offsets)]
    return layout.add_checksum(raw, layout.get_offset_seed(layout.get_tx_log_offset(number)))
