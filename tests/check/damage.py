"""Named cases of damage to the sample pool, with the expected report and result of the repair."""

from pmfs.check.format import layout
from pmfs.check.format.layout import PAGE_BYTES, SLOT_BYTES, LogRoot, Name
from pmfs.check.problems import Kind
from tests.check import history_damage, index_damage  # noqa: F401  (they register their cases)
from tests.check.cases import CASES, register_case

__all__ = ["CASES"]


@register_case(Kind.SUPERBLOCK)
def wipe_first_superblock(forge):
    forge.wipe_page(0)


@register_case(Kind.SUPERBLOCK)
def wipe_first_superblock_in_longer_file(forge):
    forge.wipe_page(0)
    forge.image += bytes(5 * PAGE_BYTES)


@register_case(Kind.SUPERBLOCK, crashed=True)
def wipe_second_superblock(forge):
    forge.wipe_page(forge.check_state.page_count - 1)


@register_case(Kind.SUPERBLOCK)
def corrupt_different_fields_of_both_superblocks(forge):
    forge.randomize_bytes(16, 16)
    forge.randomize_bytes(forge.check_state.superblock.offsets[1] + 64, 32)


@register_case(Kind.SUPERBLOCK)
def set_wrong_size_in_first_superblock(forge):
    forge.write_sealed_word(64, 100)


@register_case(Kind.FLIPPED_BYTE, "/plain")
def flip_inode_byte(forge):
    forge.flip_byte(forge.get_node("/plain").version.offset + 40)


@register_case(Kind.FLIPPED_BYTE, "/overwritten", crashed=True)
def flip_file_entry_byte(forge):
    forge.flip_byte(forge.get_slot_offsets("/overwritten")[1] + 16)


@register_case(Kind.FLIPPED_BYTE, "/dir")
def flip_name_byte(forge):
    forge.flip_byte(forge.get_slot_offsets("/dir")[0] + 22)


@register_case(Kind.FLIPPED_BYTE)
def flip_table_pointer_byte(forge):
    forge.flip_byte(layout.TABLE_ROOT_PAGE * PAGE_BYTES)


@register_case(Kind.TRANSACTION)
def leave_live_transaction_in_clean_pool(forge):
    offsets = forge.begin_transaction(["/plain"])
    version = layout.make_sibling(forge.get_node("/plain").version, 1)
    forge.write_bytes(offsets["/plain"], layout.pack_version(version))


@register_case(Kind.UNLOGGED_VERSION, "/empty", changes=["/empty"], crashed=True)
def omit_version_from_transaction(forge):
    forge.begin_transaction(["/plain", "/empty"], logged_paths=["/plain"])


@register_case(Kind.CLOCK)
def wipe_transaction_logs(forge):
    for page in range(layout.FIRST_TX_LOG_PAGE, layout.FIRST_FREE_PAGE):
        forge.wipe_page(page)


@register_case(Kind.SPARE_VERSION, "/plain")
def corrupt_older_version(forge):
    forge.randomize_bytes((forge.get_node("/plain").version.offset ^ 128) + 16, 100)


@register_case(Kind.VERSION_LOST, "/overwritten", changes=["/overwritten"])
def corrupt_newer_file_version(forge):
    forge.randomize_bytes(forge.get_node("/overwritten").version.offset, 128)


@register_case(Kind.VERSION_LOST, "/dir/sub", changes=["/dir/sub"], crashed=True)
def corrupt_newer_directory_version(forge):
    forge.randomize_bytes(forge.get_node("/dir/sub").version.offset, 128)


@register_case(Kind.NAME_UNVERIFIED, "/dir/sub/deep/leaf", changes=["/dir/sub/deep"])
def corrupt_version_that_appended_name_record(forge):
    node = forge.get_node("/dir/sub/deep")
    names = forge.writer.write_records([layout.NAME_HEAD.pack(*node.names[b"leaf"]) + b"leaf"] * 2)
    forge.set_inode("/dir/sub/deep", log=names._replace(position=1))
    forge.randomize_bytes(node.version.offset ^ layout.VERSION_BYTES, layout.VERSION_BYTES)


