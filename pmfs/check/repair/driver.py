"""Runs rounds of check and repair, and decides which repairs need the user's consent."""

import stat
from collections.abc import Callable
from dataclasses import dataclass

from pmfs.check.checker import build_report, check_pool, open_pool_image, scan_image
from pmfs.check.format import layout
from pmfs.check.format.image import Image, open_image
from pmfs.check.format.superblock import (
    CHECKSUM_FEATURES,
    Superblock,
    make_newer_format_error,
    read_superblock,
)
from pmfs.check.problems import Kind, Problem, Report, Stage
from pmfs.check.repair.checksums import rebuild_checksum_file
from pmfs.check.repair.contents import fix_contents
from pmfs.check.repair.fixed_pages import rewrite_fixed_pages
from pmfs.check.repair.indexes import fix_indexes
from pmfs.check.repair.inode_table import fix_inode_table, iter_free_cells
from pmfs.check.repair.namespace import fix_counts, fix_names
from pmfs.check.repair.snapshots import apply_edits, fix_hidden_inodes, remove_snapshots
from pmfs.check.repair.truncation import begin_extension, end_extension
from pmfs.check.repair.writer import Medium, NoSpaceError, Writer
from pmfs.check.state import CheckState, Progress
from pmfs.fs.volume import Volume
from pmfs.pool.allocation import allocate_blocks
from pmfs.pool.file import PoolPath, get_size_bytes, quote_path, sync_pool_file
from pmfs.pool.mapping import map_pool

_MAX_ROUNDS = 24  # far more than the stages need; bounds the run time for any input
_ANNOUNCED_KINDS = Kind.SNAPSHOT_LOST, Kind.COPY_LOST, Kind.SNAPSHOT_NAME, Kind.ACCESS_UNVERIFIED

type Announce = Callable[[Problem], None]


@dataclass
class Outcome:
    repaired: list[Problem]
    report: Report  # the state of the pool after the repair
    is_out_of_space: bool = False


def repair_pool(
    path: PoolPath,
    *,
    allow_loss: bool,
    progress: Progress | None = None,
    announce: Announce | None = None,
) -> Outcome:
    """Repairs the pool at `path`. If no damage remains, runs recovery, which leaves the pool clean.

    Without `allow_loss`, only safe repairs are made. `announce` is called with each loss of a file
    or a snapshot before it is applied, because a rerun cannot detect it.
    """

    def repair_file() -> Outcome:
        sync_pool_file(fd, path)
        size_bytes = get_size_bytes(fd, path)
        with (
            open_image(fd, size_bytes) as extended_image,
            map_pool(fd, size_bytes, quote_path(path)) as media,
        ):
            return repair_image(
                extended_image, media, allow_loss=allow_loss, progress=progress, announce=announce
            )

    with open_pool_image(path, writable=True) as (fd, image):
        superblock, problems = read_superblock(image)
        _require_known_features(superblock)
        repaired = rewrite_fixed_pages(fd, image, superblock) if allow_loss else []
        if superblock.intact_pages < superblock.page_count:
            if not allow_loss:
                return Outcome([], build_report(scan_image(image, progress)))
            begin_extension(fd, path, superblock)
            outcome = repair_file()
            if any(problem.kind.stage is Stage.CONTENTS for problem in outcome.report.problems):
                return outcome
            end_extension(fd)
            repaired += [problems[0], *outcome.repaired]
        allocate_blocks(fd, path, superblock.page_count * layout.PAGE_BYTES)  # a copy may be sparse
        outcome = repair_file()
        outcome.repaired[:0] = repaired
    if outcome.report.needs_recovery and not outcome.report.problems:
        Volume.open(path).close()
        outcome.report = check_pool(path, progress)
    return outcome


def _require_known_features(superblock: Superblock) -> None:
    if superblock.read_only_features & ~CHECKSUM_FEATURES:
        raise make_newer_format_error()


def repair_image(
    image: Image,
    medium: Medium,
    *,
    allow_loss: bool,
    progress: Progress | None = None,
    announce: Announce | None = None,
) -> Outcome:
    """Repairs `image` without running recovery. Stores to `medium` must be visible in `image`."""
    state = scan_image(image, progress)
    _require_known_features(state.superblock)
    reported = {_get_problem_key(problem): problem for problem in state.problems}
    announced: set[tuple[object, ...]] = set()
    is_out_of_space = False
    for _ in range(_MAX_ROUNDS):
        permitted = _filter_repairable(
            state.problems if allow_loss else _select_safe_problems(state)
        )
        if not permitted or is_out_of_space:
            break
        for problem in permitted:
            is_irreversible = problem.ranges or problem.kind in _ANNOUNCED_KINDS
            if announce and is_irreversible and _get_problem_key(problem) not in announced:
                announced.add(_get_problem_key(problem))
                announce(problem)
        try:
            _fix_earliest_stage(Writer(state, medium), permitted)
        except NoSpaceError:
            is_out_of_space = True
        # A stage can create problems for later stages. Of those, only the lossy ones are reported.
        for problem in state.problems:
            if not problem.kind.is_safe:
                reported.setdefault(_get_problem_key(problem), problem)
        del state, permitted
        state = scan_image(image, progress)
    remaining_keys = set(map(_get_problem_key, state.problems))
    repaired = [problem for key, problem in reported.items() if key not in remaining_keys]
    return Outcome(repaired, build_report(state), is_out_of_space)


