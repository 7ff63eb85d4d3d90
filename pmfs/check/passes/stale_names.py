"""Finds the names that a lost directory record may have removed or reassigned.

The older record of such a name becomes current again, so the name may refer to the wrong file.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial

from pmfs.check.format import layout
from pmfs.check.format.layout import NAME_HEAD, RECORD_SLOT_BYTES, ROOT_INODE
from pmfs.check.format.record_log import read_following_records
from pmfs.check.passes.inodes import parse_name
from pmfs.check.problems import Kind
from pmfs.check.snapshot_views import SnapshotViews
from pmfs.check.state import CheckState, Node

type _GetNode = Callable[[int], Node | None]  # looks up an inode in the live tree or in a snapshot


def check_stale_names(state: CheckState, directories: list[Node]) -> None:
    """Removes the names that are provably stale, and renames those that may be stale."""
    if damaged := [directory for directory in directories if directory.unverified_names]:
        _remove_excess_names(state, directories, damaged)
        if _may_have_lost_rename(state, directories):
            for directory in damaged:
                _rename_unverified_names(
                    state,
                    directory,
                    _find_names_changed_since_loss(state, state.get_live_node, directory),
                )
    for directory in directories:
        if not directory.has_valid_sibling:
            _rename_unverified_names(
                state, directory, _find_names_of_lost_version(state, directory)
            )
    for snapshot in state.snapshots:
        for copy in snapshot.copies.values():
            # If the directory's size accounts for every lost slot, the lost records only added
            # names.
            if copy and copy.unverified_names:
                added_count = copy.record.size_bytes - len(copy.names or ())
                if _get_lost_slot_count(state, copy) != added_count:
                    get_node = partial(SnapshotViews(state).get_node, snapshot)
                    _rename_unverified_names(
                        state, copy, _find_names_changed_since_loss(state, get_node, copy)
                    )


def _get_lost_slot_count(state: CheckState, directory: Node) -> int:
    loss = state.record_losses.get(directory.log)
    return loss.slot_count if loss else 0


def _get_ctime_ns(node: Node) -> int:
    return node.record.ctime_s * 10**9 + node.record.ctime_ns


def _get_link_count(node: Node) -> int:
    return node.record.link_count if node.names is None else min(node.record.link_count, 1)


def _remove_excess_names(state: CheckState, directories: list[Node], damaged: list[Node]) -> None:
    """Removes the unverified names of each file that has more names than links. Such a file has
    regained an old name, which may since have been given to another file."""
    unverified_inos = {dirent.ino for node in damaged for dirent in (node.names or {}).values()}
    counts = Counter(
        dirent[:2]
        for node in directories
        for _, dirent in (node.names or {}).items()
        if dirent.ino in unverified_inos
    )
    for directory in damaged:
        directory.names = names = dict(directory.names or {})
        for name in directory.unverified_names:
            ino, generation, _ = names[name]
            node = state.nodes.get(ino)
            if (
                node
                and node.record.generation == generation
                and counts[ino, generation] > (node.record.link_count if node.names is None else 1)
            ):
                del names[name]


def _may_have_lost_rename(state: CheckState, directories: list[Node]) -> bool:
    """Returns whether the lost slots can include a rename, which has two records. Each link without
    a name accounts for one lost slot."""
    if state.destroyed_inos or state.is_table_damaged:
        return True
    lost_slot_count = sum(_get_lost_slot_count(state, directory) for directory in directories)
    if lost_slot_count < 2:
        return False
    link_count = state.simple_files.link_count if state.simple_files else 0
    for node in state.nodes.values():
        if node.ino != ROOT_INODE and not node.record.is_hidden:
            link_count += _get_link_count(node)
    name_count = sum(
        state.get_live_name(dirent.ino) == dirent
        for directory in directories
        for _, dirent in (directory.names or {}).items()
    )
    return lost_slot_count > link_count - name_count


def _filter_changed_since(
    get_node: _GetNode, directory: Node, names: Iterable[bytes], time_ns: int
) -> list[bytes]:
    """Returns the `names` of the files that may have been renamed since `time_ns`."""
    return [
        name
        for name in names
        if (dirent := (directory.names or {}).get(name))
        and (node := get_node(dirent.ino))
        and node.name[1:] == dirent[1:]
        and _get_ctime_ns(node) >= time_ns
    ]


def _find_names_changed_since_loss(
    state: CheckState, get_node: _GetNode, directory: Node
) -> list[bytes]:
    """Returns the unverified names in `directory` whose files changed after the lost record may
    have been written. That was after the birth of each file that an earlier record names."""
    loss, time_ns = state.record_losses.get(directory.log), 0
    for _, dirent in filter(None, map(parse_name, loss.earlier_records if loss else ())):
        if (
            dirent.ino != ROOT_INODE
            and (node := get_node(dirent.ino))
            and node.name[1:] == dirent[1:]
        ):
            birth_ns = node.record.birth_ns
            time_ns = max(time_ns, birth_ns)
    return _filter_changed_since(get_node, directory, directory.unverified_names, time_ns)


def _find_names_of_lost_version(state: CheckState, directory: Node) -> list[bytes]:
    """Returns the names that the lost version of `directory` may have changed. That version either
    appended its records to the log or freed the log."""
    names = directory.names or ()
    if state.is_listed_free(directory.log.head_page):
        return _filter_changed_since(
            state.get_live_node, directory, names, _get_ctime_ns(directory)
        )
    parts = read_following_records(state, directory.log, directory.log_pages)
    prefixes = {part[NAME_HEAD.size :] for part in parts}
    changed = (name for name in names if name[: RECORD_SLOT_BYTES - NAME_HEAD.size] in prefixes)
    return _filter_changed_since(state.get_live_node, directory, changed, 0)


def _rename_unverified_names(state: CheckState, directory: Node, unverified: list[bytes]) -> None:
    if not unverified:
        return
    directory.names = names = dict(directory.names or {})
    directory.is_log_damaged = True
    for name in sorted(unverified):
        suffix = b"#%d" % names[name].ino
        while (new_name := name[: layout.NAME_MAX_BYTES - len(suffix)] + suffix) in names:
            suffix += b"#"
        names[new_name] = names.pop(name)
        state.report(Kind.NAME_UNVERIFIED, f"inode {names[new_name].ino}", directory.ino, name=name)
