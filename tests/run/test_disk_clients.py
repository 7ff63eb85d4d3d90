"""Each client of a pool on a disk needs its own open file, to receive write-back errors."""

import sys
import tempfile
from pathlib import Path

import pmfs
from tests.support.launcher import run_counted
from tests.support.mounts import mount_pool

PROGRAM = """
import os, sys
def list_pool_mappings():
    return {line.split()[0] for line in open("/proc/self/maps") if sys.argv[1] in line}
fd = os.open("f", os.O_RDWR)
os.pwrite(fd, b"parent", 0)
inherited = list_pool_mappings()
if not os.fork():
    os.pwrite(fd, b"child", 8)
    print(len(inherited), len(list_pool_mappings() - inherited), flush=True)
    os._exit(0)
os.wait()
"""


def test_each_process_maps_the_pool_through_an_open_file_of_its_own():
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir="/var/tmp") as directory:
        path = Path(directory, "pool")
        pmfs.Pool.create(path, "16M").close()
        with mount_pool(path) as mount:
            (mount.path / "f").write_bytes(b"." * 16)
            output, routes = run_counted([sys.executable, "-S", "-c", PROGRAM, path], mount.path)
            assert (output, routes) == ("2 1\n", {"served": 2})
            assert (mount.path / "f").read_bytes() == b"parent..child..."
