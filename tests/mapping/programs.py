"""Runs real programs on direct mappings in an empty directory of a mount. The tests in virtual
machines use these functions too."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support import mounts
from tests.support.direct import get_preload_environment, run_with_direct_mmap
from tests.support.programs import compile_program, run_program

SOURCE_DIRECTORY = Path(__file__).parent
_NUMPY_PROGRAM = """
import numpy
array = numpy.memmap("array", numpy.float64, "w+", shape=(1000, 300))
array[:] = numpy.arange(300)
array.flush()
row = numpy.memmap("array", numpy.float64, "r+", offset=7 * 2400, shape=300)
row *= 2
private = numpy.memmap("array", numpy.float64, "c")
private[0] = -1
assert (array[7] == 2 * array[8]).all() and private[2101] == 2 and array[0, 0] == 0
assert (numpy.fromfile("array") == array.ravel()).all()
assert not any(" rw-s " in line and line.endswith("/array\\n") for line in open("/proc/self/maps"))
"""


def run_case(directory, case, seed=0):
    run_with_direct_mmap(
        [compile_program(SOURCE_DIRECTORY / "calls.c"), case, str(seed)], directory
    )


def _create_bank_command(transfer_count):
    return [
        compile_program(SOURCE_DIRECTORY / "bank.c", "pmemobj", "pmem"),
        "bank",
        str(transfer_count),
    ]


def _run_and_kill_bank(directory, transfer_count, before_kill=lambda: None):
    """Kills `bank` after it has printed 2 * `transfer_count` lines, and calls `before_kill`
    halfway. Returns the last count of committed transfers that it printed."""
    with subprocess.Popen(
        _create_bank_command(-1),
        cwd=directory,
        env=get_preload_environment(),
        stdout=subprocess.PIPE,
        text=True,
    ) as bank:
        try:
            counts = [int(bank.stdout.readline()) for _ in range(transfer_count)]
            before_kill()
            counts += [int(bank.stdout.readline()) for _ in range(transfer_count)]
        finally:
            bank.kill()
        return [*counts, *map(int, bank.stdout)][-1]


def _verify_bank(mount, reported_count):
    assert int(run_program(_create_bank_command(0), mount.path, env=get_preload_environment())) in (
        reported_count,
        reported_count + 1,
    )
    run_program(["pmempool", "check", "bank"], mount.path, env=get_preload_environment())
    if mount.get_status()["shared_mmap"]:
        run_program(["pmempool", "check", "bank"], mount.path)


def run_libpmemobj_with_kills(pool, *options, rounds=3):
    with mounts.mount_pool(pool, *options) as mount:
        for round_index in range(rounds):
            _verify_bank(mount, _run_and_kill_bank(mount.path, 50 + 7 * round_index))
        reported_count = _run_and_kill_bank(mount.path, 50, mount.kill)
    with mounts.mount_pool(pool, *options) as mount:
        _verify_bank(mount, reported_count)
        (mount.path / "bank").unlink()


def run_lmdb(directory, flags, commits=300):
    def create_command(commits):
        return [compile_program(SOURCE_DIRECTORY / "lmdb_records.c", "lmdb"), flags, str(commits)]

    run_with_direct_mmap(create_command(1), directory)
    with ThreadPoolExecutor() as threads:
        list(threads.map(run_with_direct_mmap, [create_command(commits)] * 2, [directory] * 2))
    assert int(run_with_direct_mmap(create_command(0), directory)) == 2 * commits + 1
    (directory / "copy.mdb").rename(directory / "data.mdb")
    assert int(run_with_direct_mmap(create_command(0), directory)) == 2 * commits + 1


def run_numpy_memmap(directory):
    run_with_direct_mmap([sys.executable, "-c", _NUMPY_PROGRAM], directory)


def run_fio(directory, engine):
    """Runs fio with `engine`, and verifies its stores first through the mapping and then by `pread`
    without the preload library."""
    job = ["fio", "--name=job", "--filename=data", "--size=6m", "--rw=randwrite", "--bs=4k"]
    job += ["--verify=crc32c", "--verify_state_save=0", "--output-format=json"]
    write_command = [
        *job,
        f"--ioengine={engine}",
        "--sync=1" if engine == "libpmem" else "--fsync=64",
    ]
    for command, environment in [
        (write_command, get_preload_environment(direct_mmap=engine == "mmap")),
        ([*job, "--ioengine=psync", "--verify_only"], None),
    ]:
        (result,) = json.loads(run_program(command, directory, env=environment))["jobs"]
        assert (result["error"], result["read"]["io_kbytes"]) == (0, 6144)
