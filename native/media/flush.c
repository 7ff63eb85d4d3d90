#include "media/flush.h"

#include "media/flush_variants.h"

#include <string.h>

#define SELECTED(member) __atomic_load_n(&flush_selected.member, __ATOMIC_ACQUIRE)

#define DEFINE_WRITE_BACK(name, instruction)                                                       \
    ALWAYS_INLINE void name##_line(uintptr_t line)                                                 \
    {                                                                                              \
        __asm__ volatile(instruction : : "r"(line) : "memory");                                    \
    }                                                                                              \
    static void name(const void *address, size_t size)                                             \
    {                                                                                              \
        write_back_each_line(address, size, name##_line);                                          \
    }

static bool is_always_supported(void)
{
    return true;
}

static void copy_through_cache(char *target, const char *source, size_t size)
{
    if (size)
        flush_range(memcpy(target, source, size), size);
}

#if defined(__x86_64__)
#include "media/cpu_features.h"

#include <cpuid.h>
#include <immintrin.h>

#define DEFINE_STREAM(name, glibc_feature, feature, vector, load, store)                           \
    __attribute__((target(feature))) ALWAYS_INLINE void name##_line(char *target,                  \
                                                                    const char *source)            \
    {                                                                                              \
        _Pragma("GCC unroll 4") for (size_t i = 0; i < STREAM_LINE_BYTES / sizeof(vector); i++)    \
        {                                                                                          \
            vector data;                                                                           \
            __asm__ volatile(load " %2, %0\n\t" store " %0, %1"                                    \
                             : "=&x"(data), "=m"(((vector *)target)[i])                            \
                             : "m"(((const vector##_u *)source)[i])                                \
                             : "memory");                                                          \
        }                                                                                          \
    }                                                                                              \
    __attribute__((target(feature))) static void name(char *target, const char *source,            \
                                                      size_t size)                                 \
    {                                                                                              \
        stream_each_line(target, source, size, name##_line);                                       \
    }                                                                                              \
    static bool can_##name(void)                                                                   \
    {                                                                                              \
        return CPU_SUPPORTS(glibc_feature, feature);                                               \
    }

DEFINE_WRITE_BACK(write_back_clwb, "clwb (%0)")
DEFINE_WRITE_BACK(write_back_clflushopt, "clflushopt (%0)")
DEFINE_WRITE_BACK(write_back_clflush, "clflush (%0)")
DEFINE_STREAM(stream_avx512, AVX512F, "avx512f", __m512i, "vmovdqu64", "vmovntdq")
DEFINE_STREAM(stream_avx, AVX, "avx", __m256i, "vmovdqu", "vmovntdq")
DEFINE_STREAM(stream_sse2, SSE2, "sse2", __m128i, "movdqu", "movntdq")

static unsigned read_extended_features(void)
{
    unsigned features = 0, unused;
    __get_cpuid_count(7, 0, &unused, &features, &unused, &unused);
    return features;
}

static bool has_clwb(void)
{
    return read_extended_features() & bit_CLWB;
}

static bool has_clflushopt(void)
{
    return read_extended_features() & bit_CLFLUSHOPT;
}

const struct flush_variant write_back_variants[] = {
    {"clwb", has_clwb, .write_back = write_back_clwb},
    {"clflushopt", has_clflushopt, .write_back = write_back_clflushopt},
    {"clflush", is_always_supported, .write_back = write_back_clflush},
    {0},
};

const struct flush_variant stream_variants[] = {
    {"avx512", can_stream_avx512, .stream = stream_avx512},
    {"avx", can_stream_avx, .stream = stream_avx},
    {"sse2", can_stream_sse2, .stream = stream_sse2},
    {0},
};

static void issue_fence(void)
{
    __asm__ volatile("sfence" : : : "memory");
}

static void read_line_size(void)
{
}

#elif defined(__aarch64__)
#include <sys/auxv.h>

uintptr_t flush_line_bytes;

/* DC CVAP by its encoding, since an assembler accepts the name only for ARMv8.2. */
DEFINE_WRITE_BACK(write_back_cvap, "sys #3, c7, c12, #1, %0")
DEFINE_WRITE_BACK(write_back_cvac, "dc cvac, %0")

static bool has_cvap(void)
{
    return getauxval(AT_HWCAP) & HWCAP_DCPOP;
}

const struct flush_variant write_back_variants[] = {
    {"dc cvap", has_cvap, .write_back = write_back_cvap},
    {"dc cvac", is_always_supported, .write_back = write_back_cvac},
    {0},
};

/* STNP is only a hint, so no store bypasses the cache for certain. */
const struct flush_variant stream_variants[] = {
    {"cached", is_always_supported, .stream = copy_through_cache},
    {0},
};

/* Only a DSB waits for cache maintenance to complete. */
static void issue_fence(void)
{
    __asm__ volatile("dsb sy" : : : "memory");
}

/* CTR_EL0.DminLine is the log2 of the number of 4-byte words in the smallest data cache line. */
static void read_line_size(void)
{
    uint64_t cache_type;
    __asm__("mrs %0, ctr_el0" : "=r"(cache_type));
    __atomic_store_n(&flush_line_bytes, 4u << (cache_type >> 16 & 15), __ATOMIC_RELAXED);
}

#else
#error "pmfs supports x86-64 and aarch64"
#endif

static const struct flush_variant *find_supported(const struct flush_variant *variant)
{
    while (!variant->is_supported())
        variant++;
    return variant;
}

void flush_select(void)
{
    read_line_size();
    __atomic_store_n(&flush_selected.write_back, find_supported(write_back_variants)->write_back,
                     __ATOMIC_RELEASE);
    __atomic_store_n(&flush_selected.stream, find_supported(stream_variants)->stream,
                     __ATOMIC_RELEASE);
}

static void select_and_write_back(const void *address, size_t size)
{
    flush_select();
    flush_range(address, size);
}

static void select_and_stream(char *target, const char *source, size_t size)
{
    flush_select();
    SELECTED(stream)(target, source, size);
}

/* No constructor selects: CPUID traps in a virtual machine, and most programs under `pmfs run`
 * never store to a pool. */
struct flush_functions flush_selected = {select_and_write_back, select_and_stream, issue_fence};

const char *flush_get_instruction(void)
{
    return find_supported(write_back_variants)->name;
}

void flush_range(const void *address, size_t size)
{
    SELECTED(write_back)(address, size);
}

void flush_copy(void *target, const void *source, size_t size)
{
    size_t head_bytes = -(uintptr_t)target % STREAM_LINE_BYTES;
    if (size < head_bytes + STREAM_LINE_BYTES) {
        copy_through_cache(target, source, size);
        return;
    }
    size_t tail_offset = size - (size - head_bytes) % STREAM_LINE_BYTES;
    char *to = target;
    const char *from = source;
    copy_through_cache(to, from, head_bytes);
    SELECTED(stream)(to + head_bytes, from + head_bytes, tail_offset - head_bytes);
    copy_through_cache(to + tail_offset, from + tail_offset, size - tail_offset);
}

void flush_fence(void)
{
    SELECTED(fence)();
}
