"""Acting as another user."""

import ctypes
import os
import struct
import traceback

import pytest

needs_root = pytest.mark.skipif(os.getuid() != 0, reason="acting as other users needs root")
USER, GROUP, EXTRA_GROUP, OTHER_USER = 4321, 4322, 4323, 4324
# A patch for run_pmfs. A setuid program such as fusermount3 still gains CAP_SYS_ADMIN.
WITHOUT_MOUNT_CAPABILITY = """
import ctypes
header, sets = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
ctypes.CDLL(None).capget(header, sets)
sets[0] &= ~(1 << 21)
assert ctypes.CDLL(None).capset(header, sets) == 0
"""


def drop_capabilities():
    assert ctypes.CDLL(None).capset(struct.pack("Ii", 0x20080522, 0), bytes(24)) == 0


def run_as_user(function):
    def switch_user_and_call():
        os.setgroups([*range(100, 400), EXTRA_GROUP])
        os.setgid(GROUP)
        os.setuid(USER)
        function()

    run_in_child(switch_user_and_call)


def run_in_child(function):
    if (pid := os.fork()) == 0:
        try:
            function()
        except BaseException:
            os.write(2, traceback.format_exc().encode())
            os._exit(1)
        os._exit(0)
    assert os.waitpid(pid, 0)[1] == 0
