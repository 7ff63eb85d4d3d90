"""Repairs the directory tree: bad names, inodes without a name, and counts."""

from collections.abc import Iterator
from itertools import count

from pmfs.check.format.layout import ROOT_INODE, Name
from pmfs.check.problems import Kind, Problem
from pmfs.check.repair.inode_table import iter_free_cells, make_directory_record
from pmfs.check.repair.snapshots import Copies, preserve_inodes
from pmfs.check.repair.writer import Writer
from pmfs.check.state import Node

LOST_AND_FOUND = b"lost+found"


def fix_names(writer: Writer, problems: list[Problem]) -> None:
    """Removes or corrects the bad names, or if there are none, links the orphans in lost+found.
    Breaking a loop creates an orphan, which the next round links."""
    nodes = writer.state.nodes
    changed: dict[int, dict[bytes, Name]] = {}
    for problem in problems:
        if problem.name is not None:
            if problem.ino not in changed:
                changed[problem.ino] = dict(nodes[problem.ino].names or {})
            names = changed[problem.ino]
            if problem.kind is not Kind.NAME_TYPE:
                names.pop(problem.name, None)
            elif name := names.get(problem.name):
                names[problem.name] = nodes[name.ino].name
    preserve_inodes(writer, _find_required_copies(writer, changed), iter_free_cells(writer))
    for ino, names in changed.items():
        writer.replace(nodes[ino], writer.store_names(nodes[ino].record, names))
        writer.release_pages(nodes[ino].log_pages)
    if not changed:
        _link_orphans(writer, [nodes[problem.ino] for problem in problems])


def _find_required_copies(writer: Writer, changed: dict[int, dict[bytes, Name]]) -> Copies:
    """Returns the directory copies that keep a removed name visible in the snapshots that have a
    copy of its inode."""
    state, copies = writer.state, {}
    copied = state.get_copied_inos()
    for ino, names in changed.items():
        node = state.nodes[ino]
        old_names = (node.names or {}).items()
        required = {
            name: dirent for name, dirent in old_names if name not in names and dirent.ino in copied
        }
        if required and not node.record.is_hidden:
            copies[ino] = node, names | required
    return copies


def fix_counts(writer: Writer, problems: list[Problem]) -> None:
    for ino in sorted({problem.ino for problem in problems}):
        node = writer.state.nodes[ino]
        record = node.version.record._replace(**node.counts or {})  # type: ignore[arg-type]
        writer.replace(node, record)


def _iter_name_variants(name: bytes) -> Iterator[bytes]:
    yield name
    for number in count(1):
        yield b"%s.%d" % (name, number)


def _link_orphans(writer: Writer, orphans: list[Node]) -> None:
    nodes = writer.state.nodes
    root = nodes[ROOT_INODE]
    root_names = dict(root.names or {})
    directory_name = next(
        name
        for name in _iter_name_variants(LOST_AND_FOUND)
        if name not in root_names or nodes[root_names[name].ino].names is not None
    )
    lost_and_found = nodes[root_names[directory_name].ino] if directory_name in root_names else None
    names = dict(lost_and_found.names or {}) if lost_and_found else {}
    for orphan in orphans:
        name = next(name for name in _iter_name_variants(b"#%d" % orphan.ino) if name not in names)
        names[name] = orphan.name
    cells = iter_free_cells(writer)
    changing = [node for node in (lost_and_found or root, *orphans) if node.names is not None]
    copies: Copies = {node.ino: (node, node.names or {}) for node in changing}
    if lost_and_found:
        preserve_inodes(writer, copies, cells)
        writer.replace(lost_and_found, writer.store_names(lost_and_found.record, names))
        return
    ino, free_version = next(cells)
    preserve_inodes(writer, {**copies, ino: None}, cells)
    record = make_directory_record(0o700)._replace(uid=root.record.uid, gid=root.record.gid)
    record = writer.store_names(record, names)
    root_names[directory_name] = record.make_name(ino)
    writer.commit(
        (free_version, record), (root.version, writer.store_names(root.record, root_names))
    )
