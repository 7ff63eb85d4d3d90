"""A KeyboardInterrupt at any point of a call leaves the pool usable and fsck-clean."""

import contextlib
import inspect
import itertools
import sys

import pmfs
from tests.support.compiled import is_engine_wrapper, wrap_engine_calls
from tests.support.library import count_free_pages, create_checked_pool, write_file
from tests.support.model.snapshot import remove_everything


@contextlib.contextmanager
def interrupt_at_call(call_index):
    """Raises KeyboardInterrupt on entry to call `call_index` in pmfs. Python checks for signals
    on function entry, so a real SIGINT can be raised there."""
    calls = itertools.count()

    def trace_call(frame, event, argument):
        # Closing a generator would swallow the interrupt.
        is_generator = frame.f_code.co_flags & inspect.CO_GENERATOR
        if (
            (
                frame.f_code.co_filename.startswith(pmfs.__path__[0])
                or is_engine_wrapper(frame.f_code)
            )
            and not is_generator
            and next(calls) == call_index
        ):
            raise KeyboardInterrupt

    previous = sys.gettrace()
    sys.settrace(trace_call)
    try:
        yield
    finally:
        sys.settrace(previous)


def run_workload(pool):
    pool.mkdir("d")
    with pool.open("d/file", "wb") as file:
        file.write(b"data")
        pool.setxattr("d/file", "user.a", b"1")
        pool.rename("d/file", "moved")
        pool.truncate("moved", 1)
        pool.unlink("moved")
    pool.rmdir("d")


def test_interrupt_at_any_call_leaves_the_pool_fsck_clean(scratch_dir, monkeypatch):
    wrap_engine_calls(monkeypatch)
    path = scratch_dir / "pool"
    for call_index in itertools.count():
        with create_checked_pool(path, "1M", force=True) as pool:
            free_when_empty = count_free_pages(pool)
            with contextlib.suppress(KeyboardInterrupt):
                with interrupt_at_call(call_index):
                    run_workload(pool)
                break
            write_file(pool, "later", b"works")
            remove_everything(pool)
        with pmfs.Pool.open(path) as pool:
            assert count_free_pages(pool) == free_when_empty, f"interrupted at call {call_index}"
    assert call_index > 100
