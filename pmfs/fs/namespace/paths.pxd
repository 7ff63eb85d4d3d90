cimport cython
from libc cimport errno
from libc.stdint cimport int64_t

cimport pmfs.engine.modes as stat
from pmfs.engine.inode cimport Inode
from pmfs.fs.namespace.directory_cache cimport DirectoryCache
from pmfs.fs.namespace.namespace cimport Namespace

cdef int64_t ROOT, _PATH_MAX, _SYMLINKS_MAX
cdef char _SLASH

cpdef check_length(bytes path)


@cython.final
@cython.no_gc
@cython.freelist(4)
cdef class Location:
    cdef readonly int64_t directory
    cdef readonly bytes name
    cdef readonly bint trailing_slash, is_entry


cdef class Resolver:
    cdef object _namespace
    cdef DirectoryCache _cache
    cdef int64_t _symlink_count

    @cython.locals(name_start=Py_ssize_t, name_end=Py_ssize_t, directory=int64_t)
    cpdef Location resolve_parent(self, bytes path, int64_t start=*)
    @cython.locals(cache=DirectoryCache, directory=int64_t, entries=list, name=bytes)
    cdef int64_t _resolve_directory(self, bytes path, int64_t start) except -1
    cpdef Inode resolve_inode(self, Location location, bint follow)
    cpdef Location follow_link(self, Location location, Inode link)


cpdef Resolver create_resolver(Namespace namespace)
cpdef Location locate(Namespace namespace, bytes path)
cpdef Inode resolve(Namespace namespace, bytes path, bint follow=*)
cpdef Inode lookup_existing(namespace, Location location)
cpdef Inode find_existing(Namespace namespace, Location location)
