cimport cython
from libc.stdint cimport int64_t

cdef Py_ssize_t _MAX_NAMES


@cython.final
cdef class DirectoryCache:
    cdef dict _inos, _names
    cdef Py_ssize_t _name_count

    cpdef int64_t get_ino(self, bytes path) except -1
    cpdef add_path(self, bytes path, list entries, int64_t ino)
    @cython.locals(names=set, targets=dict)
    cpdef invalidate(self, dict edits)
    cpdef clear(self)
