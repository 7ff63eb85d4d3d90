cimport cython
from libc cimport errno

cimport pmfs.engine.modes as stat
from pmfs.engine.inode cimport Inode
from pmfs.fs.namespace.flags cimport require_mutable
from pmfs.fs.namespace.names cimport Creator
from pmfs.fs.namespace.namespace cimport Namespace
from pmfs.fs.namespace.paths cimport (
    Location,
    create_resolver,
    find_existing,
    locate,
    lookup_existing,
    resolve,
)

cdef int _last_umask

cpdef Creator get_current_creator()
cdef int _read_umask() except -1
cpdef Inode open_inode(Namespace namespace, bytes path, str mode)
cdef Location _locate_new_name(Namespace namespace, bytes path, bint for_directory=*)
cpdef make_directory(Namespace namespace, bytes path, mode)
cpdef unlink(Namespace namespace, bytes path)
cpdef remove_directory(Namespace namespace, bytes path)
cpdef rename(Namespace namespace, bytes source, bytes target, flags)
