/* stdio makes system calls that no library can intercept, so a description that is given to it is
 * shared. io/fast_path.c has the rule for 0 to 2 and `fopen`. */
#undef _FORTIFY_SOURCE /* it defines dprintf and vdprintf inline */
#include <stdarg.h>
#include <stdio.h>

#include "preload/fd/descriptions.h"
#include "preload/preload.h"

int __vdprintf_chk(int fd, int fortify_level, const char *format, va_list arguments);

INTERCEPTED FILE *fdopen(int fd, const char *mode)
{
    description_share(fd);
    return NEXT(fdopen)(fd, mode);
}

INTERCEPTED int vdprintf(int fd, const char *format, va_list arguments)
{
    description_share(fd);
    return NEXT(vdprintf)(fd, format, arguments);
}

INTERCEPTED int dprintf(int fd, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    int size = vdprintf(fd, format, arguments);
    va_end(arguments);
    return size;
}

INTERCEPTED int __vdprintf_chk(int fd, int fortify_level, const char *format, va_list arguments)
{
    description_share(fd);
    return NEXT(__vdprintf_chk)(fd, fortify_level, format, arguments);
}

INTERCEPTED int __dprintf_chk(int fd, int fortify_level, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    int size = __vdprintf_chk(fd, fortify_level, format, arguments);
    va_end(arguments);
    return size;
}
