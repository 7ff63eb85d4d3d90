"""Threads, bad pointers, foreign function interfaces and tools work as without the library."""

import os
import subprocess
import sys
import time

import pytest

from tests.support.launcher import run_counted

INSTALL_FILTER_BY_CTYPES = """
import ctypes, os, struct
libc = ctypes.CDLL("libc.so.6")
SYS_STATX = {"x86_64": 332, "aarch64": 291}[os.uname().machine]
program = [(0x20, 0, 0, 0), (0x15, 0, 1, SYS_STATX), (6, 0, 0, 1 << 31), (6, 0, 0, 0x7FFF0000)]
rules = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *rule) for rule in program))
fd = os.open("file", os.O_RDWR | os.O_CREAT)
assert libc.prctl(38, 1, 0, 0, 0) == 0
assert libc.prctl(22, 2, struct.pack("HP", 4, ctypes.addressof(rules))) == 0
assert os.pwrite(fd, b"data", 0) == 4
"""
LOOK_UP_SYMBOLS = """
import ctypes
libc, libm = ctypes.CDLL("libc.so.6"), ctypes.CDLL("libm.so.6", ctypes.RTLD_GLOBAL)
libc.dlsym.restype, libc.dlerror.restype = ctypes.c_void_p, ctypes.c_char_p
libc.dlsym.argtypes = ctypes.c_void_p, ctypes.c_char_p
dlsym, dlerror = libc.dlsym, libc.dlerror
for name in (b"cos", b"strlen", b"missing"):
    print(bool(dlsym(libm._handle, name)), bool(dlerror()))
"""
FAKE_CLOCK = """
#include <time.h>
int clock_gettime(clockid_t clock, struct timespec *time)
{
    *time = (struct timespec){.tv_sec = 4000000000};
    return 0;
}
"""


@pytest.mark.parametrize("name", ["asynchronous_cancellation", "first_call_with_closed_output"])
def test_scenario_is_served(compare_with_kernel, name):
    assert compare_with_kernel(name)["served"]


@pytest.mark.parametrize(
    "name",
    [
        "bad_pointers",
        "cancellation_of_a_bounced_write",
        "clone_that_shares_only_memory",
        "first_call_near_the_descriptor_limit",
    ],
)
def test_scenario_matches_the_kernel(compare_with_kernel, name):
    compare_with_kernel(name)


def test_filter_installed_through_libc_handle_does_not_kill_program(mount_directory):
    run_counted([sys.executable, "-S", "-c", INSTALL_FILTER_BY_CTYPES], mount_directory)
    assert (mount_directory / "file").read_bytes() == b"data"


def test_dlsym_keeps_its_results_and_errors(mount_directory):
    output, _ = run_counted([sys.executable, "-S", "-c", LOOK_UP_SYMBOLS], mount_directory)
    assert output.splitlines() == ["True False", "True False", "False True"]


@pytest.mark.parametrize("order", ["$0:$LD_PRELOAD", "$LD_PRELOAD:$0"])
def test_preloaded_clock_does_not_set_the_mtime(mount_directory, tmp_path, order):
    library = tmp_path / "clock.so"
    compiler = [os.environ.get("CC", "cc"), "-shared", "-fPIC", "-xc", "-", "-o", library]
    subprocess.run([*compiler, "-Wl,--no-as-needed,-lc"], input=FAKE_CLOCK, text=True, check=True)
    (mount_directory / "file").write_bytes(b"old")
    script = f"LD_PRELOAD={order} dd if=/dev/zero of=file bs=1 count=1 conv=notrunc status=none"
    assert run_counted(["sh", "-c", script, library], mount_directory)[1]["served"] == 1
    assert (mount_directory / "file").stat().st_mtime < time.time() + 60
