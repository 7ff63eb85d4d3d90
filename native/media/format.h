/* The on-media structures of a pool. docs/format.md explains them, and a test compares it with this
 * file.
 *
 * Everything is little-endian. Page numbers are 32 bits wide and 0 means "none". A "sealed" word is
 * a 32-bit value with its own CRC32C, so one 8-byte store changes it. */
#pragma once

#include <stdint.h>

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the format is little-endian");

enum {
    FORMAT_VERSION = 1,
    PAGE_BYTES = 4096,

    FIRST_CHECKSUM_PAGE = 1,
    TABLE_ROOT_PAGE = 2,
    FIRST_TX_LOG_PAGE = 3,
    FIRST_FREE_PAGE = 11,

    CHECKSUMS_PER_PAGE = 1024,
    POINTERS_PER_PAGE = 512,
    CELLS_PER_PAGE = 16,
    SLOTS_PER_PAGE = 63,

    ROOT_INODE = 1,
    TX_LOG_COUNT = 128,
    TX_INLINE_VERSIONS = 28,
    PAYLOAD_BYTES = 112,
    EXTENT_MAX_PAGES = 1024,
    MAP_ENTRY_PAGES = 12,
    LOST_MAX_PAGES = 1048576,
    INLINE_PAGES = 4,
    RECORD_SLOT_BYTES = 52,
    LOG_PAGE_MAGIC = 0x676f6c70,
};

enum pool_state {
    POOL_CLEAN = 1,
    POOL_IN_USE = 2,
};

enum read_only_feature {
    FEATURE_DATA_CHECKSUMS = 1,
    FEATURE_CHECKSUM_FILE = 2,
};

enum incompatible_feature {
    FEATURE_LOST_RANGES = 1,
    FEATURE_FORMAT_2 = 2,
};

struct superblock {
    uint8_t magic[8];
    uint32_t version;
    uint32_t page_bytes;
    uint8_t uuid[16];
    int64_t created_ns;
    uint8_t reserved[20];
    uint32_t checksum;
    /* Sealed words. */
    uint64_t page_count;
    uint64_t compatible_features;
    uint64_t read_only_features;
    uint64_t incompatible_features;
    uint64_t state;
    uint64_t saved_head_page;
    uint64_t saved_id;
    uint64_t saved_position;
    uint64_t spare[8];
};
_Static_assert(sizeof(struct superblock) == 192, "three cache lines");

enum {
    PARTED_OFFSET = 192,
    SHUTDOWN_COUNTS_OFFSET = 200,
    MIRROR_LABEL_OFFSET = 256,
    BAD_PAGES_OFFSET = 1344,
    BAD_PAGES_MAX_RUNS = 340,
};

struct shutdown_counts {
    uint32_t checksum;
    uint32_t sequence;
    uint8_t first_identity[16];
    uint64_t first_count;
    uint8_t second_identity[16];
    uint64_t second_count;
};
_Static_assert(SHUTDOWN_COUNTS_OFFSET + sizeof(struct shutdown_counts) == MIRROR_LABEL_OFFSET, "");

struct mirror_label {
    uint32_t checksum;
    uint32_t sequence;
    uint8_t pair[16];
    uint64_t events;
    uint64_t repairs;
    uint32_t opening;
    uint32_t state;
    uint8_t reserved[16];
    uint8_t paths[1024];
};
_Static_assert(MIRROR_LABEL_OFFSET + sizeof(struct mirror_label) == BAD_PAGES_OFFSET, "no gap");

struct bad_pages {
    uint32_t checksum;
    uint32_t sequence;
    uint64_t count;
    uint32_t runs[680];
};
_Static_assert(BAD_PAGES_OFFSET + sizeof(struct bad_pages) == PAGE_BYTES - 16, "fsck has the rest");

struct log_root {
    uint32_t head_page;
    uint32_t id;
    uint64_t position;
};

enum inode_flag {
    INODE_UNLOGGED_LOSS = 1, /* any page without data may be a lost one */
    INODE_INLINE = 2,        /* `log` holds the numbers of the file's first pages instead */
    INODE_SHARES = 4,        /* its pages may have other owners */
    INODE_HIDDEN = 8,
    INODE_IMMUTABLE = 16,
    INODE_APPEND_ONLY = 32,
    INODE_MAPPED_WRITABLE =
        64, /* recovery sets the mtime, since stores may have changed the file */
    INODE_ALL_FLAGS = 127,
};

struct inode_record {
    uint16_t mode;
    uint16_t flags;
    uint32_t link_count;
    uint32_t uid;
    uint32_t gid;
    uint32_t generation;
    uint32_t parent_or_device;
    uint64_t size_bytes;
    int64_t atime_s;
    int64_t mtime_s;
    int64_t ctime_s;
    uint32_t atime_ns;
    uint32_t mtime_ns;
    uint32_t ctime_ns;
    uint32_t data_pages;
    struct log_root log;
    struct log_root attributes;
    /* In any inode but the root, these two are its time of birth in nanoseconds, or 0. */
    uint32_t first_anchor;
    uint32_t reserved;
};
_Static_assert(sizeof(struct inode_record) == PAYLOAD_BYTES, "an inode fills a version");

