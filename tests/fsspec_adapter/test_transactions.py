"""`fs.transaction` commits all of its files, renames and removals, or none."""

import contextlib
import errno
import random
import signal
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

import pmfs.fsspec
from tests.support.backends import BACKENDS, open_filesystem
from tests.support.library import create_python_command, expect_errno, read_file


def read_tree(pool):
    """Maps each file path in `pool`, including staged files, to its contents (None for a
    symlink)."""
    tree, directories = {}, [""]
    for directory in directories:
        for path in (f"{directory}/{name}" for name in pool.listdir(directory or "/")):
            if stat.S_ISDIR(mode := pool.lstat(path).st_mode):
                directories.append(path)
            else:
                tree[path] = None if stat.S_ISLNK(mode) else read_shared_file(pool, path)
    return tree


def read_shared_file(view, path):
    with pmfs.fsspec.files.SharedFile(view, path, "rb") as file:
        return file.read()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("existing_type", "expected_errno"), [("file", errno.EEXIST), ("directory", errno.EISDIR)]
)
def test_a_failing_last_file_commits_nothing(pool_path, backend, existing_type, expected_errno):
    with open_filesystem(pool_path, backend) as fs:
        fs.pipe({"first": b"old", "removed": b"kept"})
        with expect_errno(expected_errno), fs.transaction:
            fs.pipe("first", b"new")
            fs.rm("removed")
            fs.pipe_file("last", b"new", mode="create" if existing_type == "file" else "overwrite")
            if existing_type == "file":
                fs.open("last", "wb", autocommit=True).close()
            else:
                fs._view.mkdir("last")
        expected = {"/first": b"old", "/removed": b"kept"}
        assert read_tree(fs._view) == expected | ({"/last": b""} if existing_type == "file" else {})


def rotate_directory(fs):
    fs.rm("previous", recursive=True)
    fs.mv("current", "previous")
    fs.pipe("current/part.tmp", b"3")
    fs.mv("current/part.tmp", "current/part")
    fs.symlink("current", "latest")
    with fs.open("previous/part", "ab") as file:
        file.write(b"!")
    fs.pipe("latest/index", b"i")


@pytest.mark.parametrize("backend", BACKENDS)
def test_renames_and_removals_commit_with_the_files(pool_path, backend):
    with open_filesystem(pool_path, backend) as fs:
        fs.pipe(before := {"/previous/deep/part": b"1", "/current/part": b"2"})
        with pytest.raises(KeyError), fs.transaction:
            rotate_directory(fs)
            raise KeyError
        assert read_tree(fs._view) == before
        with fs.transaction:
            rotate_directory(fs)
            assert (fs.find("/"), fs.cat("previous/part")) == (["/latest", "/previous/part"], b"2")
            assert read_tree(fs._view).items() >= before.items()
        after = {"/previous/part": b"2!", "/current/part": b"3", "/current/index": b"i"}
        assert read_tree(fs._view) == after | {"/latest": None}


def apply_random_step(fs, rng):
    """Returns whether the step succeeded."""
    first, second = ("/".join(rng.choices("ab", k=rng.randint(1, 3))) for _ in range(2))
    steps = [
        lambda: fs.pipe(first, rng.randbytes(2)),
        lambda: fs.pipe_file(first, b"x", mode="create"),
        lambda: fs.open(first, "ab").__enter__().write(b"+"),
        lambda: fs.mkdir(first),
        lambda: fs.rmdir(first),
        lambda: fs.rm(first),
        lambda: fs.rm(first, recursive=True),
        lambda: fs.mv([first], [second]),
    ]
    try:
        rng.choice(steps)()
    except OSError:  # if two errors apply to a step, either may be reported
        return False
    return True


@pytest.mark.parametrize("seed", range(12))
def test_steps_have_the_same_results_inside_a_transaction(scratch_dir, seed):
    results = []
    for is_transactional in False, True:
        with pmfs.Pool.create(scratch_dir / str(is_transactional), "2M") as pool:
            fs, rng, outcomes = pmfs.fsspec.PoolFileSystem(pool), random.Random(seed), []
            for _ in range(4):
                with fs.transaction if is_transactional else contextlib.nullcontext():
                    outcomes += [apply_random_step(fs, rng) for _ in range(15)]
            results.append((outcomes, fs.find("/", withdirs=True), read_tree(fs._view)))
    assert results[0] == results[1]


def test_a_process_killed_at_the_commit_leaves_all_or_nothing(pool_path):
    program = """
        import os, sys, pmfs.fsspec
        from pmfs.engine.engine import Engine
        fs, commit = pmfs.fsspec.PoolFileSystem(sys.argv[1]), Engine.commit
        with fs.transaction:
            fs.pipe({name: b"new" for name in "abc"})
            Engine.commit = lambda *arguments: (commit(*arguments), os.kill(os.getpid(), 9))
    """
    result = subprocess.run(create_python_command(program, pool_path), timeout=60)
    assert result.returncode == -signal.SIGKILL
    with pmfs.Pool.open(pool_path) as pool:
        assert {name: read_file(pool, name) for name in pool.listdir()} == dict.fromkeys(
            "abc", b"new"
        )


def test_a_nested_block_joins_the_outer_one(fs):
    with fs.transaction:
        fs.pipe("outer", b"1")
        with fs.transaction:
            fs.pipe("inner", b"2")
        assert fs.ls("/") == []
    assert fs.cat("*") == {"/outer": b"1", "/inner": b"2"}
    with pytest.raises(KeyError), fs.transaction:
        fs.rm("outer")
        with contextlib.suppress(KeyError), fs.transaction:
            raise KeyError
    assert fs.exists("outer")


def test_a_second_transaction_cannot_replace_an_open_one(fs):
    with fs.transaction, ThreadPoolExecutor(1) as thread:
        fs.pipe("file", b"kept")
        for begin in fs.start_transaction, fs.transaction.__enter__:
            assert isinstance(thread.submit(begin).exception(), RuntimeError)
    assert fs.cat("file") == b"kept"


def test_rmdir_removes_the_staged_files_of_a_dead_process(pool_path):
    program = "import os, sys, pmfs.fsspec; fs = pmfs.fsspec.PoolFileSystem(sys.argv[1])\n"
    program += "fs.mkdir('directory'); fs.start_transaction()\n"
    program += "fs.pipe({'directory/file': b'1', 'directory/new/file': b'2'}); os._exit(0)"
    subprocess.run(create_python_command(program, pool_path), timeout=60, check=True)
    with open_filesystem(pool_path, "alone") as fs:
        fs.rmdir("directory")
        assert fs._view.listdir() == []


def test_staged_file_as_a_path_component_fails_with_enotdir(fs):
    fs.pipe("source", b"1")
    with fs.transaction:
        with expect_errno(errno.ENOENT):
            fs.rm("file/name")
        fs.pipe("file", b"2")
        with expect_errno(errno.ENOTDIR):
            fs.mv(["source"], ["file/name"])
    assert fs.cat("*") == {"/file": b"2", "/source": b"1"}
