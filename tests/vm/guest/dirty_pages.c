/* dirty_pages FILE PAGES STEP...
 *
 * Fills each page of a new file with its number, from 1, through a shared mapping. Then it takes
 * the steps, which are munmap, close and wait, and exits. Python's mmap would not do, as it keeps
 * a descriptor of its own. */

#include <err.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum {
    PAGE_BYTES = 4096,
    WORDS_PER_PAGE = PAGE_BYTES / sizeof(uint64_t)
};

int main(int count, char **arguments)
{
    size_t size_bytes = strtoul(arguments[2], NULL, 10) * PAGE_BYTES;
    int fd = open(arguments[1], O_RDWR | O_CREAT | O_EXCL, 0600);
    if (fd < 0 || ftruncate(fd, size_bytes) != 0)
        err(1, "%s", arguments[1]);
    uint64_t *words = mmap(NULL, size_bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (words == MAP_FAILED)
        err(1, "mmap");
    for (size_t i = 0; i < size_bytes / sizeof *words; i++)
        words[i] = i / WORDS_PER_PAGE + 1;

    for (int i = 3; i < count; i++) {
        const char *step = arguments[i];
        if (strcmp(step, "munmap") == 0 && munmap(words, size_bytes) != 0)
            err(1, "munmap");
        if (strcmp(step, "close") == 0 && close(fd) != 0)
            err(1, "close");
        if (strcmp(step, "wait") == 0) {
            puts("waiting");
            fflush(stdout);
            getchar();
        }
    }
    return 0;
}
