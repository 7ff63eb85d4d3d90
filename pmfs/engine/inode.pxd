cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t

cimport pmfs.engine.modes as stat

cdef extern from *:
    # The nanoseconds of 2**63 seconds do not fit 64 bits.
    ctypedef long long nanoseconds_t "__int128"

cdef uint64_t _SLOTS_PER_PAGE


# The fields are wider than those of the format, and signed, so that arithmetic on them cannot wrap.
# A commit checks their ranges.
@cython.final
@cython.freelist(8)
cdef class Inode:
    cdef public nanoseconds_t atime_ns, mtime_ns, ctime_ns
    cdef public int64_t ino, mode, link_count, uid, gid, generation, parent_or_device
    cdef public int64_t size_bytes, data_pages, flags
    cdef public (uint32_t, uint32_t, uint64_t) log, attributes
    cdef public uint64_t birth_ns
    cdef public bint sets_mtime, replaces


cdef int64_t _count_log_pages(uint64_t slot_count)
