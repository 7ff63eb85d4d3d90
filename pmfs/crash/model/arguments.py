"""The constants and generated data that workloads pass to the model and to a session."""

import random

from pmfs.base.boxes import Box

PAGE_BYTES = 4096
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16
EXCHANGE = 2
CHUNK_BYTES = 100
CAPABILITIES = b"security.capability"


def generate_pattern(now_ns: int, salt: int, size: int) -> bytes:
    """Returns `size` nonzero bytes, which depend on `now_ns` and `salt`."""
    return random.Random(now_ns + salt << 32 | size).randbytes(size).replace(b"\0", b"\1")


def create_chunk(number: int, dimensions: int) -> tuple[int, int, Box]:
    """Returns the offset, length and box of chunk `number`. Consecutive boxes overlap."""
    box = (float(number),) * dimensions + (number + 1.5,) * dimensions
    return number * CHUNK_BYTES, CHUNK_BYTES, box
