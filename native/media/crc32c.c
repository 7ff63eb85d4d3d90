/* CRC32C, with the CPU's instruction where it has one. */
#include "media/flush.h"
#include "media/flush_variants.h"
#include "media/format.h"
#include "media/media.h"

#include <string.h>

#if defined(__x86_64__)
#include "media/cpu_features.h"

#include <immintrin.h>
#define WITH_CRC_INSTRUCTION __attribute__((target("sse4.2")))
#define CPU_HAS_CRC() CPU_SUPPORTS(SSE4_2, "sse4.2")
#define CRC_WORD __builtin_ia32_crc32di
#define CRC_HALF __builtin_ia32_crc32si
#define CRC_BYTE __builtin_ia32_crc32qi
#elif defined(__aarch64__)
#include <arm_acle.h>
#include <sys/auxv.h>
#define WITH_CRC_INSTRUCTION __attribute__((target("+crc")))
#define CPU_HAS_CRC() (getauxval(AT_HWCAP) & HWCAP_CRC32)
#define CRC_WORD __crc32cd
#define CRC_HALF __crc32cw
#define CRC_BYTE __crc32cb
#else
#error "pmfs supports x86-64 and aarch64"
#endif

#define POLYNOMIAL UINT32_C(0x82f63b78)

/* x to the power of a lane's bits, modulo the polynomial. */
#define LANE_SHIFT UINT32_C(0xe4172b16)

enum {
    LANES = 4,
    LANE_BYTES = 1024,
    VECTOR_BYTES = 32,
    PREFETCH_BYTES = 1024,
};

/* Defines the predicate `name`, which caches the value of `condition`. */
#define DEFINE_CPU_CHECK(name, condition)                                                          \
    static bool name(void)                                                                         \
    {                                                                                              \
        static _Atomic int cached;                                                                 \
        if (!cached)                                                                               \
            cached = (condition) ? 1 : -1;                                                         \
        return cached > 0;                                                                         \
    }

DEFINE_CPU_CHECK(cpu_has_crc, CPU_HAS_CRC())

static uint32_t multiply_by_x(uint32_t crc)
{
    return crc >> 1 ^ (-(crc & 1) & POLYNOMIAL);
}

/* Returns `crc` extended by a lane of zeros. The loop unrolls into constants. */
static inline uint32_t skip_lane(uint32_t crc)
{
    uint32_t product = 0, factor = LANE_SHIFT;
#pragma GCC unroll 32
    for (int bit = 31; bit >= 0; bit--, factor = multiply_by_x(factor))
        product ^= -(crc >> bit & 1) & factor;
    return product;
}

static uint32_t crc_by_bits(uint32_t crc, const char *bytes, uint64_t size)
{
    for (uint64_t i = 0; i < size; i++) {
        crc ^= (uint8_t)bytes[i];
        for (int bit = 0; bit < 8; bit++)
            crc = multiply_by_x(crc);
    }
    return crc;
}

/* The instruction has a latency of three cycles and a throughput of one, so a page is summed in
 * independent lanes. */
WITH_CRC_INSTRUCTION static uint32_t crc_by_lanes(uint32_t crc, const char *bytes)
{
    uint64_t lanes[LANES] = {crc};
    for (int done = 0; done < LANE_BYTES; done += 8) {
#pragma GCC unroll 4
        for (int lane = 0; lane < LANES; lane++) {
            uint64_t word;
            memcpy(&word, bytes + lane * LANE_BYTES + done, sizeof(word));
            lanes[lane] = CRC_WORD(lanes[lane], word);
        }
    }
    crc = (uint32_t)lanes[0];
    for (int lane = 1; lane < LANES; lane++)
        crc = skip_lane(crc) ^ (uint32_t)lanes[lane];
    return crc;
}

WITH_CRC_INSTRUCTION static uint32_t crc_by_instruction(uint32_t crc, const char *bytes,
                                                        uint64_t size)
{
    if (size == LANES * LANE_BYTES)
        return crc_by_lanes(crc, bytes);
    if (size & 4) {
        uint32_t dword;
        memcpy(&dword, bytes, sizeof(dword));
        crc = CRC_HALF(crc, dword);
        bytes += 4, size -= 4;
    }
    for (; size >= 8; bytes += 8, size -= 8) {
        uint64_t word;
        memcpy(&word, bytes, sizeof(word));
        crc = (uint32_t)CRC_WORD(crc, word);
    }
    for (; size; bytes++, size--)
        crc = CRC_BYTE(crc, (uint8_t)*bytes);
    return crc;
}

