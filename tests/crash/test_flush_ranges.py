"""The loops of native/media/flush.c, for every alignment and every length up to five lines."""

import itertools
import mmap
import random

import pytest

from pmfs.crash.recording import persistence_calls
from pmfs.engine import ffi, lib
from pmfs.engine.media import Media

LINE_BYTES = 64
SOURCE = random.Random(0).randbytes(5 * LINE_BYTES)


class FlushedBytes:
    """Records the contents that each range of the buffer had when it was flushed."""

    def __init__(self, buffer):
        self._buffer, self.contents = buffer, bytearray(len(buffer))

    def record_flush(self, offset, size):
        self.contents[offset : offset + size] = self._buffer[offset : offset + size]

    def record_fence(self):
        raise AssertionError("only flush_fence may fence")


def store_and_flush(target, source, size):
    ffi.memmove(target, source, size)
    lib.flush_range(target, size)


@pytest.mark.parametrize("store", [store_and_flush, lib.flush_copy], ids=["range", "copy"])
def test_every_byte_is_flushed_after_its_store(store):
    buffer = mmap.mmap(-1, 7 * LINE_BYTES)
    media, observer = Media.from_buffer(buffer), FlushedBytes(buffer)
    with persistence_calls.observe_calls(media, observer):
        for offset, size in itertools.product(range(LINE_BYTES), range(len(SOURCE) + 1)):
            buffer[:] = observer.contents[:] = bytes(len(buffer))
            store(media.pointer.base + offset, SOURCE, size)
            expected = (bytes(offset) + SOURCE[:size]).ljust(len(buffer), b"\0")
            assert buffer[:] == observer.contents == expected, (offset, size)
    media.close()
