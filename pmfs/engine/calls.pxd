from libc.stdint cimport int64_t, uint64_t

from pmfs.engine.inode cimport Inode


cdef class EngineCalls:
    cdef void *_address
    cdef object _pointer
    cdef public object before_change
    cdef public bint is_format_2

    cdef void *_get_address(self) except NULL
    cpdef require_writable(self)
    cpdef int64_t allocate_id(self) except? -1
    cpdef int64_t get_time_ns(self) except? -1
    cpdef Inode read_inode(self, int64_t ino)
    cpdef Inode lookup(self, int64_t directory, name)
    cpdef prepare_cell(self, int64_t ino)
    cpdef commit(self, inodes, dict edits=*, bint may_use_reserve=*, unchanged=*)
    cpdef int64_t acquire_handle(self, int64_t ino) except? -1
    cpdef release_handle(self, uint64_t handle)
