#include "bench/trace.h"

#include "core/core.h"

#include <signal.h>
#include <sys/mman.h>
#include <ucontext.h>

enum {
    PREFIX_LOCK = 0xf0,
    PREFIX_REX = 0x40,
    OPCODE_XCHG = 0x86, /* and the next, for wider operands */
    MODRM_REGISTER = 0xc0,
    TRAP_FLAG = 0x100,
};

bool instruction_is_atomic(const uint8_t *code)
{
    static const uint8_t others[] = {0x26, 0x2e, 0x36, 0x3e, 0x64, 0x65, 0x66, 0x67, 0xf2, 0xf3};
    while (memchr(others, *code, sizeof(others)) || (*code & 0xf0) == PREFIX_REX)
        code++;
    return *code == PREFIX_LOCK || ((*code & ~1) == OPCODE_XCHG && code[1] < MODRM_REGISTER);
}

#if defined(__x86_64__) && !defined(__SANITIZE_THREAD__)

static volatile struct {
    uint64_t traps;
    greg_t last_address;
    struct step_counts steps;
    const struct arena *arena;
    uint64_t *lines;
    uint64_t line_count;
    uint64_t capacity;
    int error;
} trace;

static struct sigaction previous_fault;
static _Alignas(PAGE_BYTES) char page[PAGE_BYTES];

static greg_t *get_registers(void *context)
{
    return ((ucontext_t *)context)->uc_mcontext.gregs;
}

static void install_handler(int signal, void (*handler)(int, siginfo_t *, void *),
                            struct sigaction *previous)
{
    sigaction(signal, &(struct sigaction){.sa_sigaction = handler, .sa_flags = SA_SIGINFO},
              previous);
}

__attribute__((noinline)) static int run_io(const struct traced_io *io)
{
    /* Tracing is so slow that the poll of the host, once a tick, would come with most calls. */
    io->engine->media->next_poll_ns = INT64_MAX;
    int64_t done = io->writes ? file_write(io->engine, io->handle, page, PAGE_BYTES, io->offset)
                              : file_read(io->engine, io->handle, page, PAGE_BYTES, io->offset);
    io->engine->media->next_poll_ns = 0;
    return done == PAGE_BYTES ? 0 : done < 0 ? (int)done : -EIO;
}

/* Toggles the trap flag. Skips the red zone, where the caller may keep variables. */
static inline void toggle_stepping(void)
{
    __asm__ volatile(
        "lea -128(%%rsp), %%rsp; pushfq; xorq %0, (%%rsp); popfq; lea 128(%%rsp), %%rsp"
        :
        : "i"(TRAP_FLAG)
        : "memory", "cc");
}

static void count_step(int signal, siginfo_t *info, void *context)
{
    (void)signal, (void)info;
    greg_t address = get_registers(context)[REG_RIP];
    if (address == trace.last_address)
        return;
    trace.last_address = address;
    trace.steps.instructions++;
    trace.steps.atomics += instruction_is_atomic((const uint8_t *)address);
}

int trace_steps(const struct traced_io *io, struct step_counts *counts)
{
    struct sigaction previous_trap;
    trace.steps.instructions = trace.steps.atomics = 0;
    install_handler(SIGTRAP, count_step, &previous_trap);
    toggle_stepping();
    int error = run_io(io);
    toggle_stepping();
    sigaction(SIGTRAP, &previous_trap, NULL);
    *counts = trace.steps;
    return error ? error : counts->instructions ? 0 : -ENOTSUP;
}

static int protect_arena(int protection)
{
    return mprotect(trace.arena->base, trace.arena->size_bytes, protection) ? -errno : 0;
}

static void record_line(uint64_t line)
{
    for (uint64_t i = 0; i < trace.line_count; i++)
        if (trace.lines[i] == line)
            return;
    if (trace.line_count < trace.capacity)
        trace.lines[trace.line_count++] = line;
    else
        trace.error = -EOVERFLOW;
}

/* Lets the faulting instruction run once. Comparing the arena would miss a lock that is acquired
 * and released. */
static void admit_store(int signal, siginfo_t *info, void *context)
{
    uint64_t offset = (uintptr_t)info->si_addr - (uintptr_t)trace.arena->base;
    if (offset >= trace.arena->size_bytes ||
        mprotect(arena_at(trace.arena, offset - offset % PAGE_BYTES), PAGE_BYTES,
                 PROT_READ | PROT_WRITE)) {
        sigaction(signal, &previous_fault, NULL); /* a real fault, which now recurs */
        return;
    }
    record_line(offset / CACHE_LINE);
    get_registers(context)[REG_EFL] |= TRAP_FLAG;
}

static void protect_again(int signal, siginfo_t *info, void *context)
{
    (void)signal, (void)info;
    trace.traps++;
    get_registers(context)[REG_EFL] &= ~TRAP_FLAG;
    int error = protect_arena(PROT_READ);
    if (error)
        trace.error = error;
}

int64_t trace_lines(const struct traced_io *io, uint64_t *lines, uint64_t capacity)
{
    struct sigaction previous_trap;
    trace.arena = &io->engine->arena;
    trace.lines = lines;
    trace.capacity = capacity;
    trace.traps = trace.line_count = trace.error = 0;
    install_handler(SIGTRAP, protect_again, &previous_trap);
    install_handler(SIGSEGV, admit_store, &previous_fault);
    int error = protect_arena(PROT_READ);
    if (!error)
        error = run_io(io);
    int restore_error = protect_arena(PROT_READ | PROT_WRITE);
    sigaction(SIGSEGV, &previous_fault, NULL);
    sigaction(SIGTRAP, &previous_trap, NULL);
    if (error || restore_error || trace.error)
        return error ? error : restore_error ? restore_error : trace.error;
    return trace.traps ? (int64_t)trace.line_count : -ENOTSUP;
}

#else

int trace_steps(const struct traced_io *io, struct step_counts *counts)
{
    (void)io, (void)counts;
    return -ENOTSUP;
}

int64_t trace_lines(const struct traced_io *io, uint64_t *lines, uint64_t capacity)
{
    (void)io, (void)lines, (void)capacity;
    return -ENOTSUP;
}

#endif
