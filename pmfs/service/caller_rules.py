"""Applies a client's permissions to its requests, and confines them to the directory it passed."""

import copy
import errno
import os

from pmfs.base.access_probes import AccessRight
from pmfs.engine.inode import Inode
from pmfs.fs.namespace.names import ROOT, Creator
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.namespace.paths import Location, Resolver, Tree
from pmfs.fs.namespace.permissions import Rules
from pmfs.fs.regions.read_view import ReadView
from pmfs.service.permissions import Permissions
from pmfs.service.server import Attachment
from pmfs.service.submounts import Submounts


class _Subtree:
    """The part of `tree` below the directory `top_ino` that the caller has permission to search."""

    def __init__(
        self, tree: Tree, top_ino: int, permissions: Permissions, submounts: Submounts
    ) -> None:
        self._tree, self._top_ino, self._permissions = tree, top_ino, permissions
        self._submounts = submounts

    def lookup(self, parent: int, name: bytes) -> Inode:
        directory = self._tree.lookup(parent, b".")
        self._permissions.require_access(directory, os.X_OK)
        if name == b".." and parent == self._top_ino:
            raise _create_escape_error()
        inode = directory if name == b"." else self._tree.lookup(parent, name)
        if inode.ino in self._submounts.covered_inos:
            raise OSError(errno.EXDEV, "The path leads into another mount")
        return inode

    def readlink(self, ino: int) -> bytes:
        return self._tree.readlink(ino)


class ConfinedResolver(Resolver):
    """Resolves paths from `top_ino`, as openat2 does with RESOLVE_BENEATH and RESOLVE_NO_XDEV."""

    def __init__(
        self, tree: Tree, top_ino: int, permissions: Permissions, submounts: Submounts
    ) -> None:
        self._subtree = _Subtree(tree, top_ino, permissions, submounts)
        self._permissions = permissions
        super().__init__(self._subtree)

    def resolve_parent(self, path: bytes, start: int = ROOT) -> Location:
        if path.startswith(b"/"):
            raise _create_escape_error()
        location = super().resolve_parent(path, start)
        # Search permission on the parent is required even if the last name is missing.
        self._subtree.lookup(location.directory, b".." if location.name == b".." else b".")
        return location

    def follow_link(self, location: Location, link: Inode) -> Location:
        self._permissions.require_following(self._subtree.lookup(location.directory, b"."), link)
        return super().follow_link(location, link)


class CallerRules(Rules):
    """The `Rules` for the client of `attachment`, whose paths start at the directory `top_ino`."""

    def __init__(
        self,
        namespace: Namespace,
        attachment: Attachment,
        umask: int,
        top_ino: int,
        submounts: Submounts,
    ) -> None:
        caller = attachment.caller
        super().__init__(namespace, Creator(caller.uid, caller.gid, umask))
        self.start, self.submounts = top_ino, submounts
        self._caller, self._sandbox = caller, attachment.sandbox
        self._permissions = Permissions(namespace, caller)

    def bind_view(self, view: ReadView) -> Rules:
        rules = copy.copy(self)
        rules._permissions = Permissions(view, self._caller)
        return rules

    def create_resolver(self, tree: Tree) -> Resolver:
        return ConfinedResolver(tree, self.start, self._permissions, self.submounts)

    def check_rights(self, rights: AccessRight) -> None:
        self._sandbox.require_rights(rights)

    def check_read(self, file: Inode) -> None:
        self._permissions.require_access(file, os.R_OK)

    def check_write(self, inode: Inode) -> None:
        self._permissions.require_access(inode, os.W_OK)

    def check_add(self, parent: Inode) -> None:
        self._permissions.require_access(parent, os.W_OK | os.X_OK)

    def check_remove(self, parent: Inode, inode: Inode) -> None:
        self._permissions.require_removal(parent, inode)
        if inode.ino in self.submounts.busy_inos:
            raise OSError(errno.EBUSY, "The path is a mount point, or has one below it")

    def check_owner(self, uid: int) -> None:
        self._permissions.require_owner(uid)

    def can_read(self, ino: int) -> bool:
        return self._check_access(ino, os.R_OK)

    def can_list(self, directory: int) -> bool:
        return self._check_access(directory, os.R_OK | os.X_OK)

    def _check_access(self, ino: int, access_mode: int) -> bool:
        if ino in self.submounts.covered_inos:
            return False
        try:
            self._permissions.require_access(self._permissions.inodes.stat(ino), access_mode)
        except PermissionError:
            return False
        return True


def _create_escape_error() -> OSError:
    return OSError(errno.EXDEV, "The path leads out of the directory that was given")
