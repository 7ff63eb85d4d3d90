/* The `pmfs` executable. It executes `pmfs-python`, the console script in the same directory.
 *
 * For `pmfs run` the environment and the signal dispositions belong to the program, but Python
 * would obey the first and overwrite the second before any code of pmfs ran. Both are therefore
 * saved in variables that Python does not read, and pmfs/run/environment.py restores them. Under
 * resource limits that are too low for Python, the program is executed directly, without the
 * library. */
#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/stat.h>
#include <unistd.h>

#include "memory_limits.h"

enum {
    EXIT_LAUNCHER_FAILED = 125, /* as in env(1) */
    EXIT_CANNOT_RUN = 126,
    EXIT_NOT_FOUND = 127,
    MAX_ADDED_VARIABLES = 16,
    MIN_STACK_LIMIT_BYTES = 256 << 10,
};

static void exit_with_error(const char *action, const char *path)
{
    fprintf(stderr, "pmfs: cannot %s %s: %s\n", action, path, strerror(errno));
    exit(EXIT_LAUNCHER_FAILED);
}

static void *require_memory(void *allocation)
{
    if (!allocation)
        exit_with_error("allocate", "memory");
    return allocation;
}

#define FORMAT(...)                                                                                \
    ({                                                                                             \
        char *text;                                                                                \
        (char *)require_memory(asprintf(&text, __VA_ARGS__) < 0 ? NULL : text);                    \
    })

static char *find_console_script(void)
{
    const char *executed_path = (const char *)getauxval(AT_EXECFN);
    char *own_path = realpath(executed_path, NULL) ?: realpath("/proc/self/exe", NULL);
    if (!own_path)
        exit_with_error("resolve", executed_path);
    return FORMAT("%.*s/pmfs-python", (int)(strrchr(own_path, '/') - own_path), own_path);
}

static bool contains_path(const char *directory, const char *path)
{
    char *resolved = realpath(directory, NULL);
    return resolved && !strncmp(resolved, path, strlen(resolved)) && path[strlen(resolved)] == '/';
}

/* Returns the entries of PYTHONPATH that contain pmfs, as after `pip install --prefix`. */
static const char *filter_python_path(void)
{
    const char *filtered_path = "";
    char *entries = FORMAT("%s", getenv("PYTHONPATH") ?: "");
    for (char *entry; (entry = strsep(&entries, ":"));)
        if (*entry && access(FORMAT("%s/pmfs/run/environment.py", entry), R_OK) == 0)
            filtered_path = FORMAT("%s%s%s", filtered_path, *filtered_path ? ":" : "", entry);
    return filtered_path;
}

/* Returns whether LD_LIBRARY_PATH contains a library that pmfs needs, as with environment
 * modules. */
static bool search_library_path(void)
{
    char *entries = FORMAT("%s", getenv("LD_LIBRARY_PATH") ?: "");
    for (char *entry; (entry = strsep(&entries, ":;"));)
        if (glob(FORMAT("%s/lib{python3,ffi,fuse3}.*", entry), GLOB_BRACE, NULL, &(glob_t){0}) == 0)
            return true;
    return false;
}

/* Python refuses to start if descriptor 0 is a directory. Returns its new number, or 0. */
static int move_input_directory(void)
{
    struct stat status;
    if (fstat(STDIN_FILENO, &status) != 0 || !S_ISDIR(status.st_mode))
        return STDIN_FILENO;
    int fd = fcntl(STDIN_FILENO, F_DUPFD, STDERR_FILENO + 1);
    if (fd < 0)
        exit_with_error("duplicate", "standard input");
    close(STDIN_FILENO);
    return fd;
}

static unsigned long long get_ignored_signals(void)
{
    unsigned long long mask = 0;
    struct sigaction action;
    for (int number = 1; number < NSIG; number++)
        if (sigaction(number, NULL, &action) == 0 && action.sa_handler == SIG_IGN)
            mask |= 1ULL << (number - 1);
    return mask;
}

static char **build_isolated_environment(const char *script_path, int input_fd)
{
    size_t count = 0;
    while (environ[count])
        count++;
    char **variables = require_memory(calloc(count + MAX_ADDED_VARIABLES, sizeof *variables));
    for (size_t index = 0; index < count; index++)
        variables[index] = FORMAT("PMFS_RUN_VARIABLE_%zu=%s", index, environ[index]);
    variables[count++] = FORMAT("PMFS_RUN_IGNORED_SIGNALS=%llu", get_ignored_signals());
    variables[count++] = FORMAT("PYTHONPATH=%s", filter_python_path());
    variables[count++] = FORMAT("PMFS_RUN_INPUT_FD=%d", input_fd);
    if (search_library_path())
        variables[count++] = FORMAT("LD_LIBRARY_PATH=%s", getenv("LD_LIBRARY_PATH"));
    for (char **name = (char *[]){"HOME", "PATH", "TMPDIR", NULL}; *name; name++)
        if (getenv(*name))
            variables[count++] = FORMAT("%s=%s", *name, getenv(*name));
    for (char **name = (char *[]){"PYTHONHOME", "PYTHONUSERBASE", NULL}; *name; name++)
        if (getenv(*name) && contains_path(getenv(*name), script_path))
            variables[count++] = FORMAT("%s=%s", *name, getenv(*name));
    return variables;
}

/* Returns only if `arguments`, which follow "run", need Python for a usage error or for help. */
static void execute_without_library(char **arguments)
{
    bool reports_stats = false;
    for (; *arguments && (!strcmp(*arguments, "--stats") || !strcmp(*arguments, "--direct-mmap"));
         arguments++)
        reports_stats |= !strcmp(*arguments, "--stats");
    if (!*arguments || (**arguments == '-' && (strcmp(*arguments++, "--") || !*arguments)))
        return;
    if (reports_stats)
        fputs("pmfs run: every call goes through the kernel: a resource limit is too low for the "
              "launcher\n",
              stderr);
    execvp(*arguments, arguments);
    int status = errno == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN;
    fprintf(stderr, "pmfs run: cannot run %s: %s\n", *arguments, strerror(errno));
    exit(status);
}

static void execute_run_command(const char *script_path, char **arguments)
{
    if (has_low_memory_limit() || is_limit_below(RLIMIT_STACK, MIN_STACK_LIMIT_BYTES))
        execute_without_library(arguments + 2);
    int input_fd = move_input_directory();
    execve(script_path, arguments, build_isolated_environment(script_path, input_fd));
    if (errno != E2BIG) /* a saved variable is longer than its original */
        return;
    if (input_fd != STDIN_FILENO && dup2(input_fd, STDIN_FILENO) == STDIN_FILENO)
        close(input_fd);
    execute_without_library(arguments + 2);
}

int main(int argument_count, char **arguments)
{
    char *script_path = find_console_script();
    if (argument_count > 1 && !strcmp(arguments[1], "run"))
        execute_run_command(script_path, arguments);
    else
        execv(script_path, arguments);
    exit_with_error("execute", script_path);
}
