"""Stores the simple files of a pool as table rows, and converts a row to a `Node` on demand."""

import stat
from collections.abc import Collection, Iterator, Mapping
from itertools import accumulate

import numpy as np

from pmfs.check.bulk.filter import FILE, RUN, Array, filter_batch
from pmfs.check.format import layout
from pmfs.check.format.layout import NAME_HEAD, VERSION_BYTES, Name
from pmfs.check.packed_names import PackedNames
from pmfs.check.passes.inodes import check_inode
from pmfs.check.passes.transactions import update_latest_timestamps
from pmfs.check.problems import Run
from pmfs.check.state import FREE, CheckState, Node

_BATCH_PAGES = 512
_BATCH_ROWS = 1 << 14
_NAME = np.dtype([("ino", "<u4"), ("generation", "<u4"), ("type_bits", "u1")])
_FILE_BITS = stat.S_IFREG >> 12


class _Nodes(dict[int, Node]):
    """A node dictionary whose look-ups convert a simple file to a node. Iteration omits the files
    that have not been converted."""

    def __init__(self, simple_files: SimpleFiles) -> None:
        self._simple_files = simple_files

    def __missing__(self, ino: int) -> Node:
        if node := self._simple_files.convert_to_node(ino):
            return node
        raise KeyError(ino)

    def get(self, ino: int) -> Node | None:  # type: ignore[override]
        return super().get(ino) or self._simple_files.convert_to_node(ino)


