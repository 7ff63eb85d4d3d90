"""One MPI rank of a checkpoint in the style of HACC-IO: `python hacc.py FILE PARTICLES`.

The file has a header and then a part for each rank, which holds its nine variables one after
another. Rank 0 prints the bytes of data, and the seconds of the checkpoint and of the restart.
It runs as a script, so that a rank loads nothing of pmfs.
"""

import contextlib
import ctypes
import json
import os
import random
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

VARIABLE_BYTES = {"x": 4, "y": 4, "z": 4, "vx": 4, "vy": 4, "vz": 4, "phi": 4, "id": 8, "mask": 2}
PARTICLE_BYTES = sum(VARIABLE_BYTES.values())
HEADER_BYTES = 4096
_LIBC = ctypes.CDLL(None, use_errno=True)
_PATTERN_BYTES = 65521  # a prime, so that a page at the wrong offset differs


def generate_variables(rank: int, particles: int) -> dict[int, bytes]:
    """Returns the data of `rank`, keyed by file offset."""
    data, offset = {}, HEADER_BYTES + rank * particles * PARTICLE_BYTES
    for name, width in VARIABLE_BYTES.items():
        pattern, size = random.Random(f"{rank} {name}").randbytes(_PATTERN_BYTES), width * particles
        data[offset] = (pattern * (size // _PATTERN_BYTES + 1))[:size]
        offset += size
    return data


def _pread_into(fd: int, buffer: memoryview, offset: int) -> int:
    """Calls pread(2) as HACC-IO does. `os.pread` would add the time to allocate its result."""
    address = ctypes.byref(ctypes.c_char.from_buffer(buffer))
    done: int = _LIBC.pread(fd, address, ctypes.c_size_t(len(buffer)), ctypes.c_int64(offset))
    if done < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return done


def _transfer(call: Callable[[memoryview, int], int], data: bytes | bytearray, offset: int) -> None:
    remaining = memoryview(data)
    while remaining:
        done = call(remaining, offset)
        if not done:
            raise EOFError(f"the checkpoint ends at byte {offset}")
        remaining, offset = remaining[done:], offset + done


@contextlib.contextmanager
def _open_file(path: str, flags: int) -> Iterator[int]:
    fd = os.open(path, flags, 0o600)
    try:
        yield fd
    finally:
        os.close(fd)


def create_file(path: str, ranks: int, particles: int) -> None:
    """Creates the file at its final size, since the kernel serializes writes that extend a file."""
    with _open_file(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL) as fd:
        os.ftruncate(fd, HEADER_BYTES + ranks * particles * PARTICLE_BYTES)
        os.pwrite(fd, f"{ranks} ranks of {particles} particles".encode().ljust(HEADER_BYTES), 0)


def write_checkpoint(path: str, data: dict[int, bytes]) -> None:
    with _open_file(path, os.O_WRONLY) as fd:
        for offset, values in data.items():
            _transfer(lambda part, at: os.pwrite(fd, part, at), values, offset)
        os.fsync(fd)


def read_checkpoint(path: str, buffers: dict[int, bytearray]) -> None:
    with _open_file(path, os.O_RDONLY) as fd:
        for offset, buffer in buffers.items():
            _transfer(lambda part, at: _pread_into(fd, part, at), buffer, offset)


def verify_checkpoint(data: dict[int, bytes], buffers: dict[int, bytearray]) -> None:
    for name, (offset, values) in zip(VARIABLE_BYTES, data.items(), strict=True):
        if buffers[offset] != values:
            raise ValueError(f"variable {name} at byte {offset} is not what was written")


def _run_rank(world: Any, path: str, particles: int) -> None:
    def time_phase(phase: Callable[[], None]) -> float:
        world.Barrier()
        started = time.perf_counter()
        phase()
        world.Barrier()
        return time.perf_counter() - started

    data = generate_variables(world.rank, particles)
    # The buffers are filled, so that the restart is not timed on page faults.
    buffers = {offset: bytearray(b"\xff") * len(values) for offset, values in data.items()}
    if world.rank == 0:
        create_file(path, world.size, particles)
    seconds = {
        "checkpoint": time_phase(lambda: write_checkpoint(path, data)),
        "restart": time_phase(lambda: read_checkpoint(path, buffers)),
    }
    verify_checkpoint(data, buffers)
    if world.rank == 0:
        print(json.dumps({"bytes": world.size * particles * PARTICLE_BYTES, **seconds}))


def main() -> None:
    from mpi4py import MPI

    try:
        _run_rank(MPI.COMM_WORLD, sys.argv[1], int(sys.argv[2]))
    except Exception as error:
        print(f"rank {MPI.COMM_WORLD.rank}: {error}", file=sys.stderr, flush=True)
        MPI.COMM_WORLD.Abort(1)  # otherwise the other ranks would wait forever


if __name__ == "__main__":
    main()