@register_case(Kind.ACCESS_UNVERIFIED, "/dir", changes=["/dir"])
def wipe_attributes_with_possible_acl(forge):
    forge.wipe_page(forge.get_node("/dir").attribute_pages[0])


@register_case(Kind.INODE_LOST, "/dir/sub", changes=["/dir/sub"])
def corrupt_directory_cell(forge):
    forge.randomize_bytes(forge.get_cell_offset("/dir/sub"), 256)


@register_case(Kind.CELL, changes=["/fifo"])
def set_invalid_file_type(forge):
    forge.set_inode("/fifo", mode=0o170644)


@register_case(Kind.ROOT_LOST, "/", changes=["/"])
def corrupt_root_cell(forge):
    forge.randomize_bytes(forge.get_cell_offset("/"), 256)


@register_case(Kind.TABLE_POINTER)
def wipe_table_root(forge):
    forge.wipe_page(layout.TABLE_ROOT_PAGE)


@register_case(Kind.TABLE_POINTER, crashed=True)
def wipe_lowest_pointer_page(forge):
    forge.wipe_page(forge.check_state.pointer_pages[1, 0])


@register_case(Kind.TABLE_POINTER)
def point_table_into_file_data(forge):
    forge.write_sealed_word(
        forge.check_state.pointer_pages[1, 0] * PAGE_BYTES + 8,
        forge.get_node("/plain").extents[0].first_page,
    )


@register_case(Kind.TABLE_POINTER)
def point_table_into_log(forge):
    forge.write_sealed_word(
        forge.check_state.pointer_pages[2, 0] * PAGE_BYTES, forge.get_node("/plain").log_pages[0]
    )


@register_case(Kind.INODE_LOST, "/fifo", changes=["/fifo"])
def zero_first_inode_version(forge):
    forge.write_bytes(forge.get_node("/fifo").version.offset, bytes(64))


@register_case(Kind.TABLE_POINTER)
def create_table_pointer_cycle(forge):
    page = forge.check_state.pointer_pages[2, 0]
    forge.write_sealed_word(page * PAGE_BYTES, page)


@register_case(Kind.INODE_FIELD, "/plain")
def set_nanoseconds_out_of_range(forge):
    forge.set_inode("/plain", mtime_ns=2 * 10**9)


@register_case(Kind.INODE_FIELD, "/plain")
def set_size_below_data_end(forge):
    forge.set_inode("/plain", size_bytes=1)


@register_case(Kind.INODE_FIELD, "/fifo")
def set_immutable_flag_on_fifo(forge):
    forge.set_inode("/fifo", flags=layout.INODE_IMMUTABLE)


@register_case(Kind.INODE_FIELD, "/sparse")
def set_wrong_page_count(forge):
    forge.set_inode("/sparse", data_pages=77)


@register_case(Kind.LOG_HEADER, "/long-log")
def corrupt_log_header(forge):
    forge.randomize_bytes(forge.get_node("/long-log").log_pages[1] * PAGE_BYTES, 56)


@register_case(Kind.LOG_END, "/long-log")
def create_log_cycle(forge):
    forge.write_sealed_word(
        forge.get_link_offset("/long-log", -1), forge.get_node("/long-log").log_pages[0]
    )


@register_case(Kind.LOG_END, "/many", crashed=True)
def set_log_link_out_of_range(forge):
    forge.write_sealed_word(forge.get_link_offset("/many", 0), 2**31)


@register_case(Kind.LOG_END, "/plain")
def set_log_root_out_of_range(forge):
    forge.set_inode("/plain", log=forge.get_node("/plain").record.log._replace(head_page=2**30))


@register_case(Kind.LOG_BROKEN, "/long-log", changes=["/long-log"])
def wipe_file_log_page(forge):
    forge.wipe_page(forge.get_node("/long-log").log_pages[-1])


@register_case(Kind.LOG_BROKEN, "/many", changes=["/many"])
def wipe_directory_log_page(forge):
    forge.wipe_page(forge.get_node("/many").log_pages[0])


