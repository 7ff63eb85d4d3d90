"""Named cases of damage to shared pages, snapshots and the checksum file."""

from functools import partial

from pmfs.check.format import layout
from pmfs.check.format.index_dump import compute_dump_key
from pmfs.check.format.layout import PAGE_BYTES, SLOT_BYTES
from pmfs.check.problems import Kind
from tests.check.cases import register_case

register_case = partial(register_case, has_history=True)
FIRST, SECOND, THIRD = (f"/.snapshots/{name}" for name in ("first", "second", "third"))
CLONED_PATHS = ["/clone", "/long-log"]


@register_case(Kind.PAGES_SHARED, "/clone", changes=CLONED_PATHS)
def clear_shares_flag(forge):
    forge.set_inode("/clone", flags=0)


@register_case(Kind.ENTRY, "/clone", changes=["/clone"])
def corrupt_clone_entry(forge):
    forge.randomize_bytes(max(forge.get_slot_offsets("/clone").items())[1], SLOT_BYTES)


@register_case(Kind.VERSION_LOST, "/long-log", changes=["/long-log"])
def corrupt_version_that_set_shares_flag(forge):
    assert not forge.get_older_version("/long-log").record.shares
    forge.randomize_bytes(forge.get_node("/long-log").version.offset, 128)


@register_case(Kind.TAIL, "/dir/twin")
def corrupt_shared_page_past_eof(forge):
    forge.flip_byte(forge.get_node("/dir/twin").extents[0].first_page * PAGE_BYTES + 2000)


@register_case(Kind.SAVED_SPACE)
def miscount_owners_in_saved_space(forge):
    (first, count, others), *rest = forge.check_state.saved_space.shares
    forge.save_space(shares=[(first, count, others + 1), *rest])


@register_case(Kind.RECOVERY_NEEDED, "/sparse")
def pin_page_in_clean_pool(forge):
    forge.set_entry("/sparse", 0, flags=layout.ENTRY_PINNED)


@register_case(Kind.LOG_END, "/dir/mapped", crashed=True, data_checksums=True)
def corrupt_mapped_file_log(forge):
    forge.write_sealed_word(forge.get_link_offset("/dir/mapped", -1), 2**31)


@register_case(Kind.INODE_FIELD, "/")
def clear_system_directory_pointer(forge):
    forge.set_inode("/", reserved=0)


@register_case(Kind.TABLE_POINTER)
def wipe_pointers_to_copies(forge):
    forge.wipe_page(forge.check_state.pointer_pages[1, 0])


@register_case(Kind.SNAPSHOT_LOST, FIRST, removes=[FIRST, SECOND])
def corrupt_map_slot(forge):
    forge.randomize_bytes(forge.get_slot_offsets("<second>")[1], SLOT_BYTES)


@register_case(Kind.SNAPSHOT_LOST, FIRST, removes=[FIRST], crashed=True)
def wipe_deleted_snapshot_map(forge):
    forge.wipe_page(forge.get_node("<.2>").log_pages[0])


@register_case(Kind.SNAPSHOT_LOST, SECOND, removes=[FIRST, SECOND])
def corrupt_newer_map_version(forge):
    forge.randomize_bytes(forge.get_node("<second>").version.offset, 128)


@register_case(Kind.SNAPSHOT_LOST, FIRST, removes=[FIRST, SECOND])
def corrupt_map_cell(forge):
    forge.randomize_bytes(forge.get_cell_offset("<second>"), 256)


@register_case(Kind.SNAPSHOT_LOST, SECOND, removes=[FIRST, SECOND, THIRD])
def corrupt_last_snapshot_name(forge):
    forge.randomize_bytes(forge.get_slot_offsets("<snapshots>")[3], SLOT_BYTES)


@register_case(Kind.SNAPSHOT_LOST, FIRST, removes=[FIRST])
def corrupt_root_copy(forge):
    forge.randomize_bytes(forge.get_cell_offset(FIRST), 256)


