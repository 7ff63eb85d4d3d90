"""Closing pools and files: during concurrent calls, in garbage collection, at exit and after
fork."""

import gc
import threading
import time

import pytest

import pmfs
from pmfs.engine.engine import Engine
from tests.support.library import PAGE, count_free_pages, read_file, run_python, write_file
from tests.support.threads import run_together


def install_pre_call_hook(monkeypatch, owner, method, hook):
    original = getattr(owner, method)

    def call_with_hook(*arguments, **options):
        hook()
        return original(*arguments, **options)

    monkeypatch.setattr(owner, method, call_with_hook)


def test_closing_the_pool_closes_its_files(pool):
    binary, text = pool.open("binary", "wb+"), pool.open("text", "w")
    pool.unlink("binary")
    pool.close()
    assert pool.closed and binary.closed and text.closed
    for call in [
        lambda: binary.pread(1, 0),
        lambda: binary.pwrite(b"x", 0),
        lambda: text.write("x"),
        lambda: pool.open("text"),
        binary.read,
        binary.stat,
        pool.listdir,
        pool.statvfs,
        pool.__enter__,
    ]:
        with pytest.raises(ValueError, match="closed"):
            call()
    for resource in (binary, text, pool):
        resource.close()


@pytest.mark.parametrize("closed_object", ["file", "pool"])
def test_closing_waits_for_a_write_that_has_begun(pool, file, monkeypatch, closed_object):
    has_started, events = threading.Event(), []

    def delay_write():
        has_started.set()
        time.sleep(0.05)
        events.append("writing")

    def close_during_write():
        has_started.wait()
        (file if closed_object == "file" else pool).close()
        events.append("closed")

    install_pre_call_hook(monkeypatch, Engine, "write", delay_write)
    assert (
        run_together(lambda: file.pwrite(b"data", 0), close_during_write, close_during_write)[0]
        == 4
    )
    assert events == ["writing", "closed", "closed"]


def test_concurrent_calls_raise_only_value_error_when_the_pool_closes(pool_path):
    def create_looping_worker(call):
        def repeat_until_closed():
            with pytest.raises(ValueError, match="closed"):
                while True:
                    call()

        return repeat_until_closed

    def close_under_load(pool):
        file = pool.open("file", "wb+")
        run_together(
            create_looping_worker(lambda: file.pwrite(bytes(64 * PAGE), 1)),
            create_looping_worker(lambda: file.pread(64 * PAGE, 0)),
            create_looping_worker(lambda: (write_file(pool, "other", b"x"), pool.unlink("other"))),
            lambda: (time.sleep(0.003), pool.close()),
        )

    for _ in range(30):
        pool = pmfs.Pool.open(pool_path)
        assert pool.recovery is None
        close_under_load(pool)


def test_a_file_collected_inside_a_namespace_call_is_released_after_it(pool, monkeypatch):
    write_file(pool, "neighbour")
    free_before, events = count_free_pages(pool), []
    cycle = [pool.open("unlinked", "w")]
    cycle.append(cycle)
    cycle[0].write("x" * 10 * PAGE)
    pool.unlink("unlinked")

    def collect():
        gc.collect()
        events.append("collected")

    pool.mkfifo("fifo")
    install_pre_call_hook(monkeypatch, Engine, "release_handle", lambda: events.append("released"))
    install_pre_call_hook(monkeypatch, Engine, "lookup", collect)
    gc.disable()
    try:
        del cycle
        pool.unlink("fifo")
    finally:
        gc.enable()
    assert count_free_pages(pool) == free_before
    assert events == ["collected", "released"]


def test_garbage_collection_at_every_allocation_leaks_no_pages(pool):
    def create_cyclic_garbage(name):
        for _ in range(100):
            cycle = [pool.open(name, "wb")]
            cycle.append(cycle)
            cycle[0].write(b"x")
            pool.unlink(name)

    free_before, thresholds = count_free_pages(pool), gc.get_threshold()
    gc.set_threshold(1, 2, 10**6)
    try:
        run_together(lambda: create_cyclic_garbage("a"), lambda: create_cyclic_garbage("b"))
    finally:
        gc.set_threshold(*thresholds)
    gc.collect()
    assert count_free_pages(pool) == free_before


