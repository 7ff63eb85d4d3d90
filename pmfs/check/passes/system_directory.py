"""Reads the contents of the system directory: the checksum file and the maps of the snapshots.

A map that lacks an entry would show a later state of that inode. A snapshot whose map may be
incomplete is therefore lost, and so is every earlier snapshot, because they all read through that
map.
"""

import re
import stat

from pmfs.check.format import layout
from pmfs.check.format.index_dump import find_dump_fault
from pmfs.check.format.layout import ABSENT, CHECKSUMS_NAME, ROOT_INODE, SNAPSHOTS_NAME, Name
from pmfs.check.problems import Kind
from pmfs.check.state import CheckState, Node, Snapshot

_KEY = re.compile(rb"[1-9][0-9]{0,9}|i[0-9a-f]{32}")
_SYSTEM_TYPES = {CHECKSUMS_NAME: stat.S_IFREG, SNAPSHOTS_NAME: stat.S_IFDIR}
_EVERY_NUMBER = 1 << 32
_PRIVATE_DIRECTORY_MODE = stat.S_IFDIR | 0o700


def check_system_directory(state: CheckState) -> None:
    hidden = [node for node in state.nodes.values() if node.record.is_hidden]
    if system := _find_system_directory(state, hidden):
        _read_system_directory(state, system)
    if hidden_orphans := [node for node in hidden if not node.link and node is not system]:
        _report_hidden_orphans(state, hidden_orphans)
    if state.superblock.has_checksum_file and not state.is_truncated:
        _check_checksums(state)
    for node in state.pinned_files if state.is_clean else ():
        if node is not state.checksums and (node.link or not node.record.is_hidden):
            state.report(Kind.RECOVERY_NEEDED, "it has pinned pages", node.ino)


def _find_hidden_target(state: CheckState, dirent: Name) -> Node | None:
    """Returns the hidden inode that `dirent` refers to, or None if it is missing or already has a
    name."""
    node = state.nodes.get(dirent.ino)
    if node is None or not node.record.is_hidden or node.link or node is state.system:
        return None
    return node if dirent == node.name else None


def _find_system_directory(state: CheckState, hidden: list[Node]) -> Node | None:
    root = state.nodes.get(ROOT_INODE)
    stored_ino = root.record.system_ino if root else 0
    system = state.nodes.get(stored_ino)
    if not (system and system.record.is_hidden and system.names is not None):
        system = next((node for node in hidden if _can_be_system_directory(state, node)), None)
    actual_ino = system.ino if system else 0
    if root and root.names is not None and actual_ino != stored_ino:
        state.report(
            Kind.INODE_FIELD, f"its system directory is {stored_ino}, not {actual_ino}", root.ino
        )
        if not actual_ino:
            state.report(Kind.SYSTEM_LOST, f"their directory, inode {stored_ino}, is destroyed")
        root.record = root.record.with_system_ino(actual_ino)
    state.system = system
    return system


def _can_be_system_directory(state: CheckState, node: Node) -> bool:
    """Returns whether `node` has the entries of the system directory. A snapshot's copy of a
    directory may have the same names, but they do not refer to hidden inodes."""
    names = node.names or {}
    return names.keys() <= _SYSTEM_TYPES.keys() and any(
        _find_hidden_target(state, dirent) for dirent in names.values()
    )


def _read_system_directory(state: CheckState, system: Node) -> None:
    for name, dirent in (system.names or {}).items():
        node = _find_hidden_target(state, dirent)
        if node is None or stat.S_IFMT(node.record.mode) != _SYSTEM_TYPES.get(name):
            state.report(Kind.INODE_LOST, f"inode {dirent.ino}", system.ino, name=name)
            continue
        node.link = system.ino, name
        if name == CHECKSUMS_NAME:
            state.checksums = node
        else:
            _read_snapshots(state, node)


def _is_complete(directory: Node) -> bool:
    """Returns whether `directory` provably has all its names."""
    return directory.has_valid_sibling and len(directory.names or ()) == directory.record.size_bytes