class SimpleFiles:
    def __init__(self, state: CheckState) -> None:
        self._state = state
        self._files, self._runs = np.empty(0, FILE), np.empty(0, RUN)
        self._reset_columns()
        self._directories: list[Node] = []
        # The index of each directory's first name, among all names.
        self._starts = np.zeros(1, np.int64)
        self._listings: dict[int, list[bytes]] = {}
        state.nodes = _Nodes(self)

    def _reset_columns(self) -> None:
        self._inos = np.ascontiguousarray(self._files["ino"])
        self._is_simple = np.ones(len(self._files), bool)
        self._first_name = np.full(len(self._files), -1)

    @property
    def count(self) -> int:
        return int(self._is_simple.sum())

    @property
    def link_count(self) -> int:
        """The sum of the link counts of all simple files."""
        return int(self._files["link_count"][self._is_simple].sum())

    def load_cells(
        self, live_timestamps: Collection[int], latest_timestamps: dict[int, int]
    ) -> Iterator[list[int] | None]:
        """Loads the simple files, and yields `FilterResult.other_offsets` for each cell page.
        Updates `latest_timestamps`."""
        pages, files, runs = list(self._state.cell_pages.items()), [self._files], [self._runs]
        for start in range(0, len(pages), _BATCH_PAGES):
            result = filter_batch(self._state, pages[start : start + _BATCH_PAGES], live_timestamps)
            files.append(result.files)
            runs.append(result.runs)
            update_latest_timestamps(latest_timestamps, result.timestamps)
            yield from result.other_offsets
        self._files, self._runs = np.concatenate(files), np.concatenate(runs)
        self._files = self._files[np.argsort(self._files["ino"], kind="stable")]
        self._reset_columns()

    def _find_row(self, ino: int) -> int | None:
        row = int(self._inos.searchsorted(ino)) if ino <= layout.MASK32 else len(self._inos)
        is_simple = row < len(self._inos) and self._inos[row] == ino and self._is_simple[row]
        return row if is_simple else None

    def get_name(self, ino: int) -> Name | None:
        """Returns the directory entry that must refer to `ino`, or None if it is not a simple
        file."""
        row = self._find_row(ino)
        return None if row is None else Name(ino, int(self._files["generation"][row]), _FILE_BITS)

    def convert_to_node(self, ino: int) -> Node | None:
        """Converts the simple file `ino` to the node that the earlier passes would have created.
        Returns None if `ino` is not a simple file."""
        if (row := self._find_row(ino)) is None:
            return None
        self._is_simple[row] = False
        state, offset = self._state, int(self._files["offset"][row])
        version = layout.unpack_version(state.read(offset, VERSION_BYTES), offset)
        node = state.nodes[ino] = Node(ino, version, version.record)
        page = node.log.head_page  # `check_inode` claims this page again
        page_state, state.page_states[page] = state.page_states[page], FREE
        check_inode(state, node)
        state.page_states[page] = page_state
        if (name_index := int(self._first_name[row])) >= 0:
            index = int(self._starts.searchsorted(name_index, "right")) - 1
            directory = self._directories[index]
            if index not in self._listings:
                self._listings[index] = list(directory.names or ())
            node.link = directory.ino, self._listings[index][name_index - self._starts[index]]
        return node

    def _convert_inodes(self, inos: Array) -> list[Node]:
        return [node for ino in np.unique(inos).tolist() if (node := self.convert_to_node(ino))]

    def convert_all(self) -> None:
        self._convert_inodes(self._inos)

    def _iter_run_batches(self) -> Iterator[Array]:
        for start in range(0, len(self._runs), _BATCH_ROWS):
            runs = self._runs[start : start + _BATCH_ROWS]
            yield runs[self._is_simple[self._inos.searchsorted(runs["ino"])]]

    def iter_runs(self, *, shares: bool) -> Iterator[Run]:
        """Yields the data pages of the files whose INODE_SHARES flag equals `shares`."""
        for runs in self._iter_run_batches():
            runs = runs[runs["shares"] == shares]
            yield from _merge_runs(runs["first_page"], runs["page_count"])

    def iter_inode_runs(self) -> Iterator[Run]:
        """Yields the inode numbers of the simple files, as runs."""
        inos = self._inos[self._is_simple]
        return _merge_runs(inos, np.ones_like(inos))

    def convert_owners(self, marks: bytearray) -> list[Node]:
        """Converts to nodes, and returns, the files that map a page whose byte in `marks` is
        not 0."""
        marked, owners = np.flatnonzero(np.frombuffer(marks, np.uint8)), []
        for runs in self._iter_run_batches():
            first = runs["first_page"].astype(np.int64)
            has_marked_page = marked.searchsorted(first) < marked.searchsorted(
                first + runs["page_count"]
            )
            owners += self._convert_inodes(runs["ino"][has_marked_page])
        return owners

    def validate_names(self, directories: list[Node]) -> Iterator[list[tuple[bytes, Name]]]:
        """Validates the names in `directories` that refer to simple files, and yields each
        directory's other names. A file with a wrong name or link count is converted to a node."""
        names = np.frombuffer(
            b"".join(_pack_dirents(node.names or {}) for node in directories), _NAME
        )
        starts = [0, *accumulate(len(node.names or ()) for node in directories)]
        is_validated = self._count_names(names) if len(self._inos) else np.zeros(len(names), bool)
        self._directories, self._starts = directories, np.array(starts)
        for directory, start, end in zip(directories, starts, starts[1:], strict=False):
            remaining = np.flatnonzero(~is_validated[start:end]).tolist()
            listing = list(directory.names or ()) if remaining else []
            yield [
                (listing[name_index], Name._make(names[start + name_index].item()))
                for name_index in remaining
            ]

    def _count_names(self, names: Array) -> Array:
        """Returns, for each of `names`, whether it refers to a file that remains simple."""
        rows = self._inos.searchsorted(names["ino"]).clip(max=len(self._inos) - 1)
        is_known_ino = self._inos[rows] == names["ino"]
        is_matching = (names["generation"] == self._files["generation"][rows]) & (
            names["type_bits"] == _FILE_BITS
        )
        counts = np.bincount(rows[is_known_ino], minlength=len(self._inos))
        self._convert_inodes(self._inos[counts != self._files["link_count"]])
        self._convert_inodes(names["ino"][is_known_ino & ~is_matching])
        is_validated: Array = is_known_ino & self._is_simple[rows]
        validated_indexes = np.flatnonzero(is_validated)
        named_rows, first = np.unique(rows[validated_indexes], return_index=True)
        self._first_name[named_rows] = validated_indexes[first]
        return is_validated


def _pack_dirents(names: Mapping[bytes, Name]) -> bytes:
    if isinstance(names, PackedNames):
        return names.heads
    return b"".join(NAME_HEAD.pack(*dirent) for dirent in names.values())


def _merge_runs(run_starts: Array, counts: Array) -> Iterator[Run]:
    """Merges each run with the next one if they are adjacent."""
    run_starts = run_starts.astype(np.int64)
    ends = run_starts + counts
    starts = run_starts[np.append(-1, ends[:-1]) != run_starts]
    counts = ends[np.append(run_starts[1:], -1) != ends] - starts
    return zip(starts.tolist(), counts.tolist(), strict=True)
