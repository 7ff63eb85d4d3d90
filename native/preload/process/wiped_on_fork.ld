/* Collects the WIPED_ON_FORK variables (see process.h) in whole pages, so that they take one
 * madvise call and one memory area. */
SECTIONS
{
    .wiped_on_fork ALIGN(CONSTANT(MAXPAGESIZE)) :
    {
        HIDDEN(wiped_on_fork_start = .);
        *(.bss.wiped_on_fork)
        . = ALIGN(CONSTANT(MAXPAGESIZE));
        HIDDEN(wiped_on_fork_end = .);
    }
}
INSERT AFTER .bss;

ASSERT(SIZEOF(.wiped_on_fork) > 0, "the linker has put the WIPED_ON_FORK variables into .bss")
