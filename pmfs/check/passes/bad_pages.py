"""Reports the pages that could not be read, and lists the recorded pages that are still bad.

Both read as zeros, so the other passes have already reported the metadata that they held.
"""

from collections.abc import Sequence

from pmfs.check.format.superblock_records import build_bad_page_patches, build_record_patches
from pmfs.check.passes.saved_space import find_marked_runs
from pmfs.check.paths import find_files_in_pages
from pmfs.check.problems import FileRanges, Kind, Run
from pmfs.check.state import FREE, CheckState

_MAX_PRINTED_RUNS = 8


def check_bad_pages(state: CheckState) -> None:
    for problem in state.problems:
        if problem.kind is Kind.SUPERBLOCK:
            problem.patches += tuple(build_record_patches(state.image, state.superblock))
            break
    if state.unreadable:
        _report_unreadable(state)


def _report_unreadable(state: CheckState) -> None:
    new_marks = _mark_bad_pages(state, include_recorded=False)
    for page in sorted(state.unreadable):
        if page < state.page_count and not state.is_allocatable(page):
            state.report(Kind.FIXED_PAGE, describe_pages([(page, 1)]))
            new_marks[page] = 0
    if runs := find_marked_runs(new_marks):
        all_runs = find_marked_runs(_mark_bad_pages(state, include_recorded=True))
        patches = build_bad_page_patches(state.image, state.superblock, all_runs)
        hint = "" if patches else "; they are too many to record, so copy the pool elsewhere"
        state.report(Kind.UNREADABLE, describe_pages(runs) + hint, 0, *patches)


def list_bad_pages(state: CheckState) -> tuple[list[Run], list[FileRanges]]:
    """Returns the unreadable and the recorded bad pages, and the file ranges stored in them."""
    if not (state.bad_pages or state.unreadable):
        return [], []
    marks = _mark_bad_pages(state, include_recorded=True)
    for first, count in state.bad_pages:
        for page in range(first, first + count):
            if state.page_states[page] == FREE and page not in state.unreadable:
                marks[page] = 0  # a free page that reads again holds no lost data
    return find_marked_runs(marks), find_files_in_pages(state, marks)


def _mark_bad_pages(state: CheckState, *, include_recorded: bool) -> bytearray:
    marks = bytearray(state.page_count)
    for page in state.unreadable:
        if page < state.page_count:
            marks[page] = 1
    for first, count in state.bad_pages:
        marks[first : first + count] = bytes([include_recorded]) * count
    return marks


def describe_pages(runs: Sequence[Run]) -> str:
    parts = [
        f"{first} to {first + length - 1}" if length > 1 else str(first)
        for first, length in runs[:_MAX_PRINTED_RUNS]
    ]
    if omitted_count := sum(count for _, count in runs[_MAX_PRINTED_RUNS:]):
        parts.append(f"and {omitted_count} more")
    return f"{'page' if len(runs) == runs[0][1] == 1 else 'pages'} {', '.join(parts)}"
