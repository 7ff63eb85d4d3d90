"""Unmodified fio, with several jobs on one file."""

import errno
import json
import os
from collections.abc import Sequence
from pathlib import Path

from pmfs.bench.fixtures import run_command

QUEUE_DEPTH = 32
_ASYNCHRONOUS_ENGINES = ("libaio", "posixaio")
_CHUNK_BYTES = 1 << 20


def create_test_file(directory: Path, size_bytes: int) -> Path:
    """Writes a file of random data, so that no variant is timed on holes or first page faults."""
    path, chunk = directory / "shared", os.urandom(_CHUNK_BYTES)
    with path.open("wb", buffering=0) as file:
        for _ in range(size_bytes // _CHUNK_BYTES):
            file.write(chunk)
    return path


def _probe_direct_io(path: Path) -> bool:
    """Returns whether `path` opens with O_DIRECT, which tmpfs accepts only from Linux 6.6."""
    try:
        os.close(os.open(path, os.O_RDONLY | os.O_DIRECT))
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        return False
    return True


def measure_iops(
    path: Path,
    *,
    jobs: int,
    seconds: float,
    pattern: str = "randwrite",
    block_bytes: int = 4096,
    engine: str = "psync",
    prefix: Sequence[str] = (),
) -> float:
    options = {
        "name": "shared",
        "filename": str(path).replace(":", "\\:"),
        "size": path.stat().st_size,
        "ioengine": engine,
        "rw": pattern,
        "bs": block_bytes,
        "numjobs": jobs,
        "ramp_time": f"{int(seconds * 300)}ms",
        "runtime": f"{int(seconds * 1000)}ms",
        "time_based": 1,
        "norandommap": 1,
        "invalidate": 0,
        "fallocate": "none",
        "gtod_reduce": 1,
        "group_reporting": 1,
        "output-format": "json",
    }
    if engine in _ASYNCHRONOUS_ENGINES:
        options |= {"iodepth": QUEUE_DEPTH, "direct": int(_probe_direct_io(path))}
    output = run_command(
        [*prefix, "fio", *(f"--{name}={value}" for name, value in options.items())]
    )
    (job,) = json.loads(output[output.index("{") :])["jobs"]
    return float(job["read"]["iops"] + job["write"]["iops"])
