#include "crash/imports.h"

#include <dlfcn.h>
#include <link.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static uint64_t get_dynamic_value(const struct link_map *map, int64_t tag)
{
    for (const Elf64_Dyn *entry = map->l_ld; entry->d_tag != DT_NULL; entry++)
        if (entry->d_tag == tag)
            return entry->d_un.d_val;
    return 0;
}

/* glibc relocates the addresses in the dynamic section, and musl does not. */
static const void *get_dynamic_table(const struct link_map *map, int64_t tag)
{
    uint64_t value = get_dynamic_value(map, tag);
    return (const void *)(value < map->l_addr ? map->l_addr + value : value);
}

static void *redirect_relocations(const struct link_map *map, int64_t table_tag, int64_t size_tag,
                                  const char *name, void *function)
{
    const Elf64_Rela *relocations = get_dynamic_table(map, table_tag);
    const Elf64_Sym *symbols = get_dynamic_table(map, DT_SYMTAB);
    const char *names = get_dynamic_table(map, DT_STRTAB);
    void *previous = NULL;
    for (uint64_t i = 0; i < get_dynamic_value(map, size_tag) / sizeof(*relocations); i++) {
        if (strcmp(name, names + symbols[ELF64_R_SYM(relocations[i].r_info)].st_name))
            continue;
        uintptr_t slot = map->l_addr + relocations[i].r_offset;
        if (mprotect((void *)(slot & -(uintptr_t)getpagesize()), 1, PROT_READ | PROT_WRITE))
            return NULL;
        previous = *(void **)slot;
        *(void **)slot = function;
    }
    return previous;
}

static void *open_own_library(void)
{
    static void *library;
    Dl_info info;
    if (!library && dladdr(&library, &info))
        library = dlopen(info.dli_fname, RTLD_NOW | RTLD_NOLOAD);
    return library;
}

void *import_redirect(void *library, const char *name, void *function)
{
    struct link_map *map;
    if (!(library || (library = open_own_library())) || dlinfo(library, RTLD_DI_LINKMAP, &map))
        return NULL;
    void *direct = redirect_relocations(map, DT_RELA, DT_RELASZ, name, function);
    void *through_plt = redirect_relocations(map, DT_JMPREL, DT_PLTRELSZ, name, function);
    return direct ? direct : through_plt;
}
