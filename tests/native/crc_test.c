#include "harness.h"
#include "media/format.h"
#include "media/media.h"

#include <stdlib.h>
#include <string.h>

TEST(all_page_checksum_functions_agree)
{
    _Alignas(64) char source[PAGE_BYTES + 64], target[PAGE_BYTES + 64];
    CHECK(crc32c(0, "123456789", 9) == 0xe3069283);
    for (int misalignment = 0; misalignment < 64; misalignment++) {
        const char *page = source + misalignment;
        for (size_t offset = 0; offset < sizeof(source); offset++)
            source[offset] = (char)rand();
        uint32_t expected = 0, expected_with_seed = 7;
        for (int offset = 0; offset < PAGE_BYTES; offset++) {
            expected = crc32c(expected, page + offset, 1);
            expected_with_seed = crc32c(expected_with_seed, page + offset, 1);
        }
        CHECK(crc32c(7, page, PAGE_BYTES) == expected_with_seed);
        CHECK(crc32c_copy_page(target + misalignment, page) == expected);
        CHECK(!memcmp(target + misalignment, page, PAGE_BYTES));
        char *aligned_target = memset(target + misalignment % 4 * 16, 0, PAGE_BYTES);
        CHECK(crc32c_stream_page(aligned_target, page) == expected);
        CHECK(!memcmp(aligned_target, page, PAGE_BYTES));
    }
}