def _read_snapshots(state: CheckState, directory: Node) -> None:
    state.snapshots_directory = directory
    # The lost version may have revoked the access that the surviving one grants.
    if not directory.has_valid_sibling and directory.record.mode != _PRIVATE_DIRECTORY_MODE:
        state.report(Kind.INODE_FIELD, "its mode is uncertain, and becomes 0700", directory.ino)
        directory.record = directory.record._replace(mode=_PRIVATE_DIRECTORY_MODE)
    is_complete = _is_complete(directory) and not directory.unverified_names
    snapshots = []
    for name, dirent in (directory.names or {}).items():
        node = _find_hidden_target(state, dirent)
        if node is None or node.names is None:
            is_complete = False
            state.report(Kind.SNAPSHOT_LOST, "its map is destroyed", directory.ino, name=name)
        else:
            node.link = directory.ino, name
            snapshots.append(Snapshot(name, node))
    snapshots.sort(key=lambda snapshot: snapshot.number)
    last_number = directory.record.snapshot_number
    if snapshots and snapshots[-1].number > last_number:
        state.report(
            Kind.INODE_FIELD, f"the last snapshot is not number {last_number}", directory.ino
        )
        directory.record = directory.record.with_snapshot_number(snapshots[-1].number)

    # A destroyed map may have had any number that no other map has.
    lost_number = (
        0 if is_complete else last_number if directory.has_valid_sibling else _EVERY_NUMBER
    )
    numbers = {snapshot.number for snapshot in snapshots}
    while lost_number in numbers and lost_number:
        lost_number -= 1
    lost_entries = {snapshot.name: _read_map(state, snapshot) for snapshot in snapshots}
    root, later_number, cause = state.nodes.get(ROOT_INODE), 0, None
    for snapshot in reversed(snapshots):
        root = snapshot.copies.get(ROOT_INODE, root)
        if cause is None and snapshot.number < lost_number:
            cause = "it may depend on a destroyed map"
        fault = cause or _find_map_fault(state, snapshot, later_number, root)
        if fault:
            state.report(Kind.SNAPSHOT_LOST, fault, directory.ino, name=snapshot.name)
            cause = cause or f"it depends on {snapshot}"
            continue
        later_number = snapshot.number
        state.snapshots.append(snapshot)
        for key, detail in lost_entries[snapshot.name].items():
            state.report(Kind.COPY_LOST, detail, snapshot.map.ino, name=key)
    state.snapshots.reverse()


def _read_map(state: CheckState, snapshot: Snapshot) -> dict[bytes, str]:
    """Fills in the copies of `snapshot`. Returns a description of each lost copy, by key. A lost
    copy is treated as an inode that did not exist."""
    lost = {}
    for key, dirent in (snapshot.map.names or {}).items():
        if not _KEY.fullmatch(key):
            continue
        copy = None if dirent == ABSENT else _find_hidden_target(state, dirent)
        if copy:
            copy.link = snapshot.map.ino, key
        if key.isdigit():
            if copy and stat.S_ISLNK(copy.record.mode) and not copy.target:
                copy = None
            snapshot.copies[int(key)] = copy
            if not copy and dirent != ABSENT:
                lost[key] = f"of inode {int(key)}"
        elif copy and (fault := find_dump_fault(state, key, copy)):
            lost[key] = f"of an index: {fault}"
        elif copy:
            snapshot.index_dumps.append(copy)
        elif dirent != ABSENT:
            lost[key] = "of an index"
    return lost


def _find_map_fault(
    state: CheckState, snapshot: Snapshot, later_number: int, root: Node | None
) -> str | None:
    node = snapshot.map
    if not _is_complete(node) or node.unverified_names or node.has_lost_records:
        return "its map is damaged"
    if snapshot.number in (0, later_number) or not all(map(_KEY.fullmatch, node.names or ())):
        return "its map is malformed"
    for ino, copy in snapshot.copies.items():
        live_node = state.nodes.get(ino) if copy else None
        if (
            live_node
            and live_node.record.is_hidden
            and (live_node.link or live_node is state.system)
        ):
            return f"its map has a copy of the hidden inode {ino}"
    if not snapshot.is_deleted and (root is None or root.names is None):
        return "its root is destroyed"
    return None


def _report_hidden_orphans(state: CheckState, hidden_orphans: list[Node]) -> None:
    state.hidden_orphans = [node for node in hidden_orphans if node.record.link_count]
    if state.hidden_orphans:
        state.report(
            Kind.HIDDEN_ORPHAN,
            f"{len(state.hidden_orphans)} from inode {state.hidden_orphans[0].ino}",
        )
    if state.is_clean and len(state.hidden_orphans) < len(hidden_orphans):
        state.report(Kind.RECOVERY_NEEDED, "hidden inodes are removed but not freed")


def _check_checksums(state: CheckState) -> None:
    pages = range(0, state.page_count, layout.CHECKSUMS_PER_PAGE)
    if missing := sum(state.find_checksum_offset(page) is None for page in pages):
        state.report(Kind.CHECKSUMS_LOST, f"{missing} of their {len(pages)} pages")
