"""Validates the directory tree of each snapshot, from the newest snapshot to the oldest.

Each step examines only the names that the entries of one map add or redirect. A directory must have
exactly one name, in its parent, which alone makes the reachable inodes a tree.
"""

from pmfs.check.format.layout import ROOT_INODE
from pmfs.check.problems import Kind, Problem
from pmfs.check.snapshot_views import SnapshotViews
from pmfs.check.state import CheckState, Node, Snapshot, SnapshotEdit

type _Link = tuple[int, bytes]  # a directory's inode number, and a name in it


def check_snapshot_trees(state: CheckState) -> None:
    if any(snapshot.copies for snapshot in state.snapshots):
        _Walk(state).run()


class _Walk:
    def __init__(self, state: CheckState) -> None:
        self.state = state
        self.views = SnapshotViews(state)
        # The inodes whose current view is not the live one.
        self.copies: dict[int, Node | None] = {}
        self.links_by_ino: dict[int, set[_Link]] = {ino: set() for ino in self.views.history}
        self.pending_links: set[_Link] = set()
        self.replaced: set[int] = set()  # the inodes replaced since the last validated snapshot
        self.faults: dict[int, set[bytes]] = {}  # the bad names of the last validated snapshot
        self.problems: dict[_Link, Problem] = {}

    def run(self) -> None:
        state = self.state
        for directory in state.nodes.values():
            if directory.names and not directory.record.is_hidden:
                for name, dirent in directory.names.items():
                    if dirent.ino in self.links_by_ino:
                        self.links_by_ino[dirent.ino].add((directory.ino, name))
        for done_count, snapshot in enumerate(reversed(state.snapshots)):
            if state.progress:
                state.progress("snapshots", done_count, len(state.snapshots))
            for ino, copy in snapshot.copies.items():
                self._replace_inode(ino, copy)
            if not snapshot.is_deleted:
                self._validate_snapshot(snapshot)

    def _get_node(self, ino: int) -> Node | None:
        return self.copies[ino] if ino in self.copies else self.state.get_live_node(ino)

    def _replace_inode(self, ino: int, copy: Node | None) -> None:
        newer_node = self._get_node(ino)
        for name, dirent in ((newer_node and newer_node.names) or {}).items():
            self.pending_links.discard((ino, name))
            if dirent.ino in self.links_by_ino:
                self.links_by_ino[dirent.ino].discard((ino, name))
        self.copies[ino] = copy
        self.replaced.add(ino)
        for name, dirent in ((copy and copy.names) or {}).items():
            self.pending_links.add((ino, name))
            if dirent.ino in self.links_by_ino:
                self.links_by_ino[dirent.ino].add((ino, name))
        self.pending_links |= self.links_by_ino[ino]

    def _validate_snapshot(self, snapshot: Snapshot) -> None:
        faults: dict[int, set[bytes]] = {}
        pending_links, self.pending_links = self.pending_links, set()
        for ino, name in pending_links:
            directory = self._get_node(ino)
            if directory and (detail := self._find_fault(ino, directory, name)):
                self.pending_links.add((ino, name))
                if path := self.views.get_path(snapshot, ino, name):
                    faults.setdefault(ino, set()).add(name)
                    self._report_name(directory, name, detail, path)
        for ino in sorted(faults.keys() | self.faults.keys()):
            names, directory = faults.get(ino, set()), self._get_node(ino)
            # A name that is removed from a later snapshot's directory must stay visible in this
            # one.
            later_names = set() if ino in self.replaced else self.faults.get(ino, set())
            if directory and names != later_names:
                self.state.snapshot_edits.append(SnapshotEdit(snapshot, ino, directory, names))
        self.faults = faults
        self.replaced.clear()

    def _find_fault(self, ino: int, directory: Node, name: bytes) -> str | None:
        dirent = (directory.names or {})[name]
        simple_files = self.state.simple_files
        if (
            simple_files
            and dirent.ino not in self.copies
            and simple_files.get_name(dirent.ino) == dirent
        ):
            return None
        node = self._get_node(dirent.ino)
        is_removed = node and not (node.link or node.record.link_count)
        if node is None or is_removed or node.name[1:] != dirent[1:]:
            return f"it has no inode {dirent.ino}"
        if dirent.is_directory and (
            dirent.ino == ROOT_INODE
            or node.parent != ino
            or self.views.get_subdirectories(directory)[dirent.ino] != name
        ):
            return f"directory {dirent.ino} has another parent or name"
        return None

    def _report_name(self, directory: Node, name: bytes, detail: str, path: str) -> None:
        if problem := self.problems.get((directory.ino, name)):
            problem.snapshot_paths = [*problem.snapshot_paths, path]
        else:
            problem = Problem(Kind.SNAPSHOT_NAME, detail, directory.ino, name, path=path)
            self.state.problems.append(problem)
            self.problems[directory.ino, name] = problem
