"""The settings of one run, and the interleaving of its variants."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from pmfs.base.sizes import format_size

DEFAULT_BLOCK_BYTES = 4096


@dataclass
class Bench:
    directory: Path  # a temporary directory for pools, on the medium under test
    tmpfs: Path  # a temporary directory for the peers that run on tmpfs
    against: list[Path]
    is_quick: bool
    progress: Callable[[str, int, int], None]
    jobs: tuple[str, ...] = ()  # the selected jobs of the suite `everyday`; empty for all
    # The options that replace each suite's own values.
    chosen_thread_counts: tuple[int, ...] = ()
    chosen_block_bytes: int | None = None
    chosen_rounds: int | None = None

    @property
    def rounds(self) -> int:
        return self.choose_rounds(3, 7)

    @property
    def block_bytes(self) -> int:
        return self.chosen_block_bytes or DEFAULT_BLOCK_BYTES

    @property
    def has_default_block(self) -> bool:
        """Whether the targets apply, which are all stated for the default block size."""
        return self.block_bytes == DEFAULT_BLOCK_BYTES

    @property
    def thread_counts(self) -> list[int]:
        """By default, the powers of two below the number of usable cores, and that number."""
        cores = len(os.sched_getaffinity(0))
        return self.choose_thread_counts(cores, *(2**power for power in range(cores.bit_length())))

    def choose[Value](self, quick: Value, full: Value) -> Value:
        return quick if self.is_quick else full

    def choose_rounds(self, quick: int, full: int) -> int:
        return self.chosen_rounds or self.choose(quick, full)

    def choose_thread_counts(self, *defaults: int) -> list[int]:
        return sorted(set(self.chosen_thread_counts or defaults))

    def choose_blocks(self, *default_bytes: int) -> dict[str, int]:
        """Returns the block sizes to measure, by their names."""
        sizes = (self.chosen_block_bytes,) if self.chosen_block_bytes else default_bytes
        return {format_size(size_bytes): size_bytes for size_bytes in sizes}

    def interleave[Value](
        self, title: str, variants: Mapping[str, Callable[[], Value]], rounds: int | None = None
    ) -> dict[str, list[Value]]:
        """Calls each of `variants` once a round, rotating the order. Returns their results by
        name."""
        names, rounds = list(variants), rounds or self.rounds
        samples: dict[str, list[Value]] = {name: [] for name in names}
        for step in range(rounds * len(names)):
            self.progress(title, step, rounds * len(names))
            name = names[(step + step // len(names)) % len(names)]
            samples[name].append(variants[name]())
        return samples
