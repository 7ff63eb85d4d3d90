"""Writes a shared file on an emulated pool, kills the file system, and checks what is left."""

import argparse
import contextlib
import json
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pmfs
from pmfs.bench import fio
from pmfs.bench.fixtures import RUN
from pmfs.mounts import fusermount

JOB_FILE = Path(__file__).resolve().with_name("shared-file.fio")
TMPFS = "/dev/shm"
POOL_SIZE = "48M"  # fits the 64 MiB that containers give /dev/shm
RATE_DURING_KILL = 5000  # of each job's writes a second, so that the kill is certain to meet them
STEP_SECONDS = 120
SPEED_FILE_BYTES = 12 << 20
SPEED_SECONDS = 0.5

# The job file's workload.
FILE_NAME = "shared-file"
WRITERS = 2
BLOCK_BYTES = 4096
BLOCKS_PER_WRITER = 4096
BLOCK_COUNT = WRITERS * BLOCKS_PER_WRITER


class DemoError(Exception):
    pass


def print_step(step: str, result: str) -> None:
    print(f"{step:<8} {result}", flush=True)


def run_command(*command: str | Path, cwd: Path | None = None) -> str:
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=cwd, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            output, errors = process.communicate(timeout=STEP_SECONDS)
        except BaseException:
            process.terminate()  # SIGKILL would leave fio's jobs running, and the mount busy
            process.communicate()
            raise
    if process.returncode != 0:
        raise DemoError((errors or output).strip() or f"{command[0]} failed")
    return output.strip()


def run_pmfs(*arguments: str | Path) -> str:
    return run_command(sys.executable, "-m", "pmfs", *arguments)


def run_fio(directory: Path, *options: str) -> Any:
    output = run_command("fio", "--output-format=json", *options, JOB_FILE, cwd=directory)
    return json.loads(output[output.index("{") :])["jobs"][0]  # notes may come first


def probe_fuse(directory: Path) -> str | None:
    """Returns why FUSE is unusable, or None. A container may have the device but no right to
    mount."""
    try:
        fusermount.require_fuse()
        connection = fusermount.mount("trial", str(directory), [])
    except OSError as error:
        return str(error)
    os.close(connection)
    fusermount.unmount(str(directory), lazy=True)
    return None


@contextlib.contextmanager
def mount_pool(pool: Path, directory: Path) -> Iterator[None]:
    try:
        step = "mount"
        for line in run_pmfs("mount", pool, directory).splitlines():
            print_step(step, line)
            step = ""
        yield
    except BaseException:
        with contextlib.suppress(DemoError):  # the first failure is the one to show
            run_pmfs("umount", directory)
        raise
    run_pmfs("umount", directory)


def read_status(directory: Path) -> Any:
    return json.loads(run_pmfs("stat", directory, "--json"))


def run_fio_through_kill(directory: Path) -> None:
    old_status = read_status(directory)
    with ThreadPoolExecutor(1) as executor:
        running_job = executor.submit(run_fio, directory, f"--rate_iops=,{RATE_DURING_KILL}")
        while not running_job.done() and read_status(directory)["writes"] == old_status["writes"]:
            time.sleep(0.01)
        os.kill(old_status["pid"], signal.SIGKILL)
        print_step(
            "crash", f"killed the daemon, process {old_status['pid']}, while fio was writing"
        )
        job = running_job.result()
    new_pid = read_status(directory)["pid"]
    longest_ms = job["write"]["clat_ns"]["max"] / 1e6
    print_step(
        "restart",
        f"process {new_pid} took over; fio made {job['write']['total_ios']:,} "
        f"writes with no error, and the longest took {longest_ms:.0f} ms",
    )


