"""Decides which persistence a pool claims, which may be less than how its stores are flushed."""

from collections.abc import Sequence
from typing import NamedTuple

from pmfs.engine.media import Persistence, get_flush_instruction
from pmfs.pool.file import quote_path
from pmfs.pool.storage import Storage


class Durability(NamedTuple):
    persistence: Persistence
    reason: str | None = None  # why it is EMULATED


def assess_durability(
    paths: Sequence[str], flush_modes: Sequence[Persistence], storages: Sequence[Storage]
) -> Durability:
    """Returns the persistence that a pool can claim. Each argument has one item for each replica.

    A mirror is durable only if both replicas are, since either may be the only one that remains.
    """
    for path, flush_mode, storage in zip(paths, flush_modes, storages, strict=True):
        layers = list(storage.volatile_layers)
        if flush_mode is Persistence.EMULATED:
            layers.append("volatile memory")
        elif flush_mode is Persistence.DAX and get_flush_instruction() == "dc cvac":
            layers.append("DAX memory, which this CPU cannot flush without dc cvap")
        if layers:
            return Durability(Persistence.EMULATED, f"{quote_path(path)} is on {layers[0]}")
    return Durability(flush_modes[0])