def test_reentrant_call_raises_instead_of_deadlocking(pool, file, monkeypatch):
    """A signal handler or a finalizer can make a reentrant call."""
    for inner in (pool.close, pool.listdir):
        with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="reentrant"):
            install_pre_call_hook(patch, Engine, "lookup", inner)
            pool.mkdir("d")
    for inner in (pool.close, file.close):
        with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="reentrant"):
            install_pre_call_hook(patch, Engine, "write", inner)
            file.write(b"lost")
    file.write(b"works")
    assert read_file(pool, "file") == b"works"


def test_unreferenced_pool_closes_with_its_last_file(pool_path):
    file = pmfs.Pool.open(pool_path).open("file", "wb")
    gc.collect()
    file.write(b"data")
    del file
    with pmfs.Pool.open(pool_path) as pool:
        assert (pool.recovery, read_file(pool, "file")) == (None, b"data")


def test_a_pool_left_open_closes_cleanly_at_exit(pool_path):
    program = """
        import contextlib, sys, threading, pmfs
        pool = pmfs.Pool.open(sys.argv[1])
        text, busy = pool.open("text", "w"), pool.open("busy", "wb")
        text.write("never flushed")

        def write_until_closed():
            with contextlib.suppress(ValueError):
                while True:
                    busy.pwrite(bytes(1 << 20), 0)

        threading.Thread(target=write_until_closed, daemon=True).start()
    """
    run_python(program, pool_path)
    with pmfs.Pool.open(pool_path) as pool:
        assert (pool.recovery, read_file(pool, "text")) == (None, b"never flushed")


def test_a_forked_child_can_neither_use_nor_close_the_pool(pool_path):
    program = """
        import os, sys, pmfs
        pool = pmfs.Pool.open(sys.argv[1])
        file = pool.open("file", "wb+")
        pool.unlink("file")
        file.write(b"before ")
        for closes_explicitly in (True, False):
            if os.fork() == 0:
                for call in (pool.listdir, file.read, lambda: file.pwrite(b"child", 0)):
                    try:
                        call()
                    except ValueError as error:
                        print("fork" in str(error))
                if closes_explicitly:
                    file.close()
                    pool.close()
                sys.exit()
            assert os.wait()[1] == 0
        try:
            pmfs.Pool.open(sys.argv[1])
        except pmfs.PoolError:
            file.write(b"after")
            print(file.pread(100, 0).decode(), flush=True)
        os._exit(0)
    """
    assert run_python(program, pool_path) == "True\n" * 6 + "before after\n"
    with pmfs.Pool.open(pool_path) as pool:
        assert pool.recovery is not None, "a child marked the pool clean"


def test_a_forked_child_does_not_keep_a_closed_pool_in_use(pool_path):
    program = """
        import os, sys, pmfs
        read_fd, write_fd = os.pipe()
        with pmfs.Pool.open(sys.argv[1]) as pool:
            if os.fork() == 0:
                os.read(read_fd, 1)
                with pmfs.Pool.open(sys.argv[1]) as child_pool:
                    child_pool.mkdir("by the child")
                sys.exit()
        os.write(write_fd, b".")
        assert os.wait()[1] == 0
        print(pmfs.Pool.open(sys.argv[1]).listdir())
    """
    assert run_python(program, pool_path) == "['by the child']\n"


def test_a_forked_child_does_not_keep_the_pool_of_a_dead_parent_in_use(pool_path):
    program = """
        import os, sys, time, pmfs
        pool, parent = pmfs.Pool.open(sys.argv[1]), os.getpid()
        pool.mkdir("by the parent")
        if os.fork():
            os._exit(0)
        while os.getppid() == parent:
            time.sleep(0.001)
        print(pmfs.Pool.open(sys.argv[1]).listdir())
    """
    assert run_python(program, pool_path) == "['by the parent']\n"


def test_pool_collected_before_its_open_snapshot_closes_cleanly(pool_path):
    source = """
        import gc, sys, pmfs
        pool = pmfs.Pool.open(sys.argv[1])
        with pool.open("file", "w") as file:
            file.write("kept")
        pool.create_snapshot("kept")
        cycle = [pool, pool.open_snapshot("kept").open("file")]
        cycle.append(cycle)
        del pool, file, cycle
        gc.collect()
        print(pmfs.Pool.open(sys.argv[1]).recovery)
    """
    assert run_python(source, pool_path) == "None\n"
