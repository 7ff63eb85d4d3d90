"""POSIX ACLs in their extended-attribute encoding, and their relation to a file's mode."""

import errno
import struct

from pmfs.errors import create_os_error

ACCESS = b"system.posix_acl_access"
DEFAULT = b"system.posix_acl_default"

OWNER, USER, OWNING_GROUP, GROUP, MASK, OTHER = 1, 2, 4, 8, 16, 32

_HEADER = struct.pack("<I", 2)
_ENTRY = struct.Struct("<HHI")
_NO_ID = 0xFFFFFFFF

# Each entry is a tag, permission bits, and a user or group id.
Acl = list[tuple[int, int, int]]


def decode(value: bytes) -> Acl:
    """Parses the value of an ACL attribute. Raises EINVAL if it is malformed."""
    if not value:
        return []
    if len(value) % _ENTRY.size != len(_HEADER) or not value.startswith(_HEADER):
        raise create_os_error(errno.EINVAL)
    acl = list(_ENTRY.iter_unpack(value[len(_HEADER) :]))
    tags = [tag for tag, _, _ in acl]
    unique_tags = [tag for tag in tags if tag not in (USER, GROUP)]
    allowed = [[OWNER, OWNING_GROUP, MASK, OTHER]]
    if unique_tags == tags:
        allowed += [[OWNER, OWNING_GROUP, OTHER], []]
    if tags != sorted(tags) or unique_tags not in allowed or any(bits > 7 for _, bits, _ in acl):
        raise create_os_error(errno.EINVAL)
    return [
        (tag, bits, qualifier if tag in (USER, GROUP) else _NO_ID) for tag, bits, qualifier in acl
    ]


def encode(acl: Acl) -> bytes:
    return _HEADER + b"".join(_ENTRY.pack(*entry) for entry in acl)


def is_extended(acl: Acl) -> bool:
    """Returns whether `acl` has entries that mode bits cannot express."""
    return len(acl) > 3


def _get_mode_shifts(acl: Acl) -> dict[int, int]:
    return {OWNER: 6, MASK if is_extended(acl) else OWNING_GROUP: 3, OTHER: 0}


def get_mode_bits(acl: Acl) -> int:
    """Returns the permission bits of the mode that corresponds to `acl`."""
    shifts = _get_mode_shifts(acl)
    return sum(bits << shifts[tag] for tag, bits, _ in acl if tag in shifts)


def apply_mode(acl: Acl, mode: int) -> Acl:
    """Returns `acl` with the permission bits of `mode`, as after chmod(2)."""
    shifts = _get_mode_shifts(acl)
    return [
        (tag, mode >> shifts[tag] & 7 if tag in shifts else bits, qualifier)
        for tag, bits, qualifier in acl
    ]
