/* The empty shared object that LD_PRELOAD names. Its DT_AUXILIARY entry names the preload library.
 *
 * glibc's dynamic loader loads that library in front of this one. musl's ignores the entry, and so
 * starts a program that the library's references to glibc would make it refuse.
 *
 * On x86-64, LD_PRELOAD has ${PLATFORM} in this object's name, so that a 32-bit program finds one
 * of its own ELF class, which names no library, and its loader prints no error. */
extern int loader_has_no_symbols;
