"""The fio job files in scripts/."""

import subprocess
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.mark.parametrize("name", ["appends", "private-files", "random-shared", "shared-file"])
def test_fio_accepts_the_job_file(name, tmp_path):
    command = ["fio", "--parse-only", "--warnings-fatal", SCRIPTS / f"{name}.fio"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=30)
    assert (result.returncode, result.stderr) == (0, "")
