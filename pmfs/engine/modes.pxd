# The C equivalents of the module `stat`. A .pxd file cimports this one under that name.

cdef extern from "<sys/stat.h>" nogil:
    """
    #define MODE_GET_TYPE(mode) ((mode) & S_IFMT)
    #define MODE_GET_PERMISSIONS(mode) ((mode) & 07777)
    """
    const int S_IFREG, S_IFDIR, S_IFLNK, S_IFCHR, S_IFBLK, S_IFIFO, S_IFSOCK, S_ISGID

    bint S_ISREG(long mode)
    bint S_ISDIR(long mode)
    bint S_ISLNK(long mode)
    bint S_ISCHR(long mode)
    bint S_ISBLK(long mode)
    long S_IFMT "MODE_GET_TYPE"(long mode)
    long S_IMODE "MODE_GET_PERMISSIONS"(long mode)
