"""Memory system calls behave on direct mappings as they do on the host's file system."""

import re
from pathlib import Path

import pytest

from tests.mapping.programs import run_case
from tests.support.programs import compile_program, run_program

SOURCE = Path(__file__).with_name("calls.c")


@pytest.mark.parametrize("case", re.findall(r"CASE\((\w+)\),", SOURCE.read_text()))
def test_case_matches_host_file_system(mount_directory, tmp_path, case):
    run_program([compile_program(SOURCE), case], tmp_path)
    run_case(mount_directory, case)
    for file in tmp_path.iterdir():
        if case != "growth_by_fallocate":  # this case writes a struct stat into the file
            assert (mount_directory / file.name).read_bytes() == file.read_bytes()
        (mount_directory / file.name).unlink()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 30))
def test_random_calls_match_model(mount_directory, seed):
    run_case(mount_directory, "random_calls", seed)
