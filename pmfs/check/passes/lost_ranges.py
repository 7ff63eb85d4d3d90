"""Reports the byte ranges that files have lost.

Earlier passes record losses in `Node.discarded_runs` and `Node.missing_positions`. A repair turns
them into lost ranges, which fail with EIO. A lost range that is already recorded does not count as
damage.
"""

from pmfs.check.extents import (
    compute_byte_ranges,
    describe_ranges,
    find_unmapped_runs,
    overlay_extents,
)
from pmfs.check.format import layout
from pmfs.check.format.layout import PAGE_BYTES
from pmfs.check.format.superblock import build_feature_patches
from pmfs.check.problems import Kind, Problem, Run
from pmfs.check.state import EVERY_POSITION, CheckState, Extent, Node


def report_losses(state: CheckState) -> None:
    for node in state.nodes.values():
        if not node.has_valid_sibling and state.superblock.has_lost_ranges and node.extents:
            # The lost version may have had the flag INODE_UNLOGGED_LOSS.
            node.discarded_runs = [
                *node.discarded_runs,
                *find_unmapped_runs([*node.extents, *node.lost]),
            ]
        if node.discarded_runs or node.missing_positions:
            _report_file_loss(state, node)
    _check_features(state)


def _check_features(state: CheckState) -> None:
    used = layout.FEATURE_FORMAT_2 if state.pinned_files else 0
    for node in state.nodes.values():
        if node.lost or node.record.flags & layout.INODE_UNLOGGED_LOSS:
            used |= layout.FEATURE_LOST_RANGES
        if node.record.flags & ~layout.INODE_UNLOGGED_LOSS:
            used |= layout.FEATURE_FORMAT_2
    if missing := used & ~state.superblock.incompatible_features:
        feature_name = "lost ranges" if missing & layout.FEATURE_LOST_RANGES else "format 2"
        patches = build_feature_patches(state.superblock, missing)
        state.report(Kind.SUPERBLOCK, f"it lacks the feature of {feature_name}", 0, *patches)


def list_lost_ranges(node: Node) -> list[Run]:
    """Returns the (offset, length) pairs of `node` that are recorded as lost and fail with EIO."""
    if node.record.flags & layout.INODE_UNLOGGED_LOSS:
        pages = find_unmapped_runs(extent for extent in node.extents if not extent.is_unwritten)
        return compute_byte_ranges(pages, node.record.size_bytes)
    return compute_byte_ranges((extent[:2] for extent in node.lost), node.record.size_bytes)


def _discard_last_page(node: Node) -> None:
    """Makes `node` end in a lost page, so that no reader mistakes its unverified size for the end
    of the file."""
    size = node.record.size_bytes
    page = layout.count_pages(size) - 1
    if any(
        first <= page < first + count for first, count, *_ in (*node.discarded_runs, *node.lost)
    ):
        return
    if not size % PAGE_BYTES and size < layout.FILE_MAX_BYTES:
        node.record = node.record._replace(size_bytes=size + PAGE_BYTES)
        page += 1
    last = Extent(page, 1, 0, False, EVERY_POSITION)
    node.extents = [
        extent for extent in overlay_extents([*node.extents, last]) if extent.first_page
    ]
    node.discard_extents([last])


def _report_file_loss(state: CheckState, node: Node) -> None:
    if first_verified_position := node.first_verified_position:
        # A lost entry may have filled any hole that no later entry created.
        holes = [hole for hole in node.holes if hole.position >= first_verified_position]
        node.discarded_runs = [
            *node.discarded_runs,
            *find_unmapped_runs([*node.extents, *node.lost, *holes]),
        ]
    details = []
    # After the last commit of a hidden file's inode, only the pinning of the checksum file appends
    # to its log, and the size of that file follows from the pool's size.
    is_size_known = node.has_valid_sibling and (state.are_logs_complete or node.record.is_hidden)
    if first_verified_position > node.log.position and not is_size_known:
        details.append(f"any data past byte {node.record.size_bytes}, as the size is in doubt")
        _discard_last_page(node)
    if ranges := compute_byte_ranges(node.discarded_runs, node.record.size_bytes):
        details.insert(0, describe_ranges(ranges))
    detail = ", and ".join(details)
    retained_page_count = sum(extent.page_count for extent in (*node.extents, *node.lost))
    if detail or node.version.record.data_pages != retained_page_count:
        detail = detail or "only pages past the end"
        state.problems.append(Problem(Kind.DATA_LOST, detail, node.ino, ranges=ranges))
