cimport cython
from libc cimport errno
from libc.stdint cimport int64_t

cimport pmfs.engine.modes as stat
from pmfs.engine.inode cimport Inode
from pmfs.fs.namespace.attributes cimport inherit_permissions, validate_id
from pmfs.fs.namespace.change cimport Change
from pmfs.fs.namespace.flags cimport require_mutable

cdef char _SLASH
cdef tuple _DOTS, _DEVICES, _CREATABLE


@cython.final
cdef class Creator:
    cdef readonly int64_t uid, gid, umask


cdef Inode _read_directory(Change change, int64_t ino)
cdef Inode _lookup_existing(Change change, Inode parent, bytes name)
cdef _check_new_name(bytes name)
cpdef require_unreserved(int64_t parent_ino, bytes name)
cdef Inode _prepare_new_entry(Change change, int64_t parent_ino, bytes name)
cdef _require_removable(Inode parent, Inode inode)
cdef _adjust_link_count(Change change, Inode inode, int64_t delta)
cdef Inode _create_inode(Change change, Inode parent, int64_t mode, Creator creator)
cdef Inode _create_entry(Change change, Inode parent, bytes name, int64_t mode, Creator creator)
cpdef Inode create(
    Change change, int64_t parent_ino, bytes name, int64_t mode, Creator creator, int64_t device=*
)
cpdef Inode create_unnamed(Change change, int64_t parent_ino, int64_t mode, Creator creator)
cpdef Inode symlink(Change change, int64_t parent_ino, bytes name, bytes target, Creator creator)
cpdef Inode link(Change change, int64_t ino, int64_t parent_ino, bytes name, bint is_first)
cdef _drop_link(Change change, Inode parent, Inode inode, bint as_directory)
cpdef remove(Change change, int64_t parent_ino, bytes name, bint as_directory)
cpdef install(Change change, int64_t parent_ino, bytes name, int64_t ino, Creator creator)
cdef bint _search_ancestors(Change change, Inode ancestor, Inode directory) except -1
cdef _move_inode(Change change, Inode inode, Inode source, Inode destination)
cpdef rename(
    Change change,
    int64_t parent_ino,
    bytes name,
    int64_t new_parent_ino,
    bytes new_name,
    flags,
    Creator whiteout_by=*,
)
