"""`pmfs commit`"""

import errno
import os

import pytest

from tests.support.mounts import assert_command_fails, mount_pool, run_pmfs


@pytest.fixture
def root(pool_path):
    with mount_pool(pool_path) as mount:
        for name in ("a", "b"):
            (mount.path / name).write_text(name)
        (mount.path / "empty").mkdir()
        yield mount.path


def read_directory(root):
    return {path.name: path.is_dir() or path.read_text() for path in root.iterdir()}


def test_mixed_steps_run_in_argument_order(root):
    steps = ["--rename", "a", "-x", "--remove=b", "--rename", "-x", root / "b", "--remove", "empty"]
    result = run_pmfs("commit", ".", *steps, cwd=root)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
    assert read_directory(root) == {"b": "a"}


def test_a_failure_names_its_step_and_changes_nothing(root):
    before = read_directory(root)
    for step, cause in [
        (["--rename", "a", "new\nline"], rf"a to new\nline: {os.strerror(errno.ENOENT)}"),
        (["--remove", "../b"], "remove ../b: "),
    ]:
        assert_command_fails(run_pmfs("commit", root, "--remove", "a", *step), cause)
        assert read_directory(root) == before


def test_invalid_arguments_are_rejected(tmp_path):
    assert_command_fails(run_pmfs("commit", tmp_path), "--remove", 2)
    assert_command_fails(run_pmfs("commit", tmp_path, "--rename", "a"), "--rename", 2)
    assert_command_fails(run_pmfs("commit", tmp_path, "--remove", "a"), f"{tmp_path} ")
    assert_command_fails(
        run_pmfs("commit", tmp_path / "gone", "--remove", "a"), f"gone: {os.strerror(errno.ENOENT)}"
    )
