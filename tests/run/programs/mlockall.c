/* `mlockall FILE METHOD ORDER` calls mlockall before or after its first write to FILE, as ORDER
 * says, and prints its resident size in MiB. METHOD is `libc`, `unwrapped` or `unprivileged`. */
#include "checks.h"
#include "unwrapped.h"

#include <sys/mman.h>
#include <sys/syscall.h>

#include <linux/capability.h>

static long read_status_mib(const char *key)
{
    static char text[8192];
    int fd = open("/proc/self/status", O_RDONLY);
    CHECK(read(fd, text, sizeof text - 1) > 0 && close(fd) == 0);
    return atol(strstr(text, key) + strlen(key)) >> 10;
}

static bool check_pool_mapped(void)
{
    return read_status_mib("VmSize:") > 64;
}

int main(int argc, char **argv)
{
    CHECK(argc == 4);
    int (*lock_memory)(int) = mlockall;
    if (!strcmp(argv[2], "unwrapped"))
        lock_memory = find_unwrapped_function("mlockall");
    if (!strcmp(argv[2], "unprivileged")) {
        struct __user_cap_data_struct sets[2] = {0};
        struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
        CHECK(syscall(SYS_capset, &header, sets) == 0);
    }
    bool locks_before_write = !strcmp(argv[3], "before");
    int fd = open(argv[1], O_RDWR);
    CHECK(!locks_before_write || lock_memory(MCL_CURRENT | MCL_FUTURE) == 0);
    CHECK(pwrite(fd, "x", 1, 0) == 1 && check_pool_mapped() && read_status_mib("VmSize:") < 4096);
    CHECK(locks_before_write || lock_memory(MCL_CURRENT) == 0);
    CHECK(pwrite(fd, "y", 1, 0) == 1 && read_status_mib("VmLck:") > 0);
    printf("%ld\n", read_status_mib("VmRSS:"));
}
