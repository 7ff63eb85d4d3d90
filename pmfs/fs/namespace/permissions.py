"""The permission checks of transactions and region queries. A failed check raises OSError."""

from pmfs.base.access_probes import AccessRight
from pmfs.engine.inode import Inode
from pmfs.fs.namespace.names import ROOT, Creator
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.namespace.paths import Resolver, Tree
from pmfs.fs.regions.read_view import ReadView


class Rules:
    """The checks of the library, whose user can open the pool's file and may do anything.

    The daemon overrides them for each of its callers.
    """

    def __init__(self, namespace: Namespace, creator: Creator) -> None:
        self.namespace = namespace
        self.creator = creator
        self.start = ROOT  # the directory at which relative paths start

    def bind_view(self, view: ReadView) -> Rules:
        """Returns rules that use the permissions in `view`, and therefore need no lock."""
        return self

    def create_resolver(self, tree: Tree) -> Resolver:
        return Resolver(tree)

    def check_rights(self, rights: AccessRight) -> None:
        """Checks that the caller's security modules allow `rights` on everything below `start`."""

    def check_read(self, file: Inode) -> None:
        pass

    def check_write(self, inode: Inode) -> None:
        """Checks `inode`, a file that is replaced or a directory that moves to another parent."""

    def check_add(self, parent: Inode) -> None:
        pass

    def check_remove(self, parent: Inode, inode: Inode) -> None:
        """Checks the removal of `inode` from `parent`, also when a rename replaces it."""

    def check_owner(self, uid: int) -> None:
        """Checks that the caller may drop an index that the user `uid` created."""

    def can_read(self, ino: int) -> bool:
        """Returns whether the caller may read inode `ino`, and therefore see its boxes."""
        return True

    def can_list(self, directory: int) -> bool:
        return True
