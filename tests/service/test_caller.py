"""Tests the credentials that the daemon reads from /proc."""

import os
from pathlib import Path

from pmfs.base.caller import Caller
from tests.support.users import run_in_child


def test_carriage_return_in_process_name_does_not_change_credentials():
    def compare_credentials():
        caller = Caller(os.geteuid(), os.getegid(), os.getpid())
        capabilities = caller.read_capabilities()
        Path("/proc/self/comm").write_bytes(b"\rCapEff: 5")
        assert caller.read_capabilities() == capabilities
        Path("/proc/self/comm").write_bytes(b"\rGroups: 54321")
        assert not caller.check_group_membership(54321)

    run_in_child(compare_credentials)
