"""Reads the free space that a clean pool saved, and validates it against the pages' owners."""

import re
from collections.abc import Iterable

from pmfs.check.format.layout import PAIR, TRIPLE, U32
from pmfs.check.format.record_log import peek_records
from pmfs.check.problems import Kind, Run, Stage
from pmfs.check.share_counts import merge_shares
from pmfs.check.state import CheckState, SavedSpace

FREE_RUN = re.compile(b"\0+")
_MARKED_RUN = re.compile(b"[^\0]+")


def find_free_runs(owned: bytearray) -> list[Run]:
    return [(run.start(), run.end() - run.start()) for run in FREE_RUN.finditer(owned)]


def find_marked_runs(marks: bytearray) -> list[Run]:
    return [(run.start(), run.end() - run.start()) for run in _MARKED_RUN.finditer(marks)]


def _merge_ascending_runs(runs: Iterable[Run]) -> list[Run] | None:
    """Merges adjacent `runs`. Returns None unless they are ascending, disjoint and non-empty."""
    merged: list[Run] = []
    end = -1
    for first, count in runs:
        if first < end or not count:
            return None
        if first == end:
            merged[-1] = merged[-1][0], merged[-1][1] + count
        else:
            merged.append((first, count))
        end = first + count
    return merged


def read_saved_space(state: CheckState) -> None:
    """Sets `state.saved_space` if the saved free space is valid. This pass runs first, because
    later passes use it to find the pages that a damaged file has freed."""
    if state.superblock.saved_space_root is None:
        return
    records, pages, is_damaged, *_ = peek_records(state, state.superblock.saved_space_root)
    if is_damaged or len(records) not in (3, 4):
        return
    free, inodes, deep, shared = [*records, b""][:4]
    if len(shared) % TRIPLE.size:
        return
    shares = list(TRIPLE.iter_unpack(shared))
    if _merge_ascending_runs(share[:2] for share in shares) is None:
        return
    if len(free) % PAIR.size or len(inodes) % PAIR.size or len(deep) != U32.size:
        return
    free_pages, numbers = (
        _merge_ascending_runs(PAIR.iter_unpack(free)),
        _merge_ascending_runs(PAIR.iter_unpack(inodes)),
    )
    if free_pages is not None and numbers is not None:
        state.saved_space = SavedSpace(
            free_pages, numbers, U32.unpack(deep)[0], pages, merge_shares(shares)
        )


def check_saved_space(state: CheckState) -> None:
    if state.is_clean and (fault := _find_fault(state)):
        state.report(Kind.SAVED_SPACE, fault)


def _find_fault(state: CheckState) -> str | None:
    saved = state.saved_space
    if saved is None:
        return "it cannot be read"
    if used_pages := [page for page in saved.own_pages if state.page_states[page]]:
        return f"it lies in page {used_pages[0]}, which is in use"
    for first, count in saved.free_pages:
        if state.page_states.count(0, first, first + count) != count:
            return f"it lists pages in use among the {count} from page {first}"
    if {Stage.TABLE, Stage.CONTENTS, Stage.INDEXES} & {p.kind.stage for p in state.problems}:
        return None  # the pages that damage has disconnected are already reported
    if leaked := state.page_states.count(0) - sum(count for _, count in saved.free_pages):
        return f"it omits {leaked} free pages"
    numbers = [(ino, 1) for ino in (0, *state.nodes)]
    numbers += state.simple_files.iter_inode_runs() if state.simple_files else ()
    if saved.inodes != _merge_ascending_runs(sorted(numbers)):
        return "it lists the wrong inode numbers"
    if saved.shares != state.shares:
        page = min(set(saved.shares) ^ set(state.shares))[0]
        return f"it miscounts the owners of shared pages from page {page}"
    if saved.deep_pages != state.deep_pages:
        return f"it counts {saved.deep_pages} deep record pages, not {state.deep_pages}"
    return None
