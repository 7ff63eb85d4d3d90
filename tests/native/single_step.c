#include "single_step.h"

#include "harness.h"

#include <elf.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/ptrace.h>
#include <sys/uio.h>
#include <sys/user.h>
#include <sys/wait.h>
#include <unistd.h>

/* The child is a fork, so its code and its unchanged data have the same addresses in this
 * process. */
struct decoded {
    struct instruction instruction;
    uintptr_t next_address; /* 0 if the instruction cannot be emulated */
    bool is_vector_load;
};

#if defined(__x86_64__)
#define PROGRAM_COUNTER rip

struct prefixes {
    bool has_operand_size, extends_index, extends_base;
    size_t vector_bytes;
    const char *vector_name;
};

static uintptr_t read_register(const struct user_regs_struct *r, unsigned number)
{
    return (uintptr_t[]){r->rax, r->rcx, r->rdx, r->rbx, r->rsp, r->rbp, r->rsi, r->rdi,
                         r->r8,  r->r9,  r->r10, r->r11, r->r12, r->r13, r->r14, r->r15}[number];
}

/* Returns the address of the opcode, or NULL if it is not in the 0F map. */
static const uint8_t *decode_prefixes(const uint8_t *code, struct prefixes *prefixes)
{
    if (code[0] == 0x62) {
        *prefixes = (struct prefixes){(code[2] & 3) == 1, !(code[1] & 0x40), !(code[1] & 0x20),
                                      16u << (code[3] >> 5 & 3), "avx512"};
        return (code[1] & 7) == 1 ? code + 4 : NULL;
    }
    if (code[0] == 0xc4) {
        *prefixes = (struct prefixes){(code[2] & 3) == 1, !(code[1] & 0x40), !(code[1] & 0x20),
                                      code[2] & 4 ? 32 : 16, "avx"};
        return (code[1] & 31) == 1 ? code + 3 : NULL;
    }
    if (code[0] == 0xc5) {
        *prefixes =
            (struct prefixes){(code[1] & 3) == 1, false, false, code[1] & 4 ? 32 : 16, "avx"};
        return code + 2;
    }
    bool has_operand_size = *code == 0x66;
    code += has_operand_size;
    uint8_t rex = (*code & 0xf0) == 0x40 ? *code++ : 0;
    *prefixes = (struct prefixes){has_operand_size, rex & 2, rex & 1, 16, "sse2"};
    return *code == 0x0f ? code + 1 : NULL;
}

/* Decodes the memory operand that starts with the ModRM byte at `code`. */
static struct decoded decode_operand(const uint8_t *code, struct prefixes prefixes,
                                     const struct user_regs_struct *registers)
{
    unsigned mode = *code >> 6, base = *code++ & 7;
    uintptr_t address = 0;
    if (base == 4) {
        unsigned index = (*code >> 3 & 7) + 8 * prefixes.extends_index;
        address = index == 4 ? 0 : read_register(registers, index) << (*code >> 6);
        base = *code++ & 7;
    }
    if (mode == 0 && base == 5) /* a static variable, which is never flushed */
        return (struct decoded){0};
    address += read_register(registers, base + 8 * prefixes.extends_base);
    if (mode == 1) { /* EVEX scales an 8-bit displacement by the size of the operand */
        address += (uintptr_t)((int8_t)*code++ * (prefixes.vector_bytes == 64 ? 64 : 1));
    } else if (mode == 2) {
        int32_t displacement;
        memcpy(&displacement, code, sizeof(displacement));
        address += (uintptr_t)(intptr_t)displacement;
        code += sizeof(displacement);
    }
    return (struct decoded){{.address = address}, .next_address = (uintptr_t)code};
}

