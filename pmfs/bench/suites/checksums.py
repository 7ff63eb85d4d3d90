"""What data checksums and a mirror cost."""

import contextlib
from collections.abc import Iterator
from functools import partial

from pmfs.bench import fixtures, threads
from pmfs.bench.bench import Bench
from pmfs.bench.native.loop import Loop
from pmfs.bench.results import Result, Table, compute_ratio


def run(bench: Bench) -> Iterator[Result]:
    file_bytes, seconds = bench.choose(8 << 20, 256 << 20), bench.choose(0.01, 0.1)
    table = Table("Checksums and a mirror, one thread of the engine", "speed against a plain pool")
    with contextlib.ExitStack() as stack:
        files = {
            variant: stack.enter_context(
                fixtures.create_engine_file(
                    bench,
                    file_bytes,
                    data_checksums=variant != "plain",
                    is_mirrored=variant == "mirror",
                )
            )
            for variant in ("plain", "checksums", "mirror")
        }
        # The large writes go first, since the small ones fragment the files unequally.
        for column, block in bench.choose_blocks(1 << 20, 4096).items():
            blocks = range(file_bytes // block)
            for row, writes_in_four in (("write", 4), ("read", 0)):
                variants = {
                    variant: partial(
                        threads.measure_rate,
                        [Loop(file, blocks, block_bytes=block, writes_in_four=writes_in_four)],
                        seconds,
                    )
                    for variant, file in files.items()
                }
                rates = bench.interleave(table.title, variants)
                for variant in "checksums", "mirror":
                    cells = table.rows.setdefault(f"{row}, {variant}", {})
                    cells[column] = compute_ratio(rates[variant], rates["plain"])
    yield table
