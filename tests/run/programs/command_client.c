/* A client that executes one command per line of standard input, and prints an errno or 0 for each.
 * The commands are `open PATH`, `write LETTER`, `read LETTER`, `start writing` and `start exec`. */
#include "checks.h"

#include <pthread.h>

enum {
    FILE_BYTES = 256 * PAGE
};

static int fd;
static char bytes[FILE_BYTES];

static int fill_file(char letter)
{
    memset(bytes, letter, FILE_BYTES);
    return pwrite(fd, bytes, FILE_BYTES, 0) == FILE_BYTES ? 0 : errno;
}

static void *fill_forever(void *unused)
{
    while (pwrite(fd, bytes, FILE_BYTES, 0) == FILE_BYTES)
        continue;
    CHECK(!"a write failed");
    return unused;
}

static void *fill_and_exec(void *unused)
{
    CHECK(!fill_file('x'));
    CHECK(!execlp("sh", "sh", "-c", "echo 0; read line", NULL));
    return unused;
}

int main(void)
{
    for (char command[16], argument[PAGE]; scanf("%15s %4095s", command, argument) == 2;) {
        int error = 0;
        if (!strcmp(command, "open"))
            error = (fd = open(argument, O_RDWR)) < 0 ? errno : 0;
        else if (!strcmp(command, "write"))
            error = fill_file(argument[0]);
        else if (!strcmp(command, "read"))
            error = pread(fd, bytes, 1, 0) != 1 ? errno : bytes[0] == argument[0] ? 0 : EILSEQ;
        else if (!strcmp(argument, "writing"))
            error = pthread_create(&(pthread_t){0}, NULL, fill_forever, NULL);
        else if (!(error = pthread_create(&(pthread_t){0}, NULL, fill_and_exec, NULL)))
            pause();
        dprintf(STDOUT_FILENO, "%d\n", error);
    }
}
