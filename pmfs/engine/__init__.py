"""The Python binding of the native engine. No other package imports cffi.

    engine       `Engine`: one open pool, with its inodes and directories
    calls        its compiled base class, with the calls for names, reads and writes
    core         the base class of `Engine` for its lifetime and statistics
    files        its base class for regular files
    record_logs  its base class for logs of records
    space        its base class for free space and recovery
    inode        `Inode`: an inode as a value
    media        `Media`: a mapped pool, with its stores, flushes and fences
    outcome_record  how far one request has got, for the next daemon
    requests     decodes the FUSE requests that change names and attributes
    results      converts the negative results of C calls to exceptions
    rtree        one R-tree in the pool
    scrubber     the verifying reads of a scrub
    sharing      the table of clients in other processes
    window       an address range into which pool pages are mapped
    workers      the native threads that read a FUSE connection

`ffi` and `lib` are the two objects of the cffi module, which only this file imports.
"""

from pmfs.base.compiled import prefer_compiled_modules, require_current_build
from pmfs.engine._native import ffi, lib

__all__ = ["ffi", "lib"]

require_current_build()
prefer_compiled_modules(__name__, __path__)