@register_case(Kind.LOG_BROKEN, "/dir/sub", changes=["/dir/sub"])
def set_oversized_directory_log(forge):
    forge.set_inode("/dir/sub", log=LogRoot(*forge.get_node("/dir/sub").record.log[:2], 2**63))


@register_case(Kind.LOG_SHARED, "/empty", changes=["/empty", "/plain", "/dir/plain-again"])
def share_log_between_files(forge):
    record = forge.get_node("/plain").record
    forge.set_inode(
        "/empty", log=record.log, size_bytes=record.size_bytes, data_pages=record.data_pages
    )


@register_case(Kind.TORN_SLOT, "/plain")
def corrupt_blank_slot_in_clean_pool(forge):
    forge.flip_byte(forge.get_blank_slot("/plain")[1])


@register_case(Kind.TAIL, "/dir/short")
def corrupt_bytes_past_eof(forge):
    forge.flip_byte(forge.get_node("/dir/short").extents[0].first_page * PAGE_BYTES + 2000)


@register_case(Kind.ENTRY, "/overwritten", changes=["/overwritten"])
def corrupt_committed_entry(forge):
    forge.randomize_bytes(forge.get_slot_offsets("/overwritten")[1], SLOT_BYTES)


@register_case(Kind.DATA_LOST, "/long-log", changes=["/long-log"], crashed=True)
def tear_old_entry_in_crashed_pool(forge):
    forge.write_bytes(forge.get_slot_offsets("/long-log")[30], layout.BLANK_WORD)


@register_case(Kind.ENTRY, "/still-open", changes=["/still-open"], crashed=True)
def zero_last_entry_in_crashed_pool(forge):
    forge.write_bytes(max(forge.get_slot_offsets("/still-open").items())[1], bytes(SLOT_BYTES))


@register_case(Kind.ENTRY, "/dir/sub/deep/leaf", changes=["/dir/sub/deep/leaf"])
def set_data_pointer_out_of_range(forge):
    forge.set_entry("/dir/sub/deep/leaf", 0, first_page=2**31)


@register_case(Kind.ENTRY, "/dir", changes=["/dir"])
def corrupt_directory_slot(forge):
    forge.randomize_bytes(forge.get_slot_offsets("/dir")[0], SLOT_BYTES)


@register_case(Kind.ENTRY, "/plain", changes=["/plain", "/dir/plain-again"])
def corrupt_xattr_slot(forge):
    forge.randomize_bytes(
        forge.get_node("/plain").attribute_pages[0] * PAGE_BYTES + 3 * SLOT_BYTES, SLOT_BYTES
    )


@register_case(Kind.RECORD, "/empty-dir")
def write_acl_without_owner(forge):
    record = b"\x17system.posix_acl_access\2\0\0\0\x20\0\7\0\0\0\0\0"
    forge.set_inode("/empty-dir", attributes=forge.writer.write_records([record]))


@register_case(Kind.RECORD, "/empty-dir")
def add_name_with_slash(forge):
    forge.set_names("/empty-dir", {"a/b": forge.get_name_record("/empty")})


@register_case(Kind.TARGET_LOST, "/link", changes=["/link"])
def corrupt_symlink_target(forge):
    forge.randomize_bytes(forge.get_slot_offsets("/link")[1], SLOT_BYTES)


@register_case(Kind.PAGES_STALE, "/dir/short", changes=["/dir/short"])
def point_data_into_metadata(forge):
    forge.set_entry("/dir/short", 0, first_page=forge.get_node("/dir").log_pages[0])


@register_case(
    Kind.PAGES_SHARED, "/plain", changes=["/dir/sub/deep/leaf", "/plain", "/dir/plain-again"]
)
def cross_link_data_pages(forge):
    forge.set_entry(
        "/dir/sub/deep/leaf", 0, first_page=forge.get_node("/plain").extents[0].first_page
    )


def set_inline_page(forge, page):
    pages = (page, *forge.get_node("/inline").record.inline_pages[1:])
    forge.set_inode("/inline", log=layout.unpack_root(layout.INLINE.pack(*pages)))


