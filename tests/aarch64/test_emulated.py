"""The native tests and the quick crash test, compiled here and run in an emulated ARM machine.

It has a kernel of its own, since QEMU's user mode lacks robust futexes.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from tests.native.test_native import create_builder, list_cases
from tests.vm.initramfs import ARM64_KERNEL, ARM64_PYTHON, ARM64_ROOT, CHECKOUT
from tests.vm.qemu import WAIT_SECONDS, Guest

pytestmark = [pytest.mark.aarch64, pytest.mark.timeout(0)]  # each wait has its own limit

COMPILER = ["aarch64-linux-gnu-gcc", f"--sysroot={ARM64_ROOT}"]


@pytest.fixture(scope="class")
def wait_for_case(request, tmp_path_factory):
    """A function that waits for one case and returns its status and output. One boot runs all."""
    programs = tmp_path_factory.mktemp("programs")
    executable = create_builder([*COMPILER, "-O2"], programs)
    selected = [item.callspec.params for item in request.session.items if item.cls is request.cls]

    def format_command(program, arguments):
        return shlex.join([str(executable(program)), *arguments])

    def wait(program, arguments):
        name = re.escape(format_command(program, arguments))
        pattern = re.compile(rf"(?s)begin {name}\r\n(.*?)ended with (\d+)\r\n".encode())
        guest.wait_until(lambda: pattern.search(guest.console.read_bytes()))
        output, status = pattern.search(guest.console.read_bytes()).groups()
        return int(status), output.decode(errors="replace")

    job = 'run() { echo "begin $*"; s=0; timeout 600 "$@" || s=$?; echo "ended with $s"; }\n'
    job += "\n".join(f"run {format_command(**case)}" for case in selected)
    with (
        Guest(ARM64_KERNEL, tmp_path_factory.mktemp("guest"), [programs]) as guest,
        guest.run_job(job),
    ):
        yield wait


class TestNative:
    @pytest.mark.parametrize(("program", "arguments"), list(list_cases()))
    def test_case(self, wait_for_case, program, arguments):
        status, output = wait_for_case(program, arguments)
        assert status == 0, output


def build_package(directory, scratch):
    """Cross-compiles the package into `directory`, with warnings as errors."""
    shutil.copytree(CHECKOUT / "pmfs", directory / "pmfs", ignore=shutil.ignore_patterns("*.so"))
    variables = {
        "CC": shlex.join(COMPILER),
        "LDSHARED": shlex.join([*COMPILER, "-shared"]),
        "CFLAGS": shlex.join([f"-I{path}" for path in ARM64_PYTHON.glob("include/python3*")]),
        "SETUPTOOLS_EXT_SUFFIX": ".so",
        "PMFS_WERROR": "1",
    }
    command = [
        sys.executable,
        "setup.py",
        "--quiet",
        "build_ext",
        "-b",
        directory,
        "-t",
        scratch,
    ]
    subprocess.run(command, cwd=CHECKOUT, env=os.environ | variables, check=True)
    # setuptools gives a module of the stable ABI the suffix of this machine's Python.
    (module,) = directory.glob("pmfs/engine/_native.*so")
    module.rename(module.with_name("_native.so"))


def test_the_quick_crash_test(tmp_path):
    build_package(package := tmp_path / "package", tmp_path / "objects")
    python = shlex.quote(str(ARM64_PYTHON / "bin/python3"))
    job = f"cd {shlex.quote(str(package))}; {python} -m pmfs crashtest --quick --json"
    with Guest(ARM64_KERNEL, tmp_path, [package]) as guest, guest.run_job(job):
        guest.wait_for_success(2 * WAIT_SECONDS)
    console = guest.console.read_text()
    report, _ = json.JSONDecoder().raw_decode(console, console.index("\n{") + 1)
    assert report["failures"] == 0
    assert report["states"] > 1000
