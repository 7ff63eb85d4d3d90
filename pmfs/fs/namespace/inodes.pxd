cimport cython
from libc.stdint cimport int64_t

from pmfs.engine.calls cimport EngineCalls
from pmfs.fs.namespace.directory_cache cimport DirectoryCache
from pmfs.fs.namespace.inode_allocator cimport InodeAllocator


@cython.final
cdef class Inodes:
    cdef readonly EngineCalls engine
    cdef readonly InodeAllocator allocator
    cdef readonly DirectoryCache directory_cache
    cdef readonly object indexes
    cdef public object history, preserve, kernel
    cdef readonly set orphans, linkable, evicted
    cdef public set deferred_orphans
    cdef public bint needs_recovery
    cdef public int64_t unfinished_step_count
    cdef readonly int64_t name_change_count
    cdef object _recent_names
    cdef readonly dict reference_counts

    cpdef count_name_changes(self, directory, dict names)
    @cython.locals(count=int64_t)
    cpdef add_references(self, ino, int64_t delta)
    cpdef bint can_free(self, ino, bint is_new=*) except -1
    cpdef add_orphan(self, ino)
    cpdef release_number(self, ino)
