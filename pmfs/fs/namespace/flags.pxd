cimport pmfs.engine.modes as stat
from pmfs.engine.inode cimport Inode

cpdef require_mutable(Inode inode, bint appends=*)
