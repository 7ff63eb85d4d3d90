cimport cython
from libc.stdint cimport int64_t

cimport pmfs.fs.namespace.attributes as attributes
cimport pmfs.fs.namespace.names as names
from pmfs.engine.calls cimport EngineCalls
from pmfs.engine.inode cimport Inode
from pmfs.fs.namespace.change cimport Change
from pmfs.fs.namespace.flags cimport require_mutable
from pmfs.fs.namespace.inodes cimport Inodes
from pmfs.fs.namespace.names cimport Creator


cdef class Namespace:
    cdef public object lock
    cdef readonly EngineCalls engine
    cdef readonly Inodes inodes
    cdef dict _open_counts

    cpdef Inode lookup(self, int64_t parent, bytes name)
    cpdef Inode create(
        self, int64_t parent, bytes name, int64_t mode, Creator creator, int64_t device=*
    )
    cpdef unlink(self, int64_t parent, bytes name)
    cpdef rmdir(self, int64_t parent, bytes name)
    cpdef rename(
        self,
        int64_t parent,
        bytes name,
        int64_t new_parent,
        bytes new_name,
        flags=*,
        Creator whiteout_by=*,
    )
    @cython.locals(change=Change, inode=Inode)
    cpdef Inode set_attributes(
        self, int64_t ino, mode=*, uid=*, gid=*, atime_ns=*, mtime_ns=*, bint is_write_side_effect=*
    )
    @cython.locals(handle=object)
    cpdef open(self, ino)
    cpdef close(self, ino, handle)
    cpdef forget(self, ino, int64_t count)
    cdef _forget_locked(self, ino, int64_t count)
    @cython.locals(change=Change)
    cdef bint _free_orphans(self, list inos) except -1
