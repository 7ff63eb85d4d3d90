"""Stores to a mapping. `native/bench/stores.h` describes them."""

import mmap

from pmfs.engine import ffi, lib


def store_at_random(mapping: mmap.mmap, count: int) -> None:
    with ffi.from_buffer(mapping) as base:
        lib.stores_run(base, len(mapping), count)
