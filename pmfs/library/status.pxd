from libc.stdint cimport int64_t

from pmfs.engine.inode cimport Inode, nanoseconds_t

cdef nanoseconds_t _SECOND_NS

cpdef create_stat_result(Inode inode, device)
cdef int64_t _convert_to_whole_seconds(nanoseconds_t time_ns) except? -1
cdef double _convert_to_seconds(nanoseconds_t time_ns) except? -1
