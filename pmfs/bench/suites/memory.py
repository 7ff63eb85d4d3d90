"""What the daemon keeps for files that are not open."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from pmfs.bench import fixtures
from pmfs.bench.bench import Bench
from pmfs.bench.results import Measurement, Note, Result, Target


def _read_private_bytes(pid: int) -> int:
    """Returns the resident heap and arena of `pid`. The mapped pool is storage, and is excluded."""
    total = 0
    for mapping in re.split(r"\n(?=[0-9a-f]+-)", Path(f"/proc/{pid}/smaps").read_text()):
        key = "Rss" if "pmfs-arena" in mapping else "Anonymous"
        total += sum(map(int, re.findall(rf"^{key}: +(\d+) kB", mapping, re.MULTILINE)))
    return total * 1024


def run(bench: Bench) -> Iterator[Result]:
    if missing := fixtures.describe_missing(fuse=True):
        yield Note(f"left out the daemon's memory: {missing}")
        return
    warm_up, files = 1000, bench.choose(5000, 100_000)
    with fixtures.mount_new_pool(bench, (warm_up + files) * 10_000) as mount:
        for index in range(-warm_up, files):
            bench.progress("making files", max(index, 0), files)
            if index == 0:
                before = _read_private_bytes(mount.pid)
            fd = os.open(mount.path / f"file-{index}", os.O_WRONLY | os.O_CREAT)
            os.write(fd, b"data")
            os.close(fd)
        bytes_per_file = (_read_private_bytes(mount.pid) - before) / files
    title = f"the daemon's bytes for each of {files:,} closed files"
    yield Target(title, Measurement.from_samples([bytes_per_file]), 400, is_ceiling=True)
