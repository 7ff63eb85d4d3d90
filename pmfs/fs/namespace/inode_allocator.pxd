cimport cython
from libc.stdint cimport int64_t

from pmfs.engine.calls cimport EngineCalls

cdef int64_t _CELLS_PER_PAGE


@cython.final
cdef class InodeAllocator:
    cdef EngineCalls _engine
    cdef bytearray _states
    cdef int64_t _lowest_free, _lowest_unclaimed
    cdef readonly int64_t count

    cpdef int64_t allocate(self) except -1
    cdef int64_t _allocate_from(self, int64_t ino, is_claimed) except -1
    cpdef free(self, int64_t ino)
    cdef bint _prepare_cell(self, int64_t ino) except -1
    @cython.locals(ino=int64_t)
    cdef _drop_page_if_empty(self, int64_t first_ino)
