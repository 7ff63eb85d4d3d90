"""Repairs the snapshots, and writes the copies that hide other repairs from them."""

from collections.abc import Iterator, Mapping
from itertools import groupby

from pmfs.check.format.layout import (
    ABSENT,
    INODE_HIDDEN,
    TX_INLINE_VERSIONS,
    InodeRecord,
    Name,
    Version,
)
from pmfs.check.problems import Kind, Problem
from pmfs.check.repair.writer import Writer
from pmfs.check.snapshot_views import SnapshotViews
from pmfs.check.state import Node, Snapshot

type Names = Mapping[bytes, Name]
# Maps an inode number to a directory and the names of its copy, or to None if the inode is absent.
type Copies = Mapping[int, tuple[Node, Names] | None]
type Cells = Iterator[tuple[int, Version]]


def remove_snapshots(writer: Writer, problems: list[Problem]) -> None:
    """Removes all lost snapshots in one transaction. A later round frees their inodes, which have
    no name."""
    directory, lost = writer.state.nodes[problems[0].ino], {p.name for p in problems}
    names = {name: dirent for name, dirent in (directory.names or {}).items() if name not in lost}
    writer.replace(directory, writer.store_names(directory.record, names))


def fix_hidden_inodes(writer: Writer, problems: list[Problem]) -> None:
    state = writer.state
    # First, because this frees pages.
    for start in range(0, len(state.hidden_orphans), TX_INLINE_VERSIONS):
        hidden_orphans = state.hidden_orphans[start : start + TX_INLINE_VERSIONS]
        writer.commit(*[(node.version, InodeRecord()) for node in hidden_orphans])
        writer.release_pages(
            [p for node in hidden_orphans for p in (*node.log_pages, *node.attribute_pages)]
        )
    lost = [problem for problem in problems if problem.kind is Kind.COPY_LOST]
    for ino, map_problems in groupby(lost, lambda problem: problem.ino):
        node = state.nodes[ino]
        names = {**(node.names or {}), **{p.name: ABSENT for p in map_problems if p.name}}
        writer.replace(node, writer.store_names(node.record, names))
        writer.release_pages(node.log_pages)


def apply_edits(writer: Writer, cells: Cells) -> None:
    """Applies `state.snapshot_edits` from the oldest snapshot, so that each has its own copies
    before the later maps that it reads through change."""
    edits = reversed(writer.state.snapshot_edits)
    for snapshot, snapshot_edits in groupby(edits, lambda edit: edit.snapshot):
        copies = {}
        for _, ino, node, dropped in snapshot_edits:
            entries = (node.names or {}).items()
            copies[ino] = node, {name: dirent for name, dirent in entries if name not in dropped}
        _write_copies(writer, snapshot, copies, cells)


def preserve_inodes(writer: Writer, copies: Copies, cells: Cells) -> None:
    """Adds `copies` to the newest snapshot, as the engine does before it changes live inodes."""
    state, views = writer.state, SnapshotViews(writer.state)
    if newest := next(
        (snapshot for snapshot in reversed(state.snapshots) if not snapshot.is_deleted), None
    ):
        needed = {ino: copy for ino, copy in copies.items() if views.is_live(newest, ino)}
        if needed:
            _write_copies(writer, newest, needed, cells)


def _write_copies(writer: Writer, snapshot: Snapshot, copies: Copies, cells: Cells) -> None:
    entries, changes = dict(snapshot.map.names or {}), []
    freed = list(snapshot.map.log_pages)
    for ino, copy in copies.items():
        entries[b"%d" % ino] = ABSENT
        if old_copy := snapshot.copies.get(ino):
            changes.append((old_copy.version, InodeRecord()))
            freed += [*old_copy.log_pages, *old_copy.attribute_pages]
        if copy:
            directory, names = copy
            record = writer.store_names(directory.record, names)._replace(
                flags=directory.record.flags | INODE_HIDDEN,
                link_count=2 + sum(dirent.is_directory for _, dirent in names.items()),
                attributes=writer.write_records(directory.attributes),
            )
            number, free_version = next(cells)
            changes.append((free_version, record))
            entries[b"%d" % ino] = record.make_name(number)
    writer.commit(
        *changes, (snapshot.map.version, writer.store_names(snapshot.map.record, entries))
    )
    writer.release_pages(freed)
