/* Pointers that libc passes to the kernel without reading them, so an invalid one gives EFAULT. */
#include "scenario.h"

#include <spawn.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <time.h>

static void ignore_signal(int number)
{
}

SCENARIO(bad_pointers)
{
    char *pages = mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    void *bad_pointer = pages + PAGE;
    int sockets[2];
    CHECK(mprotect(bad_pointer, PAGE, PROT_NONE) == 0);
    CHECK(socketpair(AF_UNIX, SOCK_DGRAM, 0, sockets) == 0);
    struct msghdr bad_control = {.msg_control = pages + PAGE - 8, .msg_controllen = 64};
    SHOW(sendmsg(sockets[0], bad_pointer, 0));
    SHOW(sendmsg(sockets[0], &bad_control, 0));
    SHOW(sendmmsg(sockets[0], bad_pointer, 1, 0));
    SHOW(sendmmsg(sockets[0], (struct mmsghdr *)bad_pointer - 1, 2, 0));
    SHOW(syscall(SYS_sendmsg, sockets[0], bad_pointer, 0));
    SHOW(syscall(SYS_clone3, bad_pointer, 64));

    char *arguments[] = {"true", NULL};
    SHOW(execve("/bin/true", arguments, bad_pointer));
    SHOW(execve("/bin/true", arguments, (char *[]){bad_pointer, NULL}));
    SHOW(posix_spawn(NULL, "/bin/true", NULL, NULL, arguments, bad_pointer));

    signal(SIGALRM, ignore_signal);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 10000}, {0, 10000}}, NULL);
    SHOW(nanosleep(&(struct timespec){.tv_sec = 100}, bad_pointer));
}
