"""Checks that the names form one tree, and that the counts in the inodes match that tree."""

import stat
from collections import Counter
from collections.abc import Iterable

from pmfs.check.format.layout import INODE_HIDDEN, ROOT_INODE, Name
from pmfs.check.passes.stale_names import check_stale_names
from pmfs.check.problems import Kind
from pmfs.check.state import CheckState, Node


def check_namespace(state: CheckState) -> None:
    root = state.nodes.get(ROOT_INODE)
    if root is None or root.names is None:
        state.nodes.pop(ROOT_INODE, None)
        state.report(Kind.ROOT_LOST, "its contents move to lost+found", ROOT_INODE)
    directories = [
        node
        for node in state.nodes.values()
        if node.names is not None and not node.record.is_hidden
    ]
    check_stale_names(state, directories)
    links: Counter[int] = Counter()
    all_names = ((directory.names or {}).items() for directory in directories)
    for done_count, names in enumerate(
        state.simple_files.validate_names(directories) if state.simple_files else all_names
    ):
        if state.progress:
            state.progress("directories", done_count, len(directories))
        _check_names(state, directories[done_count], names, links)
    _check_loops(state, directories)
    for directory in directories:
        if directory.link:
            links[directory.link[0]] += 1
    for node in state.nodes.values():
        _check_counts(state, node, links[node.ino])


def _check_names(
    state: CheckState, directory: Node, names: Iterable[tuple[bytes, Name]], links: Counter[int]
) -> None:
    for name, (ino, generation, type_bits) in names:
        node = state.get_live_node(ino)
        if node is None or node.record.generation != generation:
            is_lost = node is None and (ino in state.destroyed_inos or state.is_table_damaged)
            kind = Kind.INODE_LOST if is_lost else Kind.DANGLING_NAME
            state.report(kind, f"inode {ino}", directory.ino, name=name)
            continue
        if type_bits != stat.S_IFMT(node.record.mode) >> 12:
            state.report(Kind.NAME_TYPE, f"inode {ino}", directory.ino, name=name)
        link = directory.ino, name
        if node.names is None:
            links[ino] += 1
            node.link = node.link or link
        elif node.link is None and ino != ROOT_INODE:
            node.link = link
        else:
            # Of two names of a directory, the one in its recorded parent is kept.
            if node.link and node.link[0] != directory.ino == node.record.parent_or_device:
                node.link, link = link, node.link
            state.report(Kind.SECOND_NAME, f"inode {ino}", link[0], name=link[1])


def _check_loops(state: CheckState, directories: list[Node]) -> None:
    reached_from: dict[int, int] = {}
    for start in directories:
        node = start
        while node.link and node.ino not in reached_from:
            reached_from[node.ino] = start.ino
            node = state.nodes[node.link[0]]
        if node.link and reached_from[node.ino] == start.ino:
            parent_ino, name = node.link
            state.report(Kind.DIRECTORY_LOOP, f"inode {node.ino}", parent_ino, name=name)


def _check_counts(state: CheckState, node: Node, links: int) -> None:
    """Validates the counts of `node`. `links` is the number of subdirectories of a directory, or
    the number of names of any other inode."""
    record = node.record
    if record.flags & INODE_HIDDEN:
        if not node.link and node is not state.system:
            return
        expected = [(Kind.LINK_COUNT, "link_count", record.link_count or 1)]
        if node.names is not None:
            expected.append((Kind.NAME_COUNT, "size_bytes", len(node.names)))
    elif not node.link and node.ino != ROOT_INODE:
        if record.link_count or node.names:
            state.report(Kind.ORPHAN, f"{record.size_bytes} bytes or names", node.ino)
        elif state.is_clean:
            state.report(Kind.RECOVERY_NEEDED, "it is removed but not freed", node.ino)
        return
    elif node.names is None:
        expected = [(Kind.LINK_COUNT, "link_count", links)]
    else:
        expected = [
            (Kind.LINK_COUNT, "link_count", 2 + links),
            (Kind.PARENT, "parent_or_device", node.link[0] if node.link else ROOT_INODE),
            (Kind.NAME_COUNT, "size_bytes", len(node.names)),
        ]
    for kind, field, value in expected:
        if getattr(record, field) != value:
            if not node.is_log_damaged or node.names is None:
                state.report(kind, f"{getattr(record, field)}, not {value}", node.ino)
            node.counts = {**(node.counts or {}), field: value}
