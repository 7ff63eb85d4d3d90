"""The immutable and append-only flags, in the syntax of chattr(1)."""

import re

from pmfs.base.arguments import PathArgument
from pmfs.engine.inode import Inode
from pmfs.fs.namespace.flags import APPEND_ONLY, IMMUTABLE, get_restrictions
from pmfs.fs.namespace.namespace import Namespace
from pmfs.fs.namespace.paths import resolve
from pmfs.library.session import Session

_FLAGS = {"i": IMMUTABLE, "a": APPEND_ONLY}


def format_flags(inode: Inode) -> str:
    return "".join(letter for letter, flag in _FLAGS.items() if get_restrictions(inode) & flag)


def change_flags(session: Session, path: PathArgument, mode: str) -> None:
    """Applies `mode`, such as `+i` or `=a`, to the flags of the file at `path`."""

    def apply_mode(namespace: Namespace, path: bytes) -> None:
        namespace.engine.require_writable()
        inode = resolve(namespace, path)
        old_flags = get_restrictions(inode)
        session.volume.set_inode_flags(
            inode.ino,
            {"+": old_flags | mode_flags, "-": old_flags & ~mode_flags, "=": mode_flags}[mode[0]],
        )

    if not re.fullmatch("[-+][ia]+|=[ia]*", mode):
        raise ValueError(f"a mode is +, - or = and then i, a or both, not {mode!r}")
    mode_flags = sum(flag for letter, flag in _FLAGS.items() if letter in mode)
    session.run_unlocked(session.volume.collect_pins)
    session.run_on_path(path, apply_mode)
