from pmfs.engine.calls cimport EngineCalls
from pmfs.fs.namespace.inodes cimport Inodes


cdef class BaseChange:
    cdef readonly EngineCalls engine
    cdef public bint may_use_reserve
    cdef public object unchanged
    cdef readonly Inodes _inodes
    cdef readonly dict _written, _edits
    cdef readonly set _allocated_inos
    cdef readonly list _staged_logs, _replaced_logs, _abort_callbacks

    cdef _initialize(self, Inodes inodes, bint may_use_reserve)
    cpdef _prepare_commit(self)
    cpdef _finish_commit(self)
