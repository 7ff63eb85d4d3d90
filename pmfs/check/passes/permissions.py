"""Restricts the inodes whose permissions damage may have widened."""

import stat

from pmfs.check.passes.inodes import parse_attributes
from pmfs.check.problems import Kind
from pmfs.check.state import CheckState, Node

_ACL_NAME, _CAPABILITY_NAME = b"system.posix_acl_access", b"security.capability"


def check_permissions(state: CheckState) -> None:
    for node in state.nodes.values():
        if node.is_access_unverified:
            _remove_capabilities(state, node)
        if node.is_access_unverified or _may_have_lost_acl(state, node):
            _restrict_mode(state, node)


def _may_have_lost_acl(state: CheckState, node: Node) -> bool:
    return (
        node.are_attributes_damaged
        and node.record.attributes in state.record_losses
        and _ACL_NAME not in parse_attributes(node.attributes)
    )


def _remove_capabilities(state: CheckState, node: Node) -> None:
    retained = [
        record for record in node.attributes if _CAPABILITY_NAME not in parse_attributes([record])
    ]
    if len(retained) < len(node.attributes):
        node.attributes, node.are_attributes_damaged = retained, True
        state.report(Kind.ACCESS_UNVERIFIED, "its capabilities", node.ino)


def _restrict_mode(state: CheckState, node: Node) -> None:
    """Revokes the access of everyone but the owner. This also disables an ACL, because Linux
    ignores the ACL of a file without group permission bits."""
    mode = node.record.mode
    revoked = 0o077 if stat.S_ISDIR(mode) else 0o077 | stat.S_ISUID | stat.S_ISGID
    if mode & revoked and not stat.S_ISLNK(mode):
        node.record = node.record._replace(mode=mode & ~revoked)
        state.report(Kind.ACCESS_UNVERIFIED, f"mode {stat.S_IMODE(mode):04o}", node.ino)
