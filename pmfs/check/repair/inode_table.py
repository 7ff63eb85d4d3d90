"""Repairs the inode table: its pointers, unreadable cells and a lost root."""

import secrets
import stat
import time
from collections.abc import Iterator
from itertools import count

from pmfs.check.format import layout
from pmfs.check.format.layout import (
    CELL_BYTES,
    CELLS_PER_PAGE,
    PAGE_BYTES,
    POINTERS_PER_PAGE,
    ROOT_INODE,
    InodeRecord,
    Version,
)
from pmfs.check.passes.cells import parse_cells
from pmfs.check.problems import Kind, Problem
from pmfs.check.repair.indexes import link_anchors
from pmfs.check.repair.writer import Writer


def fix_inode_table(writer: Writer, problems: list[Problem]) -> None:
    cells = {p.ino: InodeRecord() for p in problems if p.kind is Kind.CELL}
    if any(problem.kind is Kind.ROOT_LOST for problem in problems):
        system = writer.state.system
        root = make_directory_record(0o755)._replace(first_anchor=link_anchors(writer))
        cells[ROOT_INODE] = root.with_system_ino(system.ino if system else 0)
        if 0 not in writer.state.cell_pages:
            _add_cell_page(writer, 0)
    _write_pointers(writer)
    for ino, record in cells.items():
        page = writer.state.cell_pages[ino // CELLS_PER_PAGE]
        offset = page * PAGE_BYTES + ino % CELLS_PER_PAGE * CELL_BYTES
        writer.medium.store(offset, _pack_cell(offset, record))
    writer.medium.fence()


def make_directory_record(permissions: int) -> InodeRecord:
    """Returns the record of an empty directory that root owns and whose parent is the root
    directory."""
    now = int(time.time())
    return InodeRecord(
        mode=stat.S_IFDIR | permissions,
        link_count=2,
        generation=secrets.randbits(32),
        parent_or_device=ROOT_INODE,
        atime_s=now,
        mtime_s=now,
        ctime_s=now,
    )


def iter_free_cells(writer: Writer) -> Iterator[tuple[int, Version]]:
    """Yields unused inode numbers with their current versions, and grows the table as needed."""
    state = writer.state
    copied = state.get_copied_inos()
    for index in count():
        if index not in state.cell_pages:
            _add_cell_page(writer, index)
            _write_pointers(writer)
        page = state.cell_pages[index]
        cells = parse_cells(page, state.read_page(page)).cells
        for ino, cell in enumerate(cells, index * CELLS_PER_PAGE):
            if ino and ino not in copied and cell.current and not cell.current.record.mode:
                yield ino, cell.current


def _pack_cell(offset: int, record: InodeRecord) -> bytes:
    older = Version(offset, 0, 0, record)
    return layout.pack_version(older) + layout.pack_version(layout.make_sibling(older, 1))


def _add_cell_page(writer: Writer, index: int) -> None:
    page = writer.state.cell_pages[index] = writer.allocate_pages()
    offsets = range(page * PAGE_BYTES, (page + 1) * PAGE_BYTES, CELL_BYTES)
    writer.patch(
        [(offsets[0], b"".join(_pack_cell(cell_offset, InodeRecord()) for cell_offset in offsets))]
    )


def _write_pointers(writer: Writer) -> None:
    """Rewrites the pointer pages, from the bottom up, so that they refer to `state.cell_pages`."""
    state = writer.state
    children = state.cell_pages
    for levels in range(1, layout.TABLE_LEVELS + 1):
        step = POINTERS_PER_PAGE ** (levels - 1)
        span = step * POINTERS_PER_PAGE
        parents = {}
        for first in sorted({index - index % span for index in children}):
            if (levels, first) not in state.pointer_pages:
                state.pointer_pages[levels, first] = writer.allocate_pages()
            page = parents[first] = state.pointer_pages[levels, first]
            data = b"".join(
                layout.seal(
                    children.get(first + slot * step, 0),
                    page * PAGE_BYTES + slot * layout.WORD_BYTES,
                )
                for slot in range(POINTERS_PER_PAGE)
            )
            if data != state.read_page(page):
                writer.patch([(page * PAGE_BYTES, data)])
        children = parents
