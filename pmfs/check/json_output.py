"""Converts problems and file ranges to the objects that `--json` prints."""

from collections.abc import Iterable
from typing import Any

from pmfs.check.problems import FileRanges, Problem, Run


def format_file_json(file: FileRanges) -> dict[str, Any]:
    return {
        "path": file.path,
        "inode": file.ino,
        "ranges": format_ranges_json(file.ranges),
        "snapshot_paths": list(file.snapshot_paths),
    }


def format_problem_json(problem: Problem) -> dict[str, Any]:
    return {
        "kind": problem.kind.value,
        "path": problem.path,
        "inode": problem.ino or None,
        "message": f"{problem.kind.message} ({problem.detail})",
        "safe": problem.kind.is_safe,
        "ranges": format_ranges_json(problem.ranges),
        "snapshot_paths": list(problem.snapshot_paths),
    }


def format_ranges_json(ranges: Iterable[tuple[int, int]]) -> list[dict[str, int]]:
    return [{"offset": offset, "length": length} for offset, length in ranges]


def format_pages_json(runs: Iterable[Run]) -> list[dict[str, int]]:
    return [{"first_page": first, "page_count": count} for first, count in runs]


def format_bad_pages_json(runs: Iterable[Run], files: Iterable[FileRanges]) -> dict[str, Any]:
    return {
        "bad_pages": format_pages_json(runs),
        "in_bad_pages": list(map(format_file_json, files)),
    }
