cimport cython
from libc.stdint cimport int64_t

cimport pmfs.engine.modes as stat
from pmfs.engine.inode cimport Inode
from pmfs.fs.namespace.base_change cimport BaseChange

cdef Py_ssize_t NAME_MAX


cdef class Change(BaseChange):
    cdef readonly int64_t now_ns
    cdef readonly set retagged
    cdef list _freed, _unlinked
    cdef object _stale_entries

    cpdef Inode read(self, int64_t ino)
    cpdef Inode write(self, Inode inode)
    cpdef Inode add_inode(self, int64_t mode, int64_t uid, int64_t gid)
    @cython.locals(edits=dict)
    cpdef Inode find(self, Inode parent, bytes name)
    cpdef set_name(self, Inode parent, bytes name, Inode inode, bint existed)
    @cython.locals(inode=Inode)
    cpdef _prepare_commit(self)
    @cython.locals(inode=Inode)
    cpdef _finish_commit(self)
    @cython.locals(inode=Inode)
    cdef list _free_unused_cells(self, list unlinked)