def _get_problem_key(problem: Problem) -> tuple[object, ...]:
    return problem.kind, problem.ino, problem.name, problem.detail


def _filter_repairable(problems: list[Problem]) -> list[Problem]:
    if any(problem.kind is Kind.FIXED_PAGE for problem in problems):
        return []  # a store to that page would fault
    return [
        problem
        for problem in problems
        if problem.kind.stage is not Stage.SIZE
        and (problem.patches or problem.kind is not Kind.UNREADABLE)
    ]


def _select_safe_problems(state: CheckState) -> list[Problem]:
    """Returns the problems whose repair loses nothing and does not affect a pending lossy
    repair."""
    if state.is_truncated:
        return []  # the user may still restore the rest of the file
    if any(problem.kind in (Kind.UNREADABLE, Kind.FIXED_PAGE) for problem in state.problems):
        return []  # the pages may become readable again
    if any(problem.kind is Kind.ROOT_LOST for problem in state.problems):
        return []  # so little remains that the file may have been reused for other data
    lossy = [problem for problem in state.problems if not problem.kind.is_safe]
    deferred_inos = {problem.ino for problem in lossy if problem.kind.stage is not Stage.INDEXES}
    are_indexes_deferred = any(problem.kind.stage is Stage.INDEXES for problem in lossy)
    # Unless the damage is confined to the contents of regular files, the directory tree is
    # unverified.
    is_tree_known = all(
        (node := state.nodes.get(ino)) and node.has_valid_sibling and stat.S_ISREG(node.record.mode)
        for ino in deferred_inos
    )

    def is_permitted(problem: Problem) -> bool:
        if problem.kind.stage in (Stage.PATCH, Stage.RECOVERY):
            return True
        if deferred_inos & state.conflicting_inos and problem.kind.stage is not Stage.COUNTS:
            return False  # allocating or freeing a page would change the evidence
        if problem.kind.stage is Stage.INDEXES and are_indexes_deferred:
            return False
        return is_tree_known and not (
            problem.kind.stage is Stage.CONTENTS and problem.ino in deferred_inos
        )

    return list(filter(is_permitted, state.problems))


def _fix_earliest_stage(writer: Writer, problems: list[Problem]) -> None:
    # The transactions that were live at the crash must be rolled back before the repair starts its
    # own.
    stage = Stage.PATCH if writer.state.live_logs else min(p.kind.stage for p in problems)
    if stage is not Stage.PATCH:
        writer.mark_in_use()
    if fix := _FIXES.get(stage):
        fix(writer, [problem for problem in problems if problem.kind.stage is stage])


def _apply_patches(writer: Writer, problems: list[Problem]) -> None:
    replicated_kinds = Kind.SUPERBLOCK, Kind.UNREADABLE
    for patch in (patch for p in problems if p.kind in replicated_kinds for patch in p.patches):
        writer.patch([patch])  # one at a time, so that a crash leaves the other copy intact
    other_problems = [problem for problem in problems if problem.kind not in replicated_kinds]
    # Setting a clock invalidates the checksum of a live log, so its versions are restored first.
    writer.patch(writer.state.rollback)
    writer.patch(patch for problem in other_problems for patch in problem.patches)
    writer.patch(
        (layout.get_tx_log_offset(number), bytes(layout.WORD_BYTES))
        for number in writer.state.live_logs
    )


def _fix_snapshot_views(writer: Writer, problems: list[Problem]) -> None:
    cells = iter_free_cells(writer)
    apply_edits(writer, cells)
    if any(problem.kind is Kind.CHECKSUMS_LOST for problem in problems):
        rebuild_checksum_file(writer, cells)


# Stage.RECOVERY has no entry: the pool is marked as in use, and the engine's recovery repairs it.
_FIXES: dict[Stage, Callable[[Writer, list[Problem]], None]] = {
    Stage.PATCH: _apply_patches,
    Stage.SNAPSHOTS: remove_snapshots,
    Stage.TABLE: fix_inode_table,
    Stage.CONTENTS: fix_contents,
    Stage.HIDDEN: fix_hidden_inodes,
    Stage.NAMES: fix_names,
    Stage.COUNTS: fix_counts,
    Stage.VIEWS: _fix_snapshot_views,
    Stage.INDEXES: fix_indexes,
}
