"""Walks the pointer pages of the inode table down to the cell pages."""

from functools import lru_cache

from pmfs.check.format import layout
from pmfs.check.format.layout import PAGE_BYTES, POINTERS_PER_PAGE, WORD_BYTES
from pmfs.check.passes.cells import has_valid_version
from pmfs.check.problems import Kind
from pmfs.check.state import METADATA, CheckState


def check_inode_table(state: CheckState) -> None:
    _walk_pointer_page(state, layout.TABLE_ROOT_PAGE, layout.TABLE_LEVELS, 0)


@lru_cache(maxsize=64)
def _parse_pointers(page: int, data: bytes) -> tuple[tuple[tuple[int, int | None], ...], bool]:
    """Returns the (index, value) pair of each word in `data` that is not a sealed 0, and whether
    `page` is a pointer page.

    A log page also has one sealed word, so a pointer page needs at least two valid words.
    """
    words = [
        layout.unseal(data[start : start + WORD_BYTES], page * PAGE_BYTES + start)
        for start in range(0, PAGE_BYTES, WORD_BYTES)
    ]
    used = tuple((index, value) for index, value in enumerate(words) if value != 0)
    return used, POINTERS_PER_PAGE - words.count(None) > 1


def _verify_table_page(state: CheckState, page: int, levels: int) -> bool:
    """Reads `page`, and returns whether it is a table page with `levels` levels below it. Valid
    contents prove that, because their checksums depend on the offset."""
    if levels:
        return _parse_pointers(page, state.read_page(page))[1]
    return has_valid_version(page, state.read_page(page))


def _walk_pointer_page(state: CheckState, page: int, levels: int, first_index: int) -> None:
    data = state.read_page(page)
    pointers, _ = _parse_pointers(page, data)
    state.pointer_pages[levels, first_index] = page
    if not pointers and page != layout.TABLE_ROOT_PAGE:
        state.report(Kind.TABLE_POINTER, f"page {page} is empty")
    faults = []
    for slot, child in pointers:
        start = slot * WORD_BYTES
        index = first_index + slot * POINTERS_PER_PAGE ** (levels - 1)
        if child is None:
            word = data[start : start + WORD_BYTES]
            child = state.unseal(word, page * PAGE_BYTES + start, "table pointer")
        if child == 0:
            continue
        if child is None:
            faults.append(f"pointer {slot} fails its checksum")
        elif index >= state.page_count or not state.is_allocatable(child):
            faults.append(f"pointer {slot} is out of range")
        elif state.page_states[child]:
            faults.append(f"page {child} is owned twice")
        elif not _verify_table_page(state, child, levels - 1):
            faults.append(f"page {child} is not a table page")
        else:
            state.page_states[child] = METADATA
            if levels > 1:
                _walk_pointer_page(state, child, levels - 1, index)
            else:
                state.cell_pages[index] = child
    if faults:
        state.is_table_damaged = True
        suffix = f", and {len(faults) - 1} more" if len(faults) > 1 else ""
        state.report(Kind.TABLE_POINTER, f"in page {page}, {faults[0]}{suffix}")
