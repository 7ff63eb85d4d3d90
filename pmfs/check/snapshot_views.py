"""Resolves the inodes and the paths that each snapshot shows."""

import os
from bisect import bisect_left
from collections.abc import Collection, Iterator

from pmfs.check.format.layout import ROOT_INODE
from pmfs.check.state import CheckState, Node, Snapshot


class SnapshotViews:
    def __init__(self, state: CheckState) -> None:
        self.state = state
        # Maps an inode number to the snapshots whose maps have an entry for it, oldest first.
        self.history: dict[int, list[Snapshot]] = {}
        for snapshot in state.snapshots:
            for ino in snapshot.copies:
                self.history.setdefault(ino, []).append(snapshot)
        self._subdirectories: dict[int, dict[int, bytes]] = {}

    def get_node(self, snapshot: Snapshot, ino: int) -> Node | None:
        """Returns the node that `snapshot` shows as inode `ino`, or None if it has no such
        inode."""
        snapshots = self.history.get(ino, ())
        index = bisect_left(snapshots, snapshot.number, key=lambda candidate: candidate.number)
        return (
            snapshots[index].copies[ino]
            if index < len(snapshots)
            else self.state.get_live_node(ino)
        )

    def is_live(self, snapshot: Snapshot, ino: int) -> bool:
        """Returns whether `snapshot` shows the live version of inode `ino`."""
        return ino not in self.history or self.history[ino][-1].number < snapshot.number

    def get_subdirectories(self, directory: Node) -> dict[int, bytes]:
        """Returns the first name of each subdirectory of `directory`, by inode number."""
        if directory.ino not in self._subdirectories:
            names = self._subdirectories[directory.ino] = {}
            for name, dirent in (directory.names or {}).items():
                if dirent.is_directory:
                    names.setdefault(dirent.ino, name)
        return self._subdirectories[directory.ino]

    def get_path(self, snapshot: Snapshot, ino: int, name: bytes | None = None) -> str | None:
        """Returns the path in `snapshot` of the directory `ino`, or of `name` in it. Returns None
        if the directory is unreachable."""
        names, visited = [] if name is None else [name], set()
        while ino != ROOT_INODE:
            node = self.get_node(snapshot, ino)
            parent = node and self.get_node(snapshot, node.parent)
            own_name = parent and self.get_subdirectories(parent).get(ino)
            if not node or not own_name or ino in visited:
                return None
            visited.add(ino)
            names.append(own_name)
            ino = node.parent
        return os.fsdecode(b"/".join([b"/.snapshots", snapshot.name, *reversed(names)]))

    def find_paths(self, inos: Collection[int]) -> dict[int, list[tuple[Snapshot, str]]]:
        """Returns, for each live inode or copy in `inos`, one path in each snapshot that shows
        it."""
        nodes = [node for ino in inos if (node := self.state.nodes.get(ino))]
        numbers = {node.ino: self.get_visible_ino(node) for node in nodes}
        links_by_ino: dict[int, list[tuple[Node, bytes]]] = {ino: [] for ino in numbers.values()}
        for directory in list(self.state.nodes.values()):
            if directory.names and self.get_visible_ino(directory):
                for name, dirent in directory.names.items():
                    if dirent.ino in links_by_ino:
                        links_by_ino[dirent.ino].append((directory, name))
        return {
            node.ino: list(
                self._iter_paths(node, numbers[node.ino], links_by_ino[numbers[node.ino]])
            )
            for node in nodes
        }

    def get_visible_ino(self, node: Node) -> int:
        """Returns the inode number under which snapshots show `node`, or 0 if it is in no
        snapshot's tree."""
        if not node.record.is_hidden:
            return node.ino
        maps_directory = self.state.snapshots_directory
        is_in_map = maps_directory and node.link and node.link[0] != maps_directory.ino
        return int(node.link[1]) if is_in_map and node.link and node.link[1].isdigit() else 0

    def _iter_paths(
        self, node: Node, ino: int, names: list[tuple[Node, bytes]]
    ) -> Iterator[tuple[Snapshot, str]]:
        # The names of `node`, by directory number and version.
        parents: dict[int, dict[int, bytes]] = {}
        for directory, name in names:
            if (directory.names or {})[name].generation == node.record.generation:
                parents.setdefault(self.get_visible_ino(directory), {}).setdefault(
                    directory.ino, name
                )
        for snapshot in self.state.snapshots:
            if snapshot.is_deleted or self.get_node(snapshot, ino) is not node:
                continue
            candidates = [self.get_path(snapshot, ino)] if ino == ROOT_INODE else []
            for number, versions in parents.items():
                if (parent := self.get_node(snapshot, number)) and parent.ino in versions:
                    candidates.append(self.get_path(snapshot, number, versions[parent.ino]))
            if path := next(filter(None, candidates), None):
                yield snapshot, path