@register_case(Kind.SNAPSHOT_LOST, THIRD, changes=["/"], removes=[FIRST, SECOND, THIRD])
def corrupt_root_shared_with_snapshot(forge):
    forge.randomize_bytes(forge.get_cell_offset("/"), 256)


@register_case(Kind.HIDDEN_ORPHAN, removes=[FIRST, SECOND, THIRD])
def corrupt_system_directory_cell(forge):
    forge.randomize_bytes(forge.get_cell_offset("<system>"), 256)


@register_case(Kind.SYSTEM_LOST, removes=[FIRST, SECOND, THIRD])
def corrupt_all_hidden_cells(forge):
    for node in forge.check_state.nodes.values():
        if node.record.is_hidden:
            forge.randomize_bytes(node.version.offset & -layout.CELL_BYTES, layout.CELL_BYTES)


@register_case(
    Kind.SNAPSHOT_NAME, f"{THIRD}/inline", removes=[f"{s}/inline" for s in (FIRST, SECOND, THIRD)]
)
def corrupt_copy_cell(forge):
    forge.randomize_bytes(forge.get_cell_offset(f"{THIRD}/inline"), 256)


@register_case(Kind.COPY_LOST, SECOND, removes=[f"{SECOND}/overwritten"])
def corrupt_copy_unused_by_older_snapshot(forge):
    forge.randomize_bytes(forge.get_cell_offset(f"{SECOND}/overwritten"), 256)


@register_case(Kind.COPY_LOST, FIRST, removes=[f"{FIRST}/<index b'chunks'>"])
def corrupt_index_dump_header(forge):
    dump = forge.check_state.nodes[forge.get_node("<first>").names[compute_dump_key(b"chunks")].ino]
    forge.randomize_bytes(dump.extents[0].first_page * PAGE_BYTES, 64)


@register_case(Kind.DATA_LOST, f"{FIRST}/overwritten")
def wipe_copy_log(forge):
    forge.wipe_page(forge.get_node(f"{FIRST}/overwritten").log_pages[0])


@register_case(Kind.INODE_LOST, "/moved/leaf", changes=["/moved/leaf"])
def corrupt_live_file_with_intact_copy(forge):
    forge.randomize_bytes(forge.get_cell_offset("/moved/leaf"), 256)


@register_case(
    Kind.INODE_LOST,
    "/dir/sub",
    changes=["/dir/sub"],
    removes=[f"{s}/dir/sub" for s in (SECOND, THIRD)],
)
def corrupt_directory_shared_with_newer_snapshots(forge):
    forge.randomize_bytes(forge.get_cell_offset("/dir/sub"), 256)


@register_case(
    Kind.ORPHAN, changes=["/dir/newest", "/dir/twin", "/dir/mapped", "/dir/sub"], crashed=True
)
def create_orphans_with_snapshots(forge):
    forge.set_names("/dir", {"newest": None, "twin": None, "mapped": None, "sub": None})


@register_case(Kind.SNAPSHOT_NAME, f"{FIRST}/dir/sub/up")
def link_ancestor_in_directory_copy(forge):
    forge.set_names(f"{FIRST}/dir/sub", {"up": forge.get_name_record("/dir")})


@register_case(Kind.DANGLING_NAME, "/dir/copy", crashed=True)
def link_copy_into_live_directory(forge):
    forge.set_names("/dir", {"copy": forge.get_name_record(f"{FIRST}/overwritten")})


@register_case(Kind.CHECKSUMS_LOST, data_checksums=True)
def wipe_checksum_file_log(forge):
    forge.wipe_page(forge.get_node("<checksums>").log_pages[0])


@register_case(Kind.CHECKSUMS_LOST, data_checksums=True, crashed=True)
def corrupt_checksum_file_cell(forge):
    forge.randomize_bytes(forge.get_cell_offset("<checksums>"), 256)


@register_case(Kind.CHECKSUMS_LOST, data_checksums=True, removes=[FIRST, SECOND, THIRD])
def corrupt_system_directory_with_checksums(forge):
    forge.randomize_bytes(forge.get_cell_offset("<system>"), 256)
