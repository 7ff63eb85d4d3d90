import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support.launcher import run_counted

SCENARIOS = Path(__file__).with_name("scenarios")


@pytest.fixture(scope="session")
def scenarios(tmp_path_factory):
    """The executable that runs a scenario by name. Its directory also contains `static`, a
    statically linked executable with only the scenario `one_page`."""
    directory = tmp_path_factory.mktemp("scenarios")
    compiler = [os.environ.get("CC", "cc"), "-D_GNU_SOURCE", "-Wall", "-Werror", "-pthread"]
    subprocess.run([*compiler, "-c", *SCENARIOS.glob("*.c")], cwd=directory, check=True)
    subprocess.run([*compiler, *directory.glob("*.o"), "-o", "dynamic"], cwd=directory, check=True)
    subprocess.run([*compiler, "-static", "main.o", "-o", "static"], cwd=directory, check=True)
    return directory / "dynamic"


@pytest.fixture
def compare_with_kernel(scenarios, mount_directory):
    """A function that runs a scenario without and with `pmfs run`, and returns the route counts of
    the second run. Both runs must exit with `status`, print the same output, and leave the same
    contents in the files "a" and "b". `prefix` precedes the command of the second run."""

    def run_scenario(name, status=0, prefix=()):
        kernel_directory, client_directory = (
            Path(tempfile.mkdtemp(dir=mount_directory)) for _ in range(2)
        )
        expected = subprocess.run(
            [scenarios, name], cwd=kernel_directory, capture_output=True, text=True, timeout=30
        )
        assert (expected.returncode, expected.stderr) == (status, "")
        output, routes = run_counted([*prefix, scenarios, name], client_directory, status)
        assert output == expected.stdout
        for file_name in "ab":
            assert (client_directory / file_name).read_bytes() == (
                kernel_directory / file_name
            ).read_bytes()
        return routes

    return run_scenario