#if defined(__x86_64__)
#define WITH_FOLDING __attribute__((target("sse4.2,avx2,vpclmulqdq")))
#define WITH_WIDE_FOLDING __attribute__((target("avx512f,vpclmulqdq")))

DEFINE_CPU_CHECK(cpu_can_fold, cpu_has_crc() && CPU_SUPPORTS(AVX2, "avx2") &&
                                   CPU_SUPPORTS(VPCLMULQDQ, "vpclmulqdq"))
DEFINE_CPU_CHECK(cpu_has_avx512, CPU_SUPPORTS(AVX512F, "avx512f"))

/* To shift 128 bits by n bits, their two 64-bit parts are multiplied by x^(n + 32) and x^(n - 32),
 * modulo the polynomial. */
#define FACTORS(low, high) _mm256_set_epi64x(high, low, high, low)
#define BY_FOUR_VECTORS FACTORS(0x6992cea2, 0x0d3b6092)
#define BY_ONE_VECTOR FACTORS(0x3da6d0cb, 0xba4fc28e)

WITH_FOLDING static inline __m256i fold(__m256i accumulator, __m256i factors, __m256i input)
{
    return _mm256_clmulepi64_epi128(accumulator, factors, 0x00) ^
           _mm256_clmulepi64_epi128(accumulator, factors, 0x11) ^ input;
}

/* Uses only registers, since a store here would queue behind those that stream the page. */
WITH_FOLDING static inline uint32_t combine_lanes(__m256i a, __m256i b, __m256i c, __m256i d)
{
    __m256i sum = fold(fold(fold(a, BY_ONE_VECTOR, b), BY_ONE_VECTOR, c), BY_ONE_VECTOR, d);
    uint64_t crc = 0;
#pragma GCC unroll 4
    for (int word = 0; word < 4; word++)
        crc = CRC_WORD(crc, (uint64_t)sum[word]);
    return (uint32_t)crc;
}

enum copy_mode {
    COPY_NONE,
    COPY_CACHED,
    COPY_STREAMED,
};

/* Returns the vector at `offset` of `page`, and stores it at that offset of `copy`. */
WITH_FOLDING ALWAYS_INLINE __m256i copy_vector(char *copy, enum copy_mode mode, const char *page,
                                               size_t offset)
{
    __m256i vector = _mm256_loadu_si256((const __m256i *)(page + offset));
    __asm__("" : "+x"(vector)); /* one load, as the page may be changing */
    if (mode == COPY_STREAMED)
        _mm256_stream_si256((__m256i *)(copy + offset), vector);
    else if (mode == COPY_CACHED)
        _mm256_storeu_si256((__m256i *)(copy + offset), vector);
    return vector;
}

/* Prefetches `size` bytes at `start`. The multiplications fill the CPU's
 * reorder buffer, which would otherwise leave few loads from the pool in flight. */
ALWAYS_INLINE void prefetch_lines(const char *start, size_t size)
{
#pragma GCC unroll 16
    for (size_t offset = 0; offset < size; offset += STREAM_LINE_BYTES)
        __builtin_prefetch(start + offset);
}

WITH_FOLDING ALWAYS_INLINE uint32_t fold_vectors(uint32_t crc, char *copy, enum copy_mode mode,
                                                 const char *page)
{
    __m256i sums[LANES];
    if (mode != COPY_STREAMED)
        prefetch_lines(page, PREFETCH_BYTES + sizeof(sums));
#pragma GCC unroll 4
    for (size_t lane = 0; lane < LANES; lane++)
        sums[lane] = copy_vector(copy, mode, page, lane * sizeof(*sums));
    sums[0] ^= _mm256_set_epi64x(0, 0, 0, crc);
    for (size_t offset = sizeof(sums); offset < PAGE_BYTES; offset += sizeof(sums)) {
        if (mode != COPY_STREAMED && offset + PREFETCH_BYTES < PAGE_BYTES)
            prefetch_lines(page + offset + PREFETCH_BYTES, sizeof(sums));
#pragma GCC unroll 4
        for (size_t lane = 0; lane < LANES; lane++)
            sums[lane] = fold(sums[lane], BY_FOUR_VECTORS,
                              copy_vector(copy, mode, page, offset + lane * sizeof(*sums)));
    }
    return combine_lanes(sums[0], sums[1], sums[2], sums[3]);
}

