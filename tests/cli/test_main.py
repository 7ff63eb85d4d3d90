"""The command as a whole: help, usage errors and exit codes."""

import subprocess

import click
import pytest
from click.testing import CliRunner

from pmfs.cli import COMMANDS
from pmfs.cli.command import Command
from tests.support.mounts import assert_command_fails, run_pmfs

NO_HEAVY_IMPORTS = """
import sys
sys.modules.update(dict.fromkeys(["cffi", "_cffi_backend", "trio", "pyfuse3"]))
"""


@pytest.mark.parametrize(
    "arguments", [["--help"], ["--version"], *([name, "--help"] for name in COMMANDS)], ids=" ".join
)
def test_help_needs_no_heavy_import(arguments):
    result = run_pmfs(*arguments, patch=NO_HEAVY_IMPORTS)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.startswith("pmfs " if arguments == ["--version"] else "Usage: pmfs")
    assert arguments == ["--version"] or "Example" in result.stdout


def test_the_helpers_help_needs_no_heavy_import(programs):
    (programs / "patch.py").write_text(NO_HEAVY_IMPORTS)
    helpers = list(programs.glob("*.pmfs"))
    assert len(helpers) == 5
    for helper in helpers:
        assert subprocess.check_output([helper, "-h"], text=True).startswith(
            f"Usage: {helper.name}"
        )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["format"], "'format'"),
        (["snapshot"], "pmfs snapshot: Missing"),
        (["mirror"], "pmfs mirror: Missing"),
        (["mirror", "split"], "pmfs mirror --help"),
        (["mkfs", "pool"], "--size"),
        (["mkfs", "pool", "--size", "big"], "'big'"),
        (["mount", "pool", "dir", "--lock", "none"], "srl-tree"),
        (["mount", "pool", "dir", "--workers", "-1"], "--workers"),
        (["mount", "pool", "dir", "-o", "ro,fsname=x"], "'fsname=x'"),
        (["mount", "pool", "dir", "--segment-size", "5K"], "5120"),
        (["mount", "pool", ""], "DIR"),
        (["stat", "dir", "--watch", "--interval", "nan"], "--interval"),
    ],
)
def test_a_usage_error_is_one_line(arguments, cause, tmp_path):
    assert_command_fails(run_pmfs(*arguments, cwd=tmp_path), cause, status=2)
    assert list(tmp_path.iterdir()) == []


def test_a_command_chooses_its_exit_codes():
    @click.command("check", cls=Command, usage_exit_code=16, error_exit_code=8)
    def command():
        raise FileNotFoundError(2, "No such file or directory", "a\nb\udcff")

    assert CliRunner().invoke(command, ["--what"]).exit_code == 16
    result = CliRunner().invoke(command)
    assert (result.exit_code, result.output) == (
        8,
        "check: a\\nb\\xff: No such file or directory\n",
    )