static struct decoded decode_instruction(const struct user_regs_struct *registers)
{
    struct prefixes prefixes;
    const uint8_t *code = decode_prefixes((const uint8_t *)registers->rip, &prefixes);
    if (!code || (code[0] != 0xae && code[0] != 0xe7 && code[0] != 0x6f))
        return (struct decoded){0};
    if (code[0] == 0xae && code[1] == 0xf8 && !prefixes.has_operand_size)
        return (struct decoded){.instruction = {.kind = INSTRUCTION_FENCE, .name = "sfence"}};
    if (code[1] >> 6 == 3)
        return (struct decoded){0};
    struct decoded decoded = decode_operand(code + 1, prefixes, registers);
    struct instruction *instruction = &decoded.instruction;
    unsigned extension = code[1] >> 3 & 7;
    instruction->size_bytes = prefixes.vector_bytes;
    if (code[0] == 0x6f) {
        decoded.is_vector_load = true;
    } else if (code[0] == 0xe7) {
        instruction->kind = INSTRUCTION_STREAM;
        instruction->name = prefixes.vector_name;
    } else if (extension == 7 || (extension == 6 && prefixes.has_operand_size)) {
        instruction->kind = INSTRUCTION_WRITE_BACK;
        instruction->name = extension == 6              ? "clwb"
                            : prefixes.has_operand_size ? "clflushopt"
                                                        : "clflush";
    } else {
        return (struct decoded){0};
    }
    return decoded;
}

#elif defined(__aarch64__)
#define PROGRAM_COUNTER pc

static struct decoded decode_instruction(const struct user_regs_struct *registers)
{
    uint32_t code = *(const uint32_t *)registers->pc, operation = code & ~31u;
    if (code == 0xd5033f9f)
        return (struct decoded){.instruction = {.kind = INSTRUCTION_FENCE, .name = "dsb sy"}};
    if (operation != 0xd50b7c20 && operation != 0xd50b7a20)
        return (struct decoded){0};
    return (struct decoded){{.kind = INSTRUCTION_WRITE_BACK,
                             .name = operation == 0xd50b7c20 ? "dc cvap" : "dc cvac",
                             .address = registers->regs[code & 31]},
                            .next_address = registers->pc + 4};
}
#endif

static int wait_for_stop(pid_t child)
{
    int status;
    CHECK_EQUAL(waitpid(child, &status, 0), child);
    CHECK(WIFSTOPPED(status));
    return WSTOPSIG(status);
}

/* A variant stores each vector directly after it has loaded it, so one register suffices. */
static void emulate_instruction(struct decoded decoded)
{
    static char vector[64];
    void *memory = (void *)decoded.instruction.address;
    CHECK(decoded.next_address);
    if (decoded.is_vector_load)
        memcpy(vector, memory, decoded.instruction.size_bytes);
    else if (decoded.instruction.kind == INSTRUCTION_STREAM)
        memcpy(memory, vector, decoded.instruction.size_bytes);
}

static struct instruction execute_instruction(pid_t child)
{
    struct user_regs_struct registers;
    struct iovec buffer = {&registers, sizeof(registers)};
    CHECK_EQUAL(ptrace(PTRACE_GETREGSET, child, NT_PRSTATUS, &buffer), 0);
    struct decoded decoded = decode_instruction(&registers);
    CHECK_EQUAL(ptrace(PTRACE_SINGLESTEP, child, NULL, NULL), 0);
    int signal_number = wait_for_stop(child);
    if (signal_number != SIGTRAP) {
        CHECK_EQUAL(signal_number, SIGILL);
        emulate_instruction(decoded);
        registers.PROGRAM_COUNTER = decoded.next_address;
        CHECK_EQUAL(ptrace(PTRACE_SETREGSET, child, NT_PRSTATUS, &buffer), 0);
    }
    return decoded.instruction;
}

struct traced_call {
    void (*function)(void);
    volatile bool has_returned;
};

static void run_traced(void *context, unsigned index)
{
    (void)index;
    struct traced_call *call = context;
    CHECK_EQUAL(ptrace(PTRACE_TRACEME, 0, NULL, NULL), 0);
    kill(getpid(), SIGSTOP);
    call->function();
    call->has_returned = true;
}

void single_step(void (*function)(void), void (*report)(struct instruction instruction))
{
    struct traced_call *call =
        mmap(NULL, sizeof(*call), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(call != MAP_FAILED);
    call->function = function;
    pid_t child = start_process(run_traced, call, 0);
    CHECK_EQUAL(wait_for_stop(child), SIGSTOP);
    while (!call->has_returned) {
        struct instruction instruction = execute_instruction(child);
        if (instruction.kind != INSTRUCTION_OTHER)
            report(instruction);
    }
    kill_process(child);
    munmap(call, sizeof(*call));
}
