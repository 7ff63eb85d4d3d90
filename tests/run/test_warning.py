"""`pmfs run` reports once that a mount cannot give the fast path."""

import os
import subprocess

import pytest

from tests.support.mounts import (
    COMMAND_SECONDS,
    MODES,
    create_environment,
    create_pmfs_command,
    mount_shared_pool,
    run_pmfs,
)

COPY = "dd if=/dev/zero of=file count=1 status=none"


@pytest.fixture(scope="module")
def page_mount():
    with mount_shared_pool(*MODES["page"]) as mount:
        yield mount


def test_one_line_names_file_and_cause_on_the_original_stderr(page_mount, tmp_path, monkeypatch):
    monkeypatch.delenv("PMFS_RUN_NO_WARM_UP")  # the line must not wait for the end of a warm-up
    script = f"{COPY} 2>{tmp_path}/log; {COPY} & {COPY}; wait; {COPY}; echo output"
    for _ in range(2):
        result = run_pmfs("run", "sh", "-c", script, cwd=page_mount.path, TMPDIR=str(tmp_path))
        assert (result.returncode, result.stdout) == (0, "output\n")
        (line,) = result.stderr.splitlines()
        assert str(page_mount.path / "file") in line
        assert "--cache page" in line
        assert (tmp_path / "log").read_bytes() == b""


def test_closed_pipe_does_not_kill_the_program(page_mount, tmp_path):
    read_fd, write_fd = os.pipe()
    os.close(read_fd)
    with open(write_fd, "wb") as pipe:
        subprocess.run(
            create_pmfs_command("run", *COPY.split()),
            cwd=page_mount.path,
            env=create_environment(TMPDIR=str(tmp_path)),
            stderr=pipe,
            timeout=COMMAND_SECONDS,
            check=True,
        )


def test_mount_with_the_fast_path_gives_no_line_even_for_a_snapshot(shared_mount, tmp_path):
    (shared_mount.path / "file").write_text("text")
    assert run_pmfs("snapshot", "create", shared_mount.path, "old").returncode == 0
    script = f"{COPY}; dd if=.snapshots/old/file status=none"
    result = run_pmfs("run", "sh", "-c", script, cwd=shared_mount.path, TMPDIR=str(tmp_path))
    assert (result.stdout, result.stderr) == ("text", "")
