"""Runs several fio jobs on one file."""

import json
import os
import shutil
import subprocess

import pytest

from tests.support.mounts import mount_pool

pytestmark = pytest.mark.skipif(shutil.which("fio") is None, reason="fio is not installed")


def run_fio(directory, job_count, block_bytes, blocks_per_job, *extra_options):
    """Runs `job_count` jobs, each of which writes every block of its own range of one file in
    random order. Returns fio's report for the group."""
    job_bytes = block_bytes * blocks_per_job
    with open(directory / "shared", "wb") as file:
        file.truncate(job_count * job_bytes)
    options = [
        *("--name=shared", f"--filename={directory}/shared", "--ioengine=psync", "--thread"),
        *(
            "--rw=randwrite",
            f"--bs={block_bytes}",
            f"--size={job_bytes}",
            f"--offset_increment={job_bytes}",
        ),
        *(
            f"--numjobs={job_count}",
            "--group_reporting",
            "--output-format=json",
            "--fallocate=none",
        ),
    ]
    result = subprocess.run(
        ["fio", *options, *extra_options], capture_output=True, text=True, timeout=60
    )
    assert result.returncode == 0, result.stderr
    # Warnings may precede the JSON output.
    return json.loads(result.stdout[result.stdout.index("{") :])["jobs"][0]


@pytest.mark.parametrize("block_bytes", [4096, 5001], ids=["aligned", "unaligned"])
@pytest.mark.parametrize("job_count", [1, 2, 8])
def test_every_block_verifies(mount_directory, job_count, block_bytes):
    blocks_per_job = 800 // job_count
    report = run_fio(
        mount_directory,
        job_count,
        block_bytes,
        blocks_per_job,
        "--verify=crc32c",
        "--verify_state_save=0",
    )
    assert report["error"] == 0
    assert report["write"]["total_ios"] == report["read"]["total_ios"] == 800
    (mount_directory / "shared").unlink()


def measure_max_parallel_writes(mount, block_bytes, max_attempts):
    for _ in range(max_attempts):
        run_fio(mount.path, 2, block_bytes, 16, "--time_based", "--runtime=300ms")
        if mount.get_status()["max_parallel_writes"] > 1:
            break
    return mount.get_status()["max_parallel_writes"]


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="parallel writes need two cores")
@pytest.mark.parametrize("block_bytes", [4096, 512 * 1024])
def test_writers_run_in_parallel(pool_path, block_bytes):
    with mount_pool(pool_path) as mount:
        if not mount.get_status()["parallel_writes"]:
            pytest.skip("this kernel serializes writes to one file")
        assert measure_max_parallel_writes(mount, block_bytes, max_attempts=50) >= 2


def test_file_lock_mode_serializes_writers(pool_path):
    with mount_pool(pool_path, "--lock", "file") as mount:
        assert measure_max_parallel_writes(mount, 512 * 1024, max_attempts=2) == 1
