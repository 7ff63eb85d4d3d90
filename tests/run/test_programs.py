"""Real programs under the launcher."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.support import programs
from tests.support.launcher import run_counted


@pytest.mark.skipif(shutil.which("fio") is None, reason="fio is not installed")
@pytest.mark.parametrize("block_bytes", [4096, 5001], ids=["aligned", "unaligned"])
@pytest.mark.parametrize("job_count", [1, 2, 8])
def test_fio_verifies_every_block(mount_directory, job_count, block_bytes):
    job_bytes = 1600 // job_count * block_bytes
    with open(mount_directory / "shared", "wb") as file:
        file.truncate(job_count * job_bytes)
    options = [
        *("--name=shared", "--filename=shared", "--ioengine=psync", "--rw=randwrite"),
        *(
            f"--bs={block_bytes}",
            f"--size={job_bytes}",
            f"--offset_increment={job_bytes}",
            f"--numjobs={job_count}",
        ),
        *("--verify=crc32c", "--verify_state_save=0", "--fallocate=none", "--group_reporting"),
    ]
    output, routes = run_counted(["fio", *options, "--output-format=json"], mount_directory)
    report = json.loads(output[output.index("{") :])["jobs"][0]  # skips any warning
    assert report["error"] == 0
    assert report["write"]["total_ios"] == report["read"]["total_ios"] == 1600
    assert routes["served"] > 3000
    (mount_directory / "shared").unlink()


@pytest.mark.parametrize("workload", [programs.run_sqlite_transfers, programs.run_git_workload])
def test_workload_succeeds_and_is_served(mount_directory, workload):
    """The workload runs under one launcher, and each of its commands inherits the preload
    library."""
    name = workload.__name__
    script = f"import pathlib, tests.support.programs as p; p.{name}(pathlib.Path.cwd())"
    _, routes = run_counted([sys.executable, "-c", script], mount_directory)
    assert routes["served"] > 10


@pytest.mark.slow
def test_cxx_stream_is_served_in_a_multithreaded_program(mount_directory, tmp_path):
    """This is how torch.save writes: a buffered header and a tensor go into one writev."""
    source = """
        #include <fstream>
        #include <thread>
        int main() {
            std::thread([] {}).join();
            std::ofstream("file") << "header" << std::string(3 << 20, 'x');
        }"""
    compiler = ["c++", "-x", "c++", "-", "-pthread", "-o", tmp_path / "program"]
    subprocess.run(compiler, input=source, text=True, check=True)
    assert run_counted([tmp_path / "program"], mount_directory) == ("", {"served": 1})
    assert (mount_directory / "file").read_bytes() == b"header" + b"x" * (3 << 20)