def compare_speeds(directory: Path, tmpfs: Path) -> None:
    variants = {
        "through the mount": (directory, ()),
        "under pmfs run": (directory, RUN),
        "on tmpfs, which is neither atomic nor durable": (tmpfs, ()),
    }
    print_step(
        "speed", f"fio, {WRITERS} jobs writing 4 KiB at random to one file, one short run each"
    )
    for name, (variant_directory, prefix) in variants.items():
        path = fio.create_test_file(variant_directory, SPEED_FILE_BYTES)
        rate = fio.measure_iops(path, jobs=WRITERS, seconds=SPEED_SECONDS, prefix=prefix)
        path.unlink()
        print_step("", f"{rate:>11,.0f} a second {name}")


def run_on_mount(pool: Path, directory: Path) -> None:
    with mount_pool(pool, directory):
        with open(directory / FILE_NAME, "wb") as file:
            file.truncate(BLOCK_COUNT * BLOCK_BYTES)  # fio replaces a shorter file
        job = run_fio(directory)
        status = read_status(directory)
        print_step(
            "fio",
            f"{job['write']['total_ios']:,} verified 4 KiB writes to one file, "
            f"{job['write']['iops']:,.0f} a second, up to {status['max_parallel_writes']} at once",
        )
        run_fio_through_kill(directory)
        run_fio(directory, "--verify_only")
        print_step("verify", "every block passes its CRC32C")
        (directory / FILE_NAME).unlink()
        compare_speeds(directory, pool.parent)


def generate_block(number: int) -> bytes:
    return random.Random(number).randbytes(BLOCK_BYTES)


def write_and_die(path: Path) -> None:
    with pmfs.Pool.open(path) as pool, pool.open(FILE_NAME, "wb", buffering=0) as file:

        def write_blocks(writer: int) -> None:
            blocks = range(writer * BLOCKS_PER_WRITER, (writer + 1) * BLOCKS_PER_WRITER)
            for number in random.sample(blocks, len(blocks)):
                file.pwrite(generate_block(number), number * BLOCK_BYTES)

        with ThreadPoolExecutor(WRITERS) as threads:
            list(threads.map(write_blocks, range(WRITERS)))
        os.kill(os.getpid(), signal.SIGKILL)


def run_in_library(path: Path) -> None:
    writer = multiprocessing.Process(target=write_and_die, args=(path,), daemon=True)
    writer.start()
    writer.join(STEP_SECONDS)
    if writer.exitcode != -signal.SIGKILL:
        raise DemoError("the writing process did not finish its writes")
    print_step("write", f"{BLOCK_COUNT:,} 4 KiB writes to one file from {WRITERS} threads")
    print_step("crash", "killed the process with SIGKILL while it had the pool open")
    with pmfs.Pool.open(path) as pool, pool.open(FILE_NAME, "rb", buffering=0) as file:
        print_step("reopen", str(pool.recovery))
        for number in range(BLOCK_COUNT):
            if file.pread(BLOCK_BYTES, number * BLOCK_BYTES) != generate_block(number):
                raise DemoError(f"block {number} is not what was written")
    print_step("verify", "every block is what was written")


def run_demo(workspace: Path) -> None:
    pool, directory = workspace / "pool", workspace / "mount"
    directory.mkdir()
    run_pmfs("mkfs", pool, "--size", POOL_SIZE)
    print_step("mkfs", f"a {POOL_SIZE} pool of emulated persistent memory, in {TMPFS}")
    if reason := probe_fuse(directory):
        print_step("no FUSE", reason)
        print_step("", "The workload runs through the library instead.")
        run_in_library(pool)
    else:
        run_on_mount(pool, directory)
    run_pmfs("fsck", pool)
    print_step("fsck", "fsck finds no damage")


def main() -> None:
    argparse.ArgumentParser(prog="scripts/demo", description=__doc__).parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory(prefix="pmfs-demo-", dir=TMPFS) as workspace:
            run_demo(Path(workspace))
    except (DemoError, OSError, subprocess.TimeoutExpired) as error:
        sys.exit(f"demo: {error}")
    except KeyboardInterrupt:
        sys.exit("demo: interrupted")
    print_step("result", "no write was lost in the crash; the pool has been removed")


if __name__ == "__main__":
    main()
