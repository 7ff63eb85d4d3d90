"""Finds the mounts on entries of this file system. The daemon resolves a client's paths in the
pool, and would otherwise reach the files that those mounts hide."""

import contextlib
from dataclasses import dataclass, field

from pmfs.fs.namespace.names import ROOT
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.snapshots.view import SnapshotNamespace
from pmfs.service.client_mounts import ClientMounts


@dataclass
class Submounts:
    covered_inos: set[int] = field(default_factory=set)  # hidden from the client by a mount
    # The inodes with a mount on or below them. Renaming one would make the kernel detach it.
    busy_inos: set[int] = field(default_factory=set)


def find_submounts(namespace: Namespace, top_ino: int, mounts: ClientMounts) -> Submounts:
    """Returns the submounts that affect the client of `mounts`, whose directory has the inode
    number `top_ino` in `namespace`."""
    prefix = b"/"
    if isinstance(namespace, SnapshotNamespace):
        prefix = b"/.snapshots/%b/" % namespace.engine.snapshot.name
    submounts = Submounts()
    for path, is_on_clients_mount in mounts.list_mount_points():
        if not path.startswith(prefix):
            continue
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            ino = ROOT
            for name in filter(None, path.removeprefix(prefix).split(b"/")):
                ino = namespace.lookup(ino, name).ino
                submounts.busy_inos.add(ino)
            if is_on_clients_mount and ino != top_ino:
                submounts.covered_inos.add(ino)
    return submounts
