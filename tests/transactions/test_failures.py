"""A transaction that aborts for any reason changes nothing and frees its space."""

import contextlib
import errno
import inspect
import itertools
import mmap
import re
import signal
import subprocess
import sys
import time

import pytest

import pmfs
from pmfs.transactions import plan
from tests.support.compiled import is_engine_wrapper, wrap_engine_calls
from tests.support.fsck import assert_fsck_clean
from tests.support.library import (
    MIB,
    PAGE,
    count_free_pages,
    create_checked_pool,
    create_python_command,
    expect_errno,
    read_file,
    run_python,
    write_file,
)
from tests.support.model.snapshot import describe_tree, get_exact_status, remove_everything


@contextlib.contextmanager
def assert_unchanged(pool):
    before = describe_tree(pool, get_exact_status), pool.statvfs()
    yield
    assert (describe_tree(pool, get_exact_status), pool.statvfs()) == before


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_exception_aborts_the_transaction(pool, error):
    write_file(pool, "file", b"old")
    with assert_unchanged(pool), pytest.raises(error), pool.transaction() as tx:
        tx.write_bytes("file", bytes(MIB))
        tx.mkdir("d")
        tx.rename("file", "d/file")
        stream = tx.open("stream", "wb")
        stream.write(b"buffered")
        raise error
    assert stream.closed


@pytest.mark.parametrize("streamed", [False, True])
def test_enospc_aborts_even_if_the_block_catches_it(scratch_dir, streamed):
    with create_checked_pool(scratch_dir / "pool", "4M") as pool:
        write_file(pool, "file", b"old")
        with assert_unchanged(pool), expect_errno(errno.ENOSPC), pool.transaction() as tx:
            tx.write_bytes("file", b"new")
            with contextlib.suppress(OSError):
                data = bytes(5 * MIB)
                tx.open("big", "wb").write(data) if streamed else tx.write_bytes("big", data)


def allocate_all_pages(pool):
    with pool.open("filler", "wb") as file, expect_errno(errno.ENOSPC):
        for offset in itertools.count(0, PAGE):
            file.fallocate(offset, PAGE)


def test_enospc_during_commit_changes_nothing(scratch_dir):
    with create_checked_pool(scratch_dir / "pool", "4M") as pool:
        allocate_all_pages(pool)
        pool.truncate("filler", pool.stat("filler").st_size - 8 * PAGE)
        with assert_unchanged(pool), expect_errno(errno.ENOSPC), pool.transaction() as tx:
            tx.write_bytes("file", b"new")
            for index in range(500):
                tx.mkdir(f"{index}")
            reached_the_commit = True
        assert reached_the_commit


def test_full_pool_commits_removals_and_renames(scratch_dir):
    with create_checked_pool(scratch_dir / "pool", "4M") as pool:
        for index in range(200):
            write_file(pool, f"{index}")
        allocate_all_pages(pool)
        with pool.transaction() as tx:
            for index in range(100):
                tx.unlink(f"{index}")
                tx.rename(f"{index + 100}", f"moved {index}")
        assert set(pool.listdir()) == {"filler", *(f"moved {index}" for index in range(100))}


WRITER_PROGRAM = """
    import itertools, sys, pmfs
    with pmfs.Pool.open(sys.argv[1]) as pool:
        for number in itertools.count(1):
            with pool.transaction() as tx:
                for name in "abcde":
                    tx.write_bytes(name, b"%8d" % number * 2000)
                if number == int(sys.argv[2]):
                    print(number - 1, flush=True)
                    sys.stdin.read()
            if sys.argv[2] == "0":
                print(number, flush=True)
"""


@pytest.mark.parametrize(("pause_at", "delay_s"), [(3, 0), (0, 0.003), (0, 0.02)])
def test_sigkill_leaves_the_last_or_next_commit(pool_path, pause_at, delay_s):
    with pmfs.Pool.open(pool_path) as pool:
        free_when_empty = count_free_pages(pool)
    command = create_python_command(WRITER_PROGRAM, pool_path, pause_at)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        first = writer.stdout.readline()
        time.sleep(delay_s)
        writer.kill()
        last_committed = int((first + writer.stdout.read()).split()[-1])
    assert writer.returncode == -signal.SIGKILL
    assert_fsck_clean(pool_path)
    with pmfs.Pool.open(pool_path) as pool:
        (contents,) = {read_file(pool, name) for name in "abcde"}
        possible = [last_committed] if pause_at else [last_committed, last_committed + 1]
        assert contents in [b"%8d" % number * 2000 for number in possible]
        remove_everything(pool)
        assert count_free_pages(pool) == free_when_empty


