cimport cython

from pmfs.engine.inode cimport Inode
from pmfs.fs.namespace.namespace cimport Namespace

cdef object _get_thread_id


@cython.final
cdef class FileDescription:
    cdef readonly object ino, handle
    cdef public bint may_have_capabilities
    cdef public object closed_reason, writer
    cdef list _caller_thread_ids

    cpdef require_no_call(self)
    cpdef wait_until_idle(self)


cdef class BaseSession:
    cdef readonly object volume, _lock, _deferred_operations
    cdef public object closed_reason, _operation_thread_id
    cdef public dict unmapped_keys
    cdef Namespace _namespace
    cdef readonly set _descriptions
    cdef readonly list _unlocked_thread_ids

    cpdef run_deferred_operations(self)
    cpdef FileDescription open_file(self, Inode inode)
    cpdef close_file(self, FileDescription description)
    cpdef defer_operation(self, operation)
    cdef _call_locked(self, operation, tuple arguments)
    cdef _call_on_path(self, path, operation, tuple arguments)
    cdef bint _has_lock(self) except -1
    cpdef _release_handle(self, FileDescription description, Namespace namespace)
