from libc.stdint cimport int64_t

cimport pmfs.engine.modes as stat
from pmfs.engine.inode cimport Inode
from pmfs.fs.namespace.change cimport Change

cdef int64_t _ID_END

cpdef inherit_permissions(Change change, Inode parent, Inode inode, int64_t umask)
cpdef set_mode(Change change, Inode inode, mode)
cpdef validate_time(time_ns)
cpdef int64_t validate_id(int64_t number) except -1
