"""The count of unsafe shutdowns of the NVDIMMs under a pool.

On power loss the platform normally drains the memory controller's write queues (ADR). If that
fails, stores that were flushed and fenced can be lost, and each DIMM increments its count. A pool
records the count while it is in use, so a later opening can tell whether it has changed.
"""

import hashlib
import os
from collections.abc import Sequence
from typing import NamedTuple

from pmfs.pool.storage import Storage

_IDENTITY_BYTES = 16


class ShutdownCount(NamedTuple):
    identity: bytes  # a digest of the ids of the DIMMs
    total: int  # of all those DIMMs


NO_COUNT = ShutdownCount(bytes(_IDENTITY_BYTES), 0)


def read_shutdown_count(storage: Storage) -> ShutdownCount:
    """Returns NO_COUNT if no DIMM of `storage` reports one."""
    counts = sorted(
        (dimm_id, int(count))
        for region in storage.regions
        for dimm_id, count in zip(
            region.read_dimm_attributes("id"),
            region.read_dimm_attributes("dirty_shutdown"),
            strict=True,
        )
        if count.isdecimal()
    )
    if not counts:
        return NO_COUNT
    ids, totals = zip(*counts, strict=True)
    digest = hashlib.sha256(os.fsencode("\n".join(ids))).digest()
    return ShutdownCount(digest[:_IDENTITY_BYTES], sum(totals))


def describe_unsafe_shutdown(
    recorded: Sequence[ShutdownCount], current: Sequence[ShutdownCount]
) -> str | None:
    """Returns why a pool that is marked in use may have lost stores, or None.

    `recorded` is from the pool, and `current` has an item for each replica being opened. A
    replica may have been attached or detached since, so only the shorter list must match."""
    required_count = min(len(set(recorded)), len(current))
    if set(recorded) <= {NO_COUNT} or len(set(recorded) & set(current)) >= required_count:
        return None
    recorded_totals = dict(recorded)
    for identity, total in current:
        if (recorded_total := recorded_totals.get(identity, total)) != total:
            return f"its NVDIMMs' count of unsafe shutdowns went from {recorded_total} to {total}"
    return "it is not on the NVDIMMs that it was in use on, or their count cannot be read"