/* Has one loop for each `mode`. */
WITH_FOLDING static uint32_t crc_by_vectors(uint32_t crc, char *copy, enum copy_mode mode,
                                            const char *page)
{
    return mode == COPY_STREAMED ? fold_vectors(crc, copy, COPY_STREAMED, page)
           : mode == COPY_CACHED ? fold_vectors(crc, copy, COPY_CACHED, page)
                                 : fold_vectors(crc, copy, COPY_NONE, page);
}

/* Like fold_vectors, with two lanes in each register, to match the speed of an AVX-512 copy. */
WITH_WIDE_FOLDING static uint32_t fold_lines(uint32_t crc, char *copy, enum copy_mode mode,
                                             const char *page)
{
    __m512i sums[LANES / 2] = {0}, factors = _mm512_broadcast_i64x4(BY_FOUR_VECTORS);
    for (size_t offset = 0; offset < PAGE_BYTES; offset += sizeof(sums)) {
#pragma GCC unroll 2
        for (int pair = 0; pair < LANES / 2; pair++) {
            __m512i line = _mm512_loadu_si512((const __m512i *)(page + offset) + pair);
            __asm__("" : "+v"(line));
            if (mode == COPY_STREAMED)
                _mm512_stream_si512((__m512i *)(copy + offset) + pair, line);
            else if (mode == COPY_CACHED)
                _mm512_store_si512((__m512i *)(copy + offset) + pair, line);
            if (offset)
                sums[pair] = _mm512_clmulepi64_epi128(sums[pair], factors, 0x00) ^
                             _mm512_clmulepi64_epi128(sums[pair], factors, 0x11) ^ line;
            else
                sums[pair] = line ^ _mm512_set_epi64(0, 0, 0, 0, 0, 0, 0, pair ? 0 : crc);
        }
    }
    return combine_lanes(_mm512_castsi512_si256(sums[0]), _mm512_extracti64x4_epi64(sums[0], 1),
                         _mm512_castsi512_si256(sums[1]), _mm512_extracti64x4_epi64(sums[1], 1));
}

/* Carry-less multiplication folds the page into one vector with the same CRC. */
static uint32_t crc_by_folding(uint32_t crc, char *copy, enum copy_mode mode, const char *page)
{
    return cpu_has_avx512() && (uintptr_t)copy % sizeof(__m512i) == 0
               ? fold_lines(crc, copy, mode, page)
               : crc_by_vectors(crc, copy, mode, page);
}
#else
#define cpu_can_fold() false
#define crc_by_folding(crc, copy, mode, page) 0u
#endif

uint32_t crc32c(uint32_t seed, const void *bytes, uint64_t size)
{
    if (size == PAGE_BYTES && cpu_can_fold())
        return ~crc_by_folding(~seed, NULL, COPY_NONE, bytes);
    return ~(cpu_has_crc() ? crc_by_instruction(~seed, bytes, size)
                           : crc_by_bits(~seed, bytes, size));
}

uint32_t crc32c_copy_page(void *copy, const void *page)
{
    return cpu_can_fold() ? ~crc_by_folding(UINT32_MAX, copy, COPY_CACHED, page)
                          : crc32c(0, memcpy(copy, page, PAGE_BYTES), PAGE_BYTES);
}

/* Not hidden, so that calls go through the global offset table, where the crash explorer intercepts
 * them. */
__attribute__((visibility("default"))) uint32_t crc32c_stream_page(void *target, const void *page)
{
    if (cpu_can_fold() && (uintptr_t)target % VECTOR_BYTES == 0)
        return ~crc_by_folding(UINT32_MAX, target, COPY_STREAMED, page);
    _Alignas(VECTOR_BYTES) char copy[PAGE_BYTES];
    uint32_t sum = crc32c_copy_page(copy, page);
    flush_copy(target, copy, PAGE_BYTES);
    return sum;
}
