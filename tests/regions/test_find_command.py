"""Tests `pmfs find` together with setfattr, cp and find."""

import errno
import json
import os
import pty
import subprocess

import pytest
from click.testing import CliRunner

from pmfs.cli.find import command
from tests.support.mounts import (
    assert_command_fails,
    create_environment,
    create_pmfs_command,
    run_pmfs,
)
from tests.support.regions import BOX

BOX_OPTION = "--box=-1,45,1,47"


@pytest.fixture(autouse=True)
def tiles(mount_directory, monkeypatch):
    monkeypatch.chdir(mount_directory)
    os.makedirs("tiles/west")
    for path, box in (("tiles/west/near", b"-10,40,5,52"), ("tiles/far", b"10,40,25,52")):
        create_tile(path, box)


def create_tile(path, box=b"-10,40,5,52"):
    open(path, "wb").close()
    os.setxattr(path, BOX, box)


def invoke_command(*arguments):
    return CliRunner().invoke(command, arguments)


def run_find(*arguments):
    result = invoke_command(*arguments)
    assert (result.exit_code, result.stderr) == (0, "")
    return result.stdout_bytes


def run_shell(script):
    return subprocess.run(["sh", "-ec", script], capture_output=True, text=True, timeout=30)


def test_find_reflects_setfattr_cp_and_ln():
    copy_result = run_shell(f"setfattr -n {BOX} -v '0, 4.6e1, 0, 46' tiles/far; cp -a tiles copy")
    assert copy_result.returncode == 0, copy_result.stderr
    assert (
        os.strerror(errno.EINVAL) in run_shell(f"setfattr -n {BOX} -v 5,52,-10,40 copy/far").stderr
    )
    assert (
        run_shell(f"cp -r tiles plain; ln copy/far link; setfattr -x {BOX} tiles/far").stderr == ""
    )
    output = run_pmfs("find", ".", "--box", "-1,45,1,47").stdout
    assert output == "./copy/far\n./copy/west/near\n./link\n./tiles/west/near\n"


def test_paths_have_the_same_prefix_as_gnu_find(mount_directory):
    os.setxattr("tiles/west", BOX, b"0,46,0,46")
    os.symlink("tiles/west", "symlink")
    for start_path in (
        ".",
        "tiles/",
        "./tiles//",
        "tiles/west",
        "symlink/",
        "symlink/..",
        str(mount_directory),
    ):
        expected = run_shell(f"find {start_path} -name near -o -samefile tiles/west").stdout
        assert run_find(start_path, BOX_OPTION).decode() == expected != ""


def test_non_utf8_names_are_escaped_only_on_a_terminal():
    name = b"tiles/\xff \n\x1b[0m"
    create_tile(name)
    assert run_find("tiles", BOX_OPTION, "-0") == b"tiles/west/near\0" + name + b"\0"
    assert run_find("tiles", BOX_OPTION) == b"tiles/west/near\n" + name + b"\n"
    assert json.loads(run_find("tiles", BOX_OPTION, "--json")) == [
        "tiles/west/near",
        os.fsdecode(name),
    ]
    assert (run_find(".", "--box=0,0,0,0"), run_find(".", "--box=0,0,0,0", "--json")) == (
        b"",
        b"[]\n",
    )
    master_fd, slave_fd = pty.openpty()
    assert run_find_to_fd(slave_fd) == (0, b"")
    with open(master_fd, "rb", buffering=0) as terminal:
        assert terminal.read(4096).endswith(rb"./tiles/\xff \n\x1b[0m" + b"\r\n")


def run_find_to_fd(output_fd):
    arguments = create_pmfs_command("find", ".", BOX_OPTION)
    with open(output_fd, "wb"):
        result = subprocess.run(
            arguments,
            stdout=output_fd,
            stderr=subprocess.PIPE,
            env=create_environment(),
            timeout=30,
        )
    return result.returncode, result.stderr


def test_closed_pipe_prints_no_error():
    read_fd, write_fd = os.pipe()
    os.close(read_fd)
    assert run_find_to_fd(write_fd) == (1, b"")


def test_invalid_argument_prints_one_error_line(scratch_dir):
    for status, expected_value, *arguments in (
        (2, "NaN", ".", "--box=nan,0,1,1"),
        (2, "47.0", ".", "--box=-1,47,1,45"),
        (2, "2, 4, 6 or 8", ".", "--box=1,2,3"),
        (2, "2, 4, 6 or 8", ".", "--box="),
        (2, "'45N'", ".", "--box=-1,45N,1,47"),
        (2, "--box", "."),
        (2, "--json", ".", BOX_OPTION, "--json", "-0"),
        (1, f"missing: {os.strerror(errno.ENOENT)}", "missing", BOX_OPTION),
        (1, f"tiles/far: {os.strerror(errno.ENOTDIR)}", "tiles/far", BOX_OPTION),
        (1, str(scratch_dir), str(scratch_dir), BOX_OPTION),
    ):
        result = invoke_command(*arguments)
        result.returncode = result.exit_code
        assert_command_fails(result, expected_value, status)
