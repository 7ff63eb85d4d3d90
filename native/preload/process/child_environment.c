#include "preload/process/child_environment.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "debug/assertions.h"
#include "launcher/memory_limits.h"
#include "preload/libc/symbols.h"
#include "preload/process/confinement.h"
#include "preload/process/sections.h"

#define PREFIX "LD_PRELOAD="
#define PREFIX_LENGTH (sizeof PREFIX - 1)
#define LOADER_NAME "/_pmfs_loader_" /* see native/launcher/loader.c */

static bool is_library_preload(const char *variable)
{
    return !strncmp(variable, PREFIX, PREFIX_LENGTH) && strstr(variable, LOADER_NAME);
}

/* Returns whether a program that is executed next can load and use the library. `access` checks the
 * real ids without capabilities, as they will be after the exec. If those differ from the effective
 * ids, the loader ignores LD_PRELOAD silently. */
static bool probe_library_for_child(void)
{
    if (process_has_changed_root() || !system_call_section_enter())
        return false;
    int saved_errno = errno;
    const char *library_path = get_library_path();
    bool can_load = (!library_path || access(library_path, R_OK) == 0) && !has_low_memory_limit();
    errno = saved_errno;
    system_call_section_leave();
    return can_load;
}

size_t child_environment_measure(char *const environment[])
{
    if (probe_library_for_child()) /* first, so that the kernel rejects a bad `environment` */
        return 0;
    size_t count = 0, text_bytes = 0;
    for (; environment && environment[count]; count++)
        if (is_library_preload(environment[count]))
            text_bytes += strlen(environment[count]) + 1;
    return text_bytes ? (count + 1) * sizeof(char *) + text_bytes : 0;
}

/* Copies the list `items` without the library. Returns the length of the copy. */
static size_t copy_other_items(const char *items, char *copy)
{
    char *end = copy;
    for (size_t length; *items; items += length + (items[length] != '\0')) {
        length = strcspn(items, ": ");
        if (!length || memmem(items, length, LOADER_NAME, strlen(LOADER_NAME)))
            continue;
        if (end != copy)
            *end++ = ':';
        end = mempcpy(end, items, length);
    }
    *end = '\0';
    return (size_t)(end - copy);
}

char *const *child_environment_copy(char *const environment[], void *memory)
{
    ASSERT(environment);
    size_t count = 0;
    while (environment[count])
        count++;
    char **variables = memory, **next = variables, *text = (char *)(variables + count + 1);
    for (size_t index = 0; index < count; index++) {
        if (!is_library_preload(environment[index])) {
            *next++ = environment[index];
            continue;
        }
        char *items = mempcpy(text, PREFIX, PREFIX_LENGTH);
        size_t length = copy_other_items(environment[index] + PREFIX_LENGTH, items);
        if (length)
            *next++ = text;
        text = items + length + 1;
    }
    *next = NULL;
    return variables;
}

void child_environment_update_own(void)
{
    const char *items = getenv("LD_PRELOAD");
    if (!items || !child_environment_measure(environ))
        return;
    char other_items[strlen(items) + 1];
    copy_other_items(items, other_items);
    setenv("LD_PRELOAD", other_items, true); /* unlike unsetenv, this moves no other variable */
}
