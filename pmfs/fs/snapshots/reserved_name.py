"""Frees the name `.snapshots` in the root, where an earlier release let users create an entry."""

import errno
import itertools
import logging
import os

from pmfs.engine.engine import Engine
from pmfs.fs.namespace.change import Change
from pmfs.fs.namespace.names import ROOT, SNAPSHOTS_NAME
from pmfs.fs.namespace.namespace import Namespace

_log = logging.getLogger(__name__)
_NEW_NAME = SNAPSHOTS_NAME + b".renamed"


def choose_new_name(engine: Engine) -> bytes | None:
    """Returns the name that `/.snapshots` would get, or None if there is no such entry."""
    if not engine.find_ino(ROOT, SNAPSHOTS_NAME):
        return None
    numbered_names = (b"%b.%d" % (_NEW_NAME, number) for number in itertools.count(2))
    candidates = itertools.chain([_NEW_NAME], numbered_names)
    return next(name for name in candidates if not engine.find_ino(ROOT, name))


def rename_conflicting_entry(namespace: Namespace) -> None:
    """Renames `/.snapshots`, if it exists. The caller must hold the namespace lock."""
    if (new_name := choose_new_name(namespace.engine)) is None:
        return
    inodes = namespace.inodes
    try:
        _rename_entry(namespace, new_name)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        # A full pool has no page for a copy of the root, so its snapshots get the new name too.
        preserve, inodes.preserve = inodes.preserve, None
        try:
            _rename_entry(namespace, new_name)
        finally:
            inodes.preserve = preserve
    _log.warning("renamed /.snapshots to /%s, since the name is reserved", os.fsdecode(new_name))


def _rename_entry(namespace: Namespace, new_name: bytes) -> None:
    """Renames `/.snapshots` to `new_name`. Unlike `names.rename`, it ignores the chattr flags."""
    with Change(namespace.inodes, may_use_reserve=True) as change:
        root = change.read(ROOT)
        inode = change.find(root, SNAPSHOTS_NAME)
        change.set_name(root, SNAPSHOTS_NAME, None, existed=True)
        change.set_name(root, new_name, inode, existed=False)
