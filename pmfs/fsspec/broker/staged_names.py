"""Temporary names. Each identifies its process, so that a dead process's names can be removed."""

import functools
import os
import re
import secrets

from pmfs.base.processes import ProcessIdentity, check_process_ended, get_own_identity

PREFIX = ".pmfs-staged-"
_NAME = re.compile(re.escape(PREFIX) + r"(\d+)-(\d+)-([1-9]\d{0,8})-(\d+)-[0-9a-f]{16}")

_get_identity = functools.cache(get_own_identity)
os.register_at_fork(after_in_child=_get_identity.cache_clear)


def generate_name() -> str:
    return PREFIX + "-".join([*map(str, _get_identity()), secrets.token_hex(8)])


def is_staged(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def check_abandoned(name: str) -> bool:
    """Returns whether `name` is a staged name whose process has certainly ended."""
    match = _NAME.fullmatch(name)
    owner = match and ProcessIdentity(*map(int, match.groups()))
    return bool(owner and check_process_ended(owner, _get_identity()))
