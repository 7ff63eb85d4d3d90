"""Runs the passes of a check. No pass writes to the pool."""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pmfs.check.format.image import Image, PoolImage, open_image
from pmfs.check.format.layout import INODE_UNLOGGED_LOSS
from pmfs.check.format.superblock import UncheckableError, read_superblock
from pmfs.check.format.superblock_records import read_mirror_label
from pmfs.check.passes.bad_pages import check_bad_pages, list_bad_pages
from pmfs.check.passes.cells import check_cells
from pmfs.check.passes.index_entries import check_index_entries
from pmfs.check.passes.indexes import read_indexes
from pmfs.check.passes.inode_table import check_inode_table
from pmfs.check.passes.inodes import check_inodes
from pmfs.check.passes.lost_ranges import list_lost_ranges, report_losses
from pmfs.check.passes.namespace import check_namespace
from pmfs.check.passes.ownership import check_ownership
from pmfs.check.passes.permissions import check_permissions
from pmfs.check.passes.saved_space import check_saved_space, read_saved_space
from pmfs.check.passes.snapshot_trees import check_snapshot_trees
from pmfs.check.passes.system_directory import check_system_directory
from pmfs.check.passes.transactions import check_transactions
from pmfs.check.passes.unlinked_cells import recover_unlinked_cells
from pmfs.check.paths import add_paths
from pmfs.check.problems import FileRanges, Report
from pmfs.check.state import FREE, CheckState, Progress
from pmfs.errors import PoolError
from pmfs.pool.file import PoolPath, open_pool_file, quote_path
lazy from pmfs.check.bulk.simple_files import SimpleFiles

# A pool with fewer cell pages finishes the per-inode path in less time than importing NumPy takes.
BULK_MIN_PAGES = 128


def _enable_bulk_path(state: CheckState) -> None:
    if len(state.cell_pages) >= BULK_MIN_PAGES and not state.is_truncated:
        state.simple_files = SimpleFiles(state)


# A pass that claims metadata pages must precede `check_ownership`.
PASSES: tuple[Callable[[CheckState], None], ...] = (
    read_saved_space,
    check_transactions,
    check_inode_table,
    recover_unlinked_cells,
    _enable_bulk_path,
    check_cells,
    check_inodes,
    check_permissions,
    read_indexes,
    check_ownership,
    report_losses,
    check_system_directory,
    check_namespace,
    check_snapshot_trees,
    check_index_entries,
    check_saved_space,
    check_bad_pages,
)


@contextmanager
def _pause_garbage_collection() -> Iterator[None]:
    """Disables the garbage collector. A scan creates no cyclic garbage, and each collection would
    traverse the whole state."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def scan_image(image: Image, progress: Progress | None = None) -> CheckState:
    """Runs every pass over `image`, and returns the resulting state."""
    state = CheckState(image, progress)
    with _pause_garbage_collection():
        for run_pass in PASSES:
            run_pass(state)
    add_paths(state, state.problems)
    return state


def build_report(state: CheckState) -> Report:
    used_pages = state.page_count - state.page_states.count(FREE)
    lost_files = [
        FileRanges(node.ino, None, ranges)
        for node in state.nodes.values()
        if (node.lost or node.record.flags & INODE_UNLOGGED_LOSS)
        and (ranges := list_lost_ranges(node))
    ]
    inode_count = len(state.nodes) + (state.simple_files.count if state.simple_files else 0)
    bad_pages, in_bad_pages = list_bad_pages(state)
    add_paths(state, lost_files + in_bad_pages)
    return Report(
        state.problems,
        not state.is_clean,
        inode_count,
        used_pages,
        state.page_count,
        lost_files,
        bad_pages,
        in_bad_pages,
    )


@contextmanager
def open_pool_image(path: PoolPath, *, writable: bool = False) -> Iterator[tuple[int, PoolImage]]:
    """Locks the pool file at `path`, and yields its descriptor and its image."""
    fd, size_bytes = open_pool_file(path, writable=writable)
    try:
        with open_image(fd, size_bytes) as image:
            yield fd, image
    except UncheckableError as error:
        raise PoolError(error.errno, f"{quote_path(path)} {error.reason}") from None
    finally:
        os.close(fd)


def check_image(image: Image) -> Report:
    """Checks the pool in `image`. Raises PoolError if it is not a pool of a known format."""
    return build_report(scan_image(image))


def check_pool(path: PoolPath, progress: Progress | None = None) -> Report:
    """Checks the pool file at `path`. Raises PoolError if it is in use or is not a pool of a known
    format."""
    with open_pool_image(path) as (_, image):
        return build_report(scan_image(image, progress))


def detect_mirror(path: PoolPath) -> bool:
    """Reads the pool at `path`, and returns whether it has a mirror label."""
    with open_pool_image(path) as (_, image):
        return read_mirror_label(image, read_superblock(image)[0]) is not None