def test_closing_the_pool_aborts_the_transaction(pool_path):
    with pmfs.Pool.open(pool_path) as pool:
        before = count_free_pages(pool)
        with pytest.raises(ValueError, match="closed"), pool.transaction() as tx:
            tx.write_bytes("file", bytes(MIB))
            tx.open("stream", "wb").write(b"buffered")
            pool.close()
    with pmfs.Pool.open(pool_path) as pool:
        assert (pool.recovery, pool.listdir(), count_free_pages(pool)) == (None, [], before)


def test_a_forked_child_neither_commits_nor_aborts(pool_path):
    program = """
        import os, sys, pmfs
        with pmfs.Pool.open(sys.argv[1]) as pool:
            try:
                with pool.transaction() as tx:
                    tx.open("file", "ab").write(b"once")
                    if os.fork():
                        os.wait()
                        print(pool.listdir())
            except ValueError:
                print("rejected")
            else:
                print(pool.open("file").read())
    """
    assert run_python(program, pool_path) == "rejected\n[]\nonce\n"


@contextlib.contextmanager
def interrupt_at_call(call_index):
    calls, previous = itertools.count(), sys.gettrace()

    def trace_call(frame, event, argument):
        code = frame.f_code
        is_traced = re.search(r"/pmfs/(fs/|transactions/(plan|draft|staging))", code.co_filename)
        is_traced = is_traced or is_engine_wrapper(code)
        if is_traced and not code.co_flags & inspect.CO_GENERATOR and next(calls) == call_index:
            raise KeyboardInterrupt

    sys.settrace(trace_call)
    try:
        yield
    finally:
        sys.settrace(previous)


def test_an_interrupt_at_any_call_leaves_all_or_nothing(scratch_dir, monkeypatch):
    wrap_engine_calls(monkeypatch)
    path = scratch_dir / "pool"
    for number in itertools.count():
        with create_checked_pool(path, "1M", force=True) as pool:
            free_when_empty = count_free_pages(pool)
            write_file(pool, "a", b"old")
            with contextlib.suppress(KeyboardInterrupt):
                with interrupt_at_call(number), pool.transaction() as tx:
                    with contextlib.suppress(KeyboardInterrupt):
                        tx.rename("a", "b")
                    tx.write_bytes("a", b"new")
                if number > 100:
                    break
            contents_by_name = {name: read_file(pool, name) for name in pool.listdir()}
            assert contents_by_name in ({"a": b"old"}, {"a": b"new", "b": b"old"}), number
            remove_everything(pool)
        with pmfs.Pool.open(path) as pool:
            assert count_free_pages(pool) == free_when_empty, number


def test_ten_thousand_files_commit_together(scratch_dir):
    with create_checked_pool(scratch_dir / "pool", "128M") as pool:
        with pool.transaction() as tx:
            for index in range(10_000):
                tx.write_bytes(f"{index}", b"%d" % index)
        assert len(pool.listdir()) == 10_000
        assert all(read_file(pool, f"{index}") == b"%d" % index for index in range(0, 10_000, 7))


@pytest.mark.parametrize("limit", [20, pytest.param(65_536, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "step", [pmfs.Transaction.mkdir, lambda tx, path: tx.write_bytes(path, b"")]
)
def test_step_limit_is_reachable_and_exceeding_it_fails_with_e2big(pool, monkeypatch, limit, step):
    assert plan.MAX_STEPS == 65_536
    monkeypatch.setattr(plan, "MAX_STEPS", limit)
    expected_error = pytest.raises(OSError, match=rf"\b{limit} ")
    with assert_unchanged(pool), expected_error as caught, pool.transaction() as tx:
        for index in range(limit + 1):
            with contextlib.suppress(OSError):
                step(tx, f"{index}")
    assert (caught.value.errno, caught.value.filename) == (errno.E2BIG, f"{limit}")
    with pool.transaction() as tx:
        for index in range(limit):
            step(tx, f"{index}")
    assert len(pool.listdir()) == limit


def test_a_failed_write_releases_the_buffer(pool, pool_path):
    # Closing `source` raises BufferError if the traceback refers to a view of it.
    with (
        expect_errno(errno.ENOSPC),
        mmap.mmap(-1, pool_path.stat().st_size) as source,
        pool.transaction() as transaction,
    ):
        transaction.write_bytes("file", source)
