"""The list of a pool's R-trees. The attribute index has one unnamed tree per dimension count.

The list is replaced, never modified, and a tree is removed from it before its pages are freed. A
search therefore needs no lock: its result is valid if the tree is still listed afterwards, and a
drop never waits.
"""

import errno
from collections.abc import Callable
from typing import Any

from pmfs.engine.engine import Engine
from pmfs.engine.rtree import RTree
from pmfs.errors import create_damage_error, is_interruption

CLEANUP_BATCH_SIZE = 64  # the inodes that one step reads after a recovery


class Catalog:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._trees: list[RTree] = []
        self._is_current = False  # also false after an interrupted change
        self._is_damaged = False

    def read(self) -> list[RTree]:
        """Returns the trees in list order, up to any damaged anchor. The list is read on first
        use."""
        if not self._is_current:
            trees_by_page: dict[int, RTree] = {}
            page = self._engine.read_first_anchor()
            try:
                while page and page not in trees_by_page:
                    trees_by_page[page] = RTree(self._engine, page)
                    page = trees_by_page[page].next_page
            except OSError as error:
                if error.errno != errno.EIO:
                    raise
            self._is_damaged, self._trees = bool(page), list(trees_by_page.values())
            self._is_current = True
        return self._trees

    @property
    def trees(self) -> list[RTree]:
        """All trees. Raises EIO if the list is damaged."""
        trees = self.read()
        if self._is_damaged:
            raise create_damage_error()
        return trees

    @property
    def is_known_empty(self) -> bool:
        """Whether the list has been read and has no readable tree."""
        return self._is_current and not self._trees

    def find(self, name: bytes, dimensions: int | None = None) -> RTree | None:
        """Returns the tree `name`, or None. Raises EIO if a damaged anchor may hide it."""
        return self._find_in(self.read(), name, dimensions)

    def search[T](
        self, name: bytes, dimensions: int | None, search: Callable[[RTree, Any], T], query: object
    ) -> T | None:
        """Returns `search(tree, query)` for the tree `name`, or None if there is no such tree.

        It requires no lock once the list has been read.
        """
        while tree := self._find_in(self._trees, name, dimensions):
            try:
                result = search(tree, query)
            except OSError as error:
                if tree in self._trees or is_interruption(error):
                    raise
            else:
                if tree in self._trees:
                    return result
        return None

    def _find_in(self, trees: list[RTree], name: bytes, dimensions: int | None) -> RTree | None:
        for tree in trees:  # a generator would slow each insert by a tenth
            if tree.name == name and dimensions in (None, tree.dimensions):
                return tree
        if self._is_damaged:
            raise create_damage_error()
        return None

    def find_attribute_tree(self, dimensions: int) -> RTree | None:
        return self.find(b"", dimensions)

    def add(
        self, name: bytes, dimensions: int, owner_uid: int = 0, width: int | None = None
    ) -> RTree:
        """Creates an empty tree at the head of the list."""
        trees = self.trees
        first_anchor_page = trees[0].anchor_page if trees else 0
        tree = RTree.create(
            self._engine,
            name,
            dimensions,
            width=width,
            owner_uid=owner_uid,
            next_page=first_anchor_page,
        )
        self._is_current = False  # after an interruption the list must be read again
        self._engine.set_first_anchor(tree.anchor_page)
        self._trees, self._is_current = [tree, *trees], True
        return tree

    def drop(self, tree: RTree) -> None:
        """Removes `tree` from the list, and frees its pages."""
        trees, self._is_current = self.read(), False
        index = trees.index(tree)
        if index:
            trees[index - 1].set_next(tree.next_page)
        else:
            self._engine.set_first_anchor(tree.next_page)
        self._trees, self._is_current = trees[:index] + trees[index + 1 :], True
        tree.free_pages()