@register_case(Kind.INODE_FIELD, "/inline", changes=["/inline"])
def set_inline_page_out_of_range(forge):
    set_inline_page(forge, 2**31)


@register_case(Kind.PAGES_STALE, "/inline", changes=["/inline"])
def point_inline_page_into_metadata(forge):
    set_inline_page(forge, forge.get_node("/dir").log_pages[0])


@register_case(Kind.PAGES_SHARED, "/inline", changes=["/inline", "/plain", "/dir/plain-again"])
def cross_link_inline_page(forge):
    set_inline_page(forge, forge.get_node("/plain").extents[0].first_page)


@register_case(Kind.VERSION_LOST, "/inline", changes=["/inline"])
def corrupt_newer_inline_file_version(forge):
    forge.randomize_bytes(forge.get_node("/inline").version.offset, 128)


@register_case(Kind.DANGLING_NAME, "/dir/ghost")
def link_free_inode(forge):
    forge.set_names("/dir", {"ghost": Name(5000, 1, 8)})


@register_case(Kind.DANGLING_NAME, "/dir/ghost", crashed=True)
def link_stale_generation(forge):
    forge.set_names("/dir", {"ghost": forge.get_name_record("/plain")._replace(generation=7)})


@register_case(Kind.NAME_TYPE, "/fifo")
def set_wrong_type_in_name(forge):
    forge.set_names("/", {"fifo": forge.get_name_record("/fifo")._replace(type_bits=4)})


@register_case(Kind.SECOND_NAME, "/dir/sub/deep/up")
def link_ancestor_directory(forge):
    forge.set_names("/dir/sub/deep", {"up": forge.get_name_record("/dir")})


@register_case(Kind.SECOND_NAME, "/also-deep")
def link_directory_twice(forge):
    forge.set_names("/", {"also-deep": forge.get_name_record("/dir/sub/deep")})


@register_case(Kind.DIRECTORY_LOOP, changes=["/dir/sub"])
def create_unreachable_directory_cycle(forge):
    forge.set_names("/dir/sub/deep", {"up": forge.get_name_record("/dir/sub")})
    forge.set_names("/dir", {"sub": None})


@register_case(Kind.ORPHAN, changes=["/renamed", "/many"])
def remove_names(forge):
    forge.set_names("/", {"renamed": None, "many": None})


@register_case(Kind.LINK_COUNT, "/dir/short", crashed=True)
def zero_file_link_count(forge):
    forge.set_inode("/dir/short", link_count=0)


@register_case(Kind.LINK_COUNT, "/dir")
def set_wrong_directory_link_count(forge):
    forge.set_inode("/dir", link_count=9)


@register_case(Kind.PARENT, "/dir/sub")
def set_wrong_parent(forge):
    forge.set_inode("/dir/sub", parent_or_device=forge.get_node("/many").ino)


@register_case(Kind.NAME_COUNT, "/many")
def set_wrong_name_count(forge):
    forge.set_inode("/many", size_bytes=0)


@register_case(Kind.RECOVERY_NEEDED, "/plain")
def rewind_inode_log_position(forge):
    forge.set_inode(
        "/plain", log=forge.get_node("/plain").record.log._replace(position=0), size_bytes=0
    )


@register_case(Kind.SAVED_SPACE)
def wipe_saved_space(forge):
    forge.wipe_page(forge.check_state.saved_space.own_pages[0])


@register_case(Kind.SAVED_SPACE)
def add_used_pages_to_saved_space(forge):
    forge.save_space(free_pages=[(layout.FIRST_FREE_PAGE, forge.check_state.page_count - 12)])


@register_case(Kind.SAVED_SPACE)
def omit_page_from_saved_space(forge):
    *runs, (first, count) = forge.check_state.saved_space.free_pages
    forge.save_space(free_pages=[*runs, (first, count - 1)])


@register_case(Kind.SAVED_SPACE)
def omit_inodes_from_saved_space(forge):
    forge.save_space(inodes=[(0, 2)])


@register_case(Kind.SAVED_SPACE)
def miscount_deep_pages_in_saved_space(forge):
    forge.save_space(deep_pages=3)
