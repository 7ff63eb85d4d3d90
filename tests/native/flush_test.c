/* Tests the instructions that each flush variant executes, by applying them to a model of the
 * media. A byte is durable once it was streamed, or written back with its new value, before a
 * fence. */
#include "harness.h"
#include "media/flush.h"
#include "media/flush_variants.h"
#include "media/format.h"
#include "media/media.h"
#include "single_step.h"

#include <string.h>
#include <sys/mman.h>

enum {
    BUFFER_BYTES = 3 * PAGE_BYTES,
    SOURCE_OFFSET = 3,
};

/* These values lie around each boundary of a cache line and of the unrolled loops. */
static const size_t OFFSETS[] = {0, 1, 32, 63};
static const size_t SIZES[] = {0, 1, 2, 63, 64, 65, 127, 128, 257, 449};

static char *buffer;
static char source[BUFFER_BYTES], expected[BUFFER_BYTES];
static char in_flight[BUFFER_BYTES], durable[BUFFER_BYTES];
static size_t start, size;
static unsigned write_back_count, fence_count;
static size_t streamed_bytes;
static const char *expected_write_back, *expected_stream; /* NULL allows any variant */

static void apply_to_model(struct instruction instruction)
{
    if (instruction.kind == INSTRUCTION_FENCE) {
        memcpy(durable, in_flight, BUFFER_BYTES);
        fence_count++;
        return;
    }
    size_t offset = instruction.address - (uintptr_t)buffer, length = instruction.size_bytes;
    const char *expected_name = expected_stream;
    if (instruction.kind == INSTRUCTION_WRITE_BACK) {
        length = flush_get_line_bytes();
        offset -= offset % length;
        expected_name = expected_write_back;
        write_back_count++;
    } else {
        streamed_bytes += length;
    }
    CHECK(!expected_name || !strcmp(instruction.name, expected_name));
    CHECK(offset < start + size && offset + length > start);
    memcpy(in_flight + offset, buffer + offset, length);
}

/* Requires `function` to make the range durable, with one fence and no store outside it. */
static void check_range(void (*function)(void), size_t offset, size_t size_bytes)
{
    start = PAGE_BYTES + offset, size = size_bytes;
    write_back_count = fence_count = 0, streamed_bytes = 0;
    memset(buffer, 0, BUFFER_BYTES);
    memset(in_flight, 0, BUFFER_BYTES);
    memset(durable, 0, BUFFER_BYTES);
    memset(expected, 0, BUFFER_BYTES);
    memcpy(expected + start, source + SOURCE_OFFSET, size);
    single_step(function, apply_to_model);
    if (memcmp(durable, expected, BUFFER_BYTES) || memcmp(buffer, expected, BUFFER_BYTES))
        fail_test(__FILE__, __LINE__, "%zu bytes at offset %zu are not durable", size, offset);
    CHECK_EQUAL(fence_count, 1);
}

static void set_up_buffers(void)
{
    move_to_cpu(0); /* a step is cheaper if the child shares the CPU */
    buffer = mmap(NULL, BUFFER_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(buffer != MAP_FAILED);
    for (size_t i = 0; i < BUFFER_BYTES; i++)
        source[i] = (char)(1 + i % 251);
    flush_select();
}

static void store_and_flush(void)
{
    flush_range(memcpy(buffer + start, source + SOURCE_OFFSET, size), size);
    flush_fence();
}

static void copy_and_fence(void)
{
    flush_copy(buffer + start, source + SOURCE_OFFSET, size);
    flush_fence();
}

TEST(each_write_back_variant_covers_every_line_once)
{
    set_up_buffers();
    size_t line_bytes = flush_get_line_bytes();
    for (const struct flush_variant *variant = write_back_variants; variant->name; variant++) {
        flush_selected.write_back = variant->write_back;
        expected_write_back = variant->name;
        for (size_t i = 0; i < COUNT_OF(OFFSETS) * COUNT_OF(SIZES); i++) {
            check_range(store_and_flush, OFFSETS[i % COUNT_OF(OFFSETS)],
                        SIZES[i / COUNT_OF(OFFSETS)]);
            size_t line_count = (start + size - 1) / line_bytes - start / line_bytes + 1;
            CHECK_EQUAL(write_back_count, size ? line_count : 0);
        }
    }
}

TEST(each_stream_variant_makes_every_byte_durable)
{
    set_up_buffers();
    for (const struct flush_variant *variant = stream_variants; variant->name; variant++) {
        flush_selected.stream = variant->stream;
        expected_stream = variant->name;
        for (size_t i = 0; i < COUNT_OF(OFFSETS) * COUNT_OF(SIZES); i++) {
            check_range(copy_and_fence, OFFSETS[i % COUNT_OF(OFFSETS)],
                        SIZES[i / COUNT_OF(OFFSETS)]);
            size_t full_lines_start = (start + 63) / 64 * 64,
                   full_lines_end = (start + size) / 64 * 64;
            if (strcmp(variant->name, "cached") && full_lines_start < full_lines_end)
                CHECK_EQUAL(streamed_bytes, full_lines_end - full_lines_start);
        }
    }
}

static struct media create_buffer_media(void)
{
    return (struct media){.base = buffer, .size_bytes = BUFFER_BYTES, .persistence = PERSIST_DAX};
}

static void store_page_with_checksum(void)
{
    struct media media = create_buffer_media();
    uint32_t checksum;
    media_try_store_summed(&media, "flush test", start, source + SOURCE_OFFSET, &checksum);
    media_fence(&media, "fence test");
}

static void store_words(void)
{
    struct media media = create_buffer_media();
    media_store_words(&media, "flush test", start, source + SOURCE_OFFSET, size);
    media_fence(&media, "fence test");
}

static void flush_mapped_range(void)
{
    media_flush_range(PERSIST_DAX, memcpy(buffer + start, source + SOURCE_OFFSET, size), size);
}

TEST(media_functions_use_the_selected_variant)
{
    set_up_buffers();
    expected_write_back = flush_get_instruction();
    check_range(store_words, 56, 80);
    check_range(flush_mapped_range, 63, 130);
    check_range(store_page_with_checksum, 0, PAGE_BYTES);
}
