"""Reads the log of an inode's extended attributes."""

from pmfs.engine.engine import Engine
from pmfs.engine.inode import Inode
from pmfs.errors import create_damage_error


def read_xattrs(engine: Engine, inode: Inode) -> dict[bytes, bytes]:
    """Returns the extended attributes of `inode` by name. Raises EIO if the log is damaged."""
    xattrs = {}
    for record in engine.read_records(inode.attributes)[0] if inode.attributes[0] else ():
        if not record or not 0 < record[0] < len(record):
            raise create_damage_error()
        xattrs[record[1 : 1 + record[0]]] = record[1 + record[0] :]
    return xattrs
