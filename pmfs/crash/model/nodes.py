"""The model's inodes, and the rules by which they inherit attributes."""

import stat
import struct
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from pmfs.base.boxes import Box
from pmfs.crash.model.arguments import PAGE_BYTES

ACCESS_ACL, DEFAULT_ACL = b"system.posix_acl_access", b"system.posix_acl_default"
# The mode bits of an ACL's owner, mask and other entries. Every workload's ACL has a mask.
_SHIFT_BY_TAG = {0x01: 6, 0x10: 3, 0x20: 0}


Range = tuple[bytes, int, int, Box]  # an index's name, an offset, a length and a box


def get_page_range(start: int, end: int) -> range:
    return range(start // PAGE_BYTES, -(-end // PAGE_BYTES))


def _get_acl_mode(acl: bytes) -> int:
    rights = {tag: rights for tag, rights, _ in struct.iter_unpack("<HHI", acl[4:])}
    return sum(rights[tag] << shift for tag, shift in _SHIFT_BY_TAG.items())


def apply_mode_to_acl(acl: bytes, mode: int) -> bytes:
    return acl[:4] + b"".join(
        struct.pack(
            "<HHI", tag, mode >> _SHIFT_BY_TAG[tag] & 7 if tag in _SHIFT_BY_TAG else old, entry_id
        )
        for tag, old, entry_id in struct.iter_unpack("<HHI", acl[4:])
    )


@dataclass(eq=False)
class Node:
    mode: int
    atime: int
    mtime: int
    ctime: int
    owner: tuple[int, int]
    device: int = 0
    birth: int = 0
    restrictions: int = 0
    content: bytes = b""
    pages: set[int] = field(default_factory=set)
    # The subsets of `pages` that have data and that are lost. The rest are reserved.
    written: set[int] = field(default_factory=set)
    lost: set[int] = field(default_factory=set)
    has_unlogged_loss: bool = False
    is_mapped_writable: bool = False
    xattrs: dict[bytes, bytes] = field(default_factory=dict)
    children: dict[str, Node] = field(default_factory=dict)
    ranges: list[Range] = field(default_factory=list)
    indexes: dict[bytes, int] = field(default_factory=dict)

    def copy(self, copies: dict[Node, Node]) -> Node:
        if self not in copies:
            copies[self] = replace(
                self,
                pages=set(self.pages),
                written=set(self.written),
                lost=set(self.lost),
                xattrs=dict(self.xattrs),
                children={name: child.copy(copies) for name, child in self.children.items()},
                ranges=list(self.ranges),
                indexes=dict(self.indexes),
            )
        return copies[self]

    def discard(self, pages: Iterable[int]) -> None:
        discarded = set(pages)
        self.written -= discarded
        self.lost -= discarded

    def get_unreadable_pages(self) -> list[int]:
        if self.has_unlogged_loss:
            return sorted({*get_page_range(0, len(self.content))} - self.written)
        return sorted(self.lost)


def list_nodes(root: Node) -> dict[str, Node]:
    nodes, pending = {}, [("", root)]
    while pending:
        path, node = pending.pop()
        nodes[path] = node
        pending += [(f"{path}/{name}", child) for name, child in node.children.items()]
    return nodes


def inherit_attributes(node: Node, parent: Node) -> None:
    if parent.mode & stat.S_ISGID:
        node.owner = (node.owner[0], parent.owner[1])
        node.mode |= stat.S_ISGID if stat.S_ISDIR(node.mode) else 0
    default = parent.xattrs.get(DEFAULT_ACL)
    if default and not stat.S_ISLNK(node.mode):
        node.mode &= ~0o777 | _get_acl_mode(default)
        node.xattrs[ACCESS_ACL] = apply_mode_to_acl(default, node.mode)
        if stat.S_ISDIR(node.mode):
            node.xattrs[DEFAULT_ACL] = default
