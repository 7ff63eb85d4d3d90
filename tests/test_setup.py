"""Tests scripts/setup on a machine with nothing installed. apt-get and sudo are stubs."""

import shutil
import subprocess
from pathlib import Path

import pytest

SETUP = Path(__file__).parents[1] / "scripts" / "setup"
PACKAGES = "build-essential pkg-config libfuse3-dev fuse3 fio python3-venv python3-dev"


@pytest.fixture
def run_setup(tmp_path):
    """A function that takes a uid and the shell code of each stub, and returns the lines
    printed."""
    programs = tmp_path / "bin"
    programs.mkdir()
    script = shutil.copy(SETUP, programs)
    shutil.copy(SETUP.parents[1] / ".python-version", tmp_path)
    for name in ("bash", "dirname", "env"):
        (programs / name).symlink_to(shutil.which(name))

    def run(user_id, *arguments, **stubs):
        for name, code in {"id": f"echo {user_id}", **stubs}.items():
            path = programs / name.replace("_", "-")
            path.write_text(f"#!/bin/sh\n{code}\n")
            path.chmod(0o755)
        environment = {"PATH": str(programs)}
        result = subprocess.run(
            [script, *arguments], env=environment, capture_output=True, text=True
        )
        assert result.returncode == 1
        assert not (tmp_path / ".venv").exists()
        return result.stderr.splitlines()

    return run


def test_it_lists_the_packages_before_it_installs_them(run_setup):
    announced, updated, installed, failed = run_setup(0, apt_get='echo "$*" >&2')
    assert announced == f"setup: installing with apt-get: {PACKAGES}"
    assert updated.endswith(" update")
    assert " install " in installed
    assert installed.endswith(PACKAGES)
    assert "still cannot find" in failed


def test_it_uses_sudo_when_not_root(run_setup):
    lines = run_setup(1000, apt_get="exit 0", sudo="echo sudo >&2; exit 1")
    assert lines[:2] == [f"setup: installing with sudo apt-get: {PACKAGES}", "sudo"]
    assert lines[-1] == f"setup: apt-get could not install: {PACKAGES}"


def test_without_sudo_it_gives_the_command_to_run(run_setup):
    lines = run_setup(1000, apt_get="echo ran >&2")
    assert lines == [f"setup: there is no sudo; as root, run: apt-get install {PACKAGES}"]


def test_on_another_distribution_it_names_what_is_missing(run_setup):
    assert run_setup(0) == [f"setup: install your system's equivalents of: {PACKAGES}"]


def test_aarch64_without_micromamba_fails_before_it_installs_anything(run_setup):
    (line,) = run_setup(0, "--aarch64", apt_get="echo ran >&2")
    assert "micromamba" in line
