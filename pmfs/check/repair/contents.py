"""Writes new logs for each damaged inode, with the entries that the check recovered."""

import stat

from crc32c import crc32c

from pmfs.check.extents import compute_byte_ranges
from pmfs.check.format import layout
from pmfs.check.format.layout import PAGE_BYTES, U32, InodeRecord
from pmfs.check.passes.inodes import detect_dirty_tail
from pmfs.check.problems import Problem
from pmfs.check.repair.indexes import link_anchors
from pmfs.check.repair.writer import Writer
from pmfs.check.state import Extent, Node


def fix_contents(writer: Writer, problems: list[Problem]) -> None:
    state = writer.state
    damaged = [state.nodes[ino] for ino in sorted({p.ino for p in problems} & state.nodes.keys())]
    # Files with conflicting claims are repaired first, in one transaction. If one owner of a page
    # released it and the repair was then interrupted, the other would appear to be its only owner.
    conflicting = [node for node in damaged if node.ino in state.conflicting_inos]
    for node in conflicting:
        if not node.has_valid_sibling:
            writer.replace(node, _rewrite_inode(writer, node))
    if transactional := [node for node in conflicting if node.has_valid_sibling]:
        writer.commit(*[(node.version, _rewrite_inode(writer, node)) for node in transactional])
    for done_count, node in enumerate(damaged):
        if state.progress:
            state.progress("repair", done_count, len(damaged))
        if node.ino not in state.conflicting_inos:
            writer.replace(node, _rewrite_inode(writer, node))
        if node.is_log_damaged or stat.S_ISREG(node.record.mode):
            writer.release_pages(node.log_pages)
        if node.are_attributes_damaged:
            writer.release_pages(node.attribute_pages)


def _rewrite_inode(writer: Writer, node: Node) -> InodeRecord:
    """Writes the new logs of `node`, and returns the record that refers to them."""
    record = node.record
    if stat.S_ISLNK(record.mode) and not node.target:
        return InodeRecord()
    if stat.S_ISREG(record.mode):
        record = _rewrite_file(writer, node)
    elif node.is_log_damaged and node.names is not None:
        record = record._replace(log=writer.write_names(node.names))
    elif node.is_log_damaged and node.target:
        record = record._replace(log=writer.write_records([node.target]))
    if node.are_attributes_damaged:
        record = record._replace(attributes=writer.write_records(node.attributes))
    if node.ino == layout.ROOT_INODE and not node.has_valid_sibling:
        record = record._replace(first_anchor=link_anchors(writer))
    return record


def _rewrite_file(writer: Writer, node: Node) -> InodeRecord:
    """Writes the extents of `node`, and returns its new record. Discarded pages become lost ranges
    in the log, or set INODE_UNLOGGED_LOSS if they do not fit."""
    state, record = writer.state, node.record
    extents = _zero_file_tail(writer, node)
    if node is state.checksums:  # a later stage rebuilds its missing pages
        return writer.store_extents(record, extents)
    runs = [
        (offset // PAGE_BYTES, layout.count_pages(length))
        for offset, length in compute_byte_ranges(node.discarded_runs, record.size_bytes)
    ]
    page_count = sum(run[1] for run in (*runs, *extents, *node.lost))
    entry_count = sum(layout.count_pages(count, layout.EXTENT_MAX_PAGES) for _, count in runs)
    log_page_count = layout.count_pages(entry_count + len(extents), layout.SLOTS_PER_PAGE)
    # Half of the free pages are reserved for the other files.
    fits = entry_count <= 1 or 2 * log_page_count <= writer.free_page_count + 1
    if fits and page_count <= min(state.page_count + layout.LOST_MAX_PAGES, layout.MASK32):
        extents += (
            Extent(page, min(layout.EXTENT_MAX_PAGES, first + count - page), 0, True, 0)
            for first, count in runs
            for page in range(first, first + count, layout.EXTENT_MAX_PAGES)
        )
    elif runs:
        record = record._replace(flags=record.flags | layout.INODE_UNLOGGED_LOSS)
    return writer.store_extents(record, sorted([*extents, *node.lost]))


def _zero_file_tail(writer: Writer, node: Node) -> list[Extent]:
    """Returns the extents of `node`. A last page with nonzero bytes past the end of the file is
    replaced by a zero-padded copy."""
    state, size = writer.state, node.record.size_bytes
    extents = []
    for extent in node.extents:
        # In a truncated pool the copy could be allocated in the missing range, so it is deferred.
        if (
            not extent.has_stable_data
            or state.is_truncated
            or not detect_dirty_tail(state, extent, size)
        ):
            extents.append(extent)
            continue
        if extent.page_count > 1:
            extents.append(extent.slice_pages(0, extent.page_count - 1))
        last = extent.slice_pages(extent.page_count - 1, 1)
        copy = _copy_page(writer, last.first_page, size % PAGE_BYTES)
        extents.append(last._replace(first_page=copy))
    return extents


def _copy_page(writer: Writer, page: int, data_bytes: int) -> int:
    state, copy = writer.state, writer.allocate_pages()
    old_data = state.read_page(page)
    new_data = old_data[:data_bytes].ljust(PAGE_BYTES, b"\0")
    writer.medium.store(copy * PAGE_BYTES, new_data)
    if target := state.find_checksum_offset(copy):
        checksum, source = crc32c(new_data), state.find_checksum_offset(page)
        if source and state.read(source, U32.size) != U32.pack(crc32c(old_data)):
            checksum ^= 1  # the copy of damaged data must also fail its checksum
        writer.medium.store(target, U32.pack(checksum))
    return copy
