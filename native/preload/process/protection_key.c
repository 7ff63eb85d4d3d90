#include "preload/process/protection_key.h"

#include <stdlib.h>

#include "preload/libc/raw_syscalls.h"

static int key;
static uint32_t key_mask; /* the two bits of `key` in PKRU, or 0 if there is no key */
static _Atomic bool has_register;

#ifdef __x86_64__
#include <cpuid.h>

static uint32_t read_register(void)
{
    uint32_t rights;
    __asm__ volatile("rdpkru" : "=a"(rights) : "c"(0) : "rdx");
    return rights;
}

static void write_register(uint32_t rights)
{
    __asm__ volatile("wrpkru" : : "a"(rights), "c"(0), "d"(0) : "memory");
}

void protection_key_start(void)
{
    long result = secure_getenv("PMFS_RUN_NO_PROTECTION_KEYS")
                      ? 0
                      : raw_syscall(SYS_pkey_alloc, 0L, (long)PKEY_DISABLE_ACCESS);
    if (result <= 0)
        return;
    key = (int)result;
    key_mask = UINT32_C(3) << 2 * key;
    has_register = true;
}

/* CPUID traps in a virtual machine, which is too slow for the start of every process. */
void protection_rights_detect(void)
{
    unsigned eax, ebx, ecx, edx;
    if (!has_register && __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx))
        has_register = ecx & bit_OSPKE;
}
#else
static uint32_t read_register(void)
{
    return 0;
}

static void write_register(uint32_t rights __attribute__((unused)))
{
}

void protection_key_start(void)
{
}

void protection_rights_detect(void)
{
}
#endif

bool protection_key_is_allocated(void)
{
    return key_mask;
}

uint32_t protection_key_allow(void)
{
    if (!key_mask)
        return 0;
    uint32_t rights = read_register();
    write_register(rights & ~key_mask);
    return rights;
}

void protection_key_deny(uint32_t rights)
{
    if (key_mask)
        write_register(rights | key_mask);
}

static bool set_key(struct span span, int new_key)
{
    return !key_mask || span_is_empty(span) ||
           !raw_syscall(SYS_pkey_mprotect, span.start, span_get_size(span),
                        (long)PROT_READ | PROT_WRITE, (long)new_key);
}

bool protection_key_assign(struct span span)
{
    return set_key(span, key);
}

bool protection_key_remove(struct span span)
{
    return set_key(span, 0);
}

uint32_t protection_rights_read(void)
{
    return load_relaxed(&has_register) ? read_register() : 0;
}

void protection_rights_write(uint32_t rights)
{
    if (load_relaxed(&has_register))
        write_register(rights);
}
