"""The engine's runtime options. None of them affects the contents of the pool."""

from dataclasses import dataclass

# In the order of `enum range_lock_kind` and `enum free_queues`.
LOCK_KINDS = ("srl-tree", "srl-array", "interval", "file")
FREE_QUEUES = ("per-cpu", "global", "none")

_MIN_SEGMENT_BYTES, _MAX_SEGMENT_BYTES = 4096, 1 << 30


@dataclass(frozen=True)
class Tuning:
    lock: str = LOCK_KINDS[0]
    segment_size: int = _MIN_SEGMENT_BYTES
    free_queue: str = FREE_QUEUES[0]

    def __post_init__(self) -> None:
        if self.lock not in LOCK_KINDS:
            raise ValueError(f"unknown lock {self.lock!r}; choose from {', '.join(LOCK_KINDS)}")
        size = self.segment_size
        if not _MIN_SEGMENT_BYTES <= size <= _MAX_SEGMENT_BYTES or size & (size - 1):
            raise ValueError(f"the segment size must be a power of two from 4K to 1G: {size}")
