"""Runs unmodified programs on a real mount, in each mode."""

import os
import random
import stat

import pytest

from tests.support import programs
from tests.support.library import MIB, PAGE
from tests.support.model.directory import Directory
from tests.support.model.snapshot import describe_tree, get_portable_status
from tests.support.programs import run_program

C_SOURCES = {
    "answer.c": "int answer(void) { return 42; }",
    "main.c": '#include <stdio.h>\nint answer(void);\nint main(void) { printf("%d", answer()); }',
}


def test_sqlite_in_wal_mode_is_consistent_across_processes(mount_directory):
    programs.run_sqlite_transfers(mount_directory)


def test_git_clones_repacks_and_checks(mount_directory):
    programs.run_git_workload(mount_directory)


def test_a_c_program_and_its_library_are_compiled_run_and_rebuilt(mount_directory):
    def build_library():
        run_program(["cc", "-shared", "-fPIC", "answer.c", "-o", "libanswer.so"], mount_directory)

    for name, source in C_SOURCES.items():
        (mount_directory / name).write_text(source)
    build_library()
    run_program(
        ["cc", "main.c", "-L.", "-lanswer", "-Wl,-rpath,$ORIGIN", "-o", "main"], mount_directory
    )
    assert run_program(["./main"], mount_directory) == "42"
    (mount_directory / "answer.c").write_text(C_SOURCES["answer.c"].replace("42", "43"))
    build_library()
    assert run_program(["./main"], mount_directory) == "43"


def create_tree(root):
    """Creates each file type and each kind of metadata that an archiver must preserve."""
    (root / "directory/deep").mkdir(parents=True)
    (root / "directory/plain").write_bytes(random.Random(0).randbytes(MIB + 3))
    (root / os.fsdecode(b"\xff \n" + b"n" * 252)).write_text("odd name")
    (root / "empty").touch()
    with open(root / "sparse", "wb") as file:
        for offset in (MIB, 9 * MIB):
            os.pwrite(file.fileno(), b"s" * PAGE, offset)
        file.truncate(16 * MIB)
    os.link(root / "directory/plain", root / "hard")
    (root / "soft").symlink_to("directory/plain")
    os.mkfifo(root / "fifo")
    os.setxattr(root / "hard", "user.binary", bytes(range(256)))
    os.setxattr(root / "directory", "user.note", b"text")
    run_program(["setfacl", "-m", "u:4321:r-x,g:4322:rw-", "hard", "directory"], root)
    run_program(["setfacl", "-d", "-m", "u:4321:rwx", "directory/deep"], root)
    if os.getuid() == 0:
        os.mknod(root / "device", stat.S_IFBLK | 0o600, os.makedev(60, 300))
        os.chown(root / "empty", 4321, 4322)
    (root / "empty").chmod(0o6751)
    for number, path in enumerate([root, *sorted(root.rglob("*"))]):
        time_ns = (10**9, 2**32, 1)[number % 3] * 10**9 + 123_456_789 + number
        os.utime(path, ns=(time_ns, time_ns), follow_symlinks=False)


def copy_by_tar(source, target):
    options = ["--format=posix", "--sparse", "--xattrs", "--acls", "--numeric-owner"]
    archive = target.with_suffix(".tar")
    target.mkdir()
    run_program(["tar", "-cf", archive, *options, "."], source)
    run_program(["tar", "-xpf", archive, *options, "--warning=no-timestamp"], target)


def copy_by_rsync(source, target):
    run_program(["rsync", "-aHAXS", "--numeric-ids", f"{source}/", target], source)


def copy_by_cp(source, target):
    run_program(["cp", "-a", source, target], source)


@pytest.mark.parametrize("copy", [copy_by_tar, copy_by_rsync, copy_by_cp])
def test_a_round_trip_keeps_holes_links_xattrs_acls_and_times(mount_directory, tmp_path, copy):
    def describe_directory(root):
        return describe_tree(Directory(root), get_portable_status)

    original, exported, reimported = (
        mount_directory / "original",
        tmp_path / "away",
        mount_directory / "back",
    )
    create_tree(original)
    copy(original, exported)
    copy(exported, reimported)
    assert (
        describe_directory(original)
        == describe_directory(exported)
        == describe_directory(reimported)
    )
    assert (
        reimported / "sparse"
    ).stat().st_blocks == 3 * PAGE // 512  # Two data pages and one log page.