struct version {
    uint32_t checksum;
    uint32_t sequence;
    uint64_t timestamp;
    uint8_t payload[PAYLOAD_BYTES];
};

struct cell {
    struct version versions[2];
};
_Static_assert(sizeof(struct cell) * CELLS_PER_PAGE == PAGE_BYTES, "one 256-byte media line");

struct tx_log {
    uint32_t checksum;
    uint32_t count;
    uint64_t timestamp;
    struct log_root overflow;
    uint64_t versions[TX_INLINE_VERSIONS];
};
_Static_assert(sizeof(struct tx_log) * TX_LOG_COUNT ==
                   (FIRST_FREE_PAGE - FIRST_TX_LOG_PAGE) * PAGE_BYTES,
               "the logs fill their pages");

enum entry_kind {
    ENTRY_WRITE = 1,
    ENTRY_HOLE = 2,
    ENTRY_MAP = 3,
    ENTRY_RECORD = 4,
    ENTRY_LOST = 5,
};

enum entry_flag {
    ENTRY_UNWRITTEN = 1,
    ENTRY_SETS_SIZE = 2,
    ENTRY_FIRST = 4,
    ENTRY_LAST = 8,
    ENTRY_PINNED = 16,
};

struct entry_head {
    uint32_t checksum;
    uint8_t kind;
    uint8_t flags;
    uint16_t length;
    uint32_t epoch;
};

struct extent_entry {
    struct entry_head head;
    uint32_t file_page;
    uint32_t first_page;
    uint32_t following;
    uint64_t page_count;
    uint64_t size_bytes;
    int64_t time_ns;
    uint64_t reserved[2];
};

struct map_entry {
    struct entry_head head;
    uint32_t file_page;
    uint32_t pages[MAP_ENTRY_PAGES];
};

struct record_entry {
    struct entry_head head;
    uint8_t bytes[RECORD_SLOT_BYTES];
};

union entry {
    struct entry_head head;
    struct extent_entry extent;
    struct map_entry map;
    struct record_entry record;
    uint64_t words[8];
};
_Static_assert(sizeof(union entry) == 64, "one cache line");

struct log_header {
    uint32_t checksum;
    uint32_t magic;
    uint32_t id;
    uint32_t sequence;
    uint8_t reserved[40];
    uint64_t next_page; /* sealed */
};

struct log_page {
    struct log_header header;
    union entry slots[SLOTS_PER_PAGE];
};
_Static_assert(sizeof(struct log_page) == PAGE_BYTES, "a header and 63 entries");

enum {
    RTREE_ANCHOR_MAGIC = 0x65657270,
    RTREE_NODE_MAGIC = 0x646f6e70,
    RTREE_MAX_DIMENSIONS = 4,
    RTREE_MAX_NODE_PAGES = 8,
    RTREE_STATE_WORDS = 5,
};

struct rtree_anchor {
    uint32_t checksum;
    uint32_t magic;
    uint32_t id;
    uint32_t owner_uid;
    uint16_t dimensions;
    uint16_t width;
    uint16_t node_pages;
    uint16_t name_length;
    uint8_t reserved[24];
    uint8_t name[256];
    /* Sealed words. */
    uint64_t root_page;
    uint64_t next_page;
};
_Static_assert(sizeof(struct rtree_anchor) == 320, "five cache lines");

struct rtree_node {
    uint64_t state[RTREE_STATE_WORDS];
    uint32_t checksum;
    uint32_t magic;
    uint32_t tree_id;
    uint32_t level;
    uint32_t state_checksums[2];
    uint64_t logged_state[RTREE_STATE_WORDS];
    uint64_t log_mark;
    uint64_t spare[2];
};
_Static_assert(sizeof(struct rtree_node) == 128, "the entries start on a cache line");

/* In a node, `box` has only the coordinates of its tree's dimensions. */
struct rtree_entry {
    uint32_t checksum;
    uint32_t serial;
    uint32_t ino_or_page;
    uint32_t generation;
    uint64_t offset;
    uint64_t length;
    double box[8];
};
_Static_assert(sizeof(struct rtree_entry) == 32 + 16 * RTREE_MAX_DIMENSIONS, "no padding");

/* Fills the unused slots of a file's log. No word of a real entry can have this value. */
#define BLANK_WORD UINT64_C(0xb1a4c0deb1a4c0de)
#define FILE_MAX_PAGES (UINT64_C(1) << 32)
#define FILE_MAX_BYTES (FILE_MAX_PAGES * PAGE_BYTES)
