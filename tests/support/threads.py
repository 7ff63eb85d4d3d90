"""Threads whose failures reach the test."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor


def run_together(*functions):
    """Starts each of `functions` on its own thread at the same time, and returns their results."""
    barrier = threading.Barrier(len(functions))

    def start(function):
        barrier.wait()
        return function()

    with ThreadPoolExecutor(len(functions)) as executor:
        return list(executor.map(start, functions))


@contextlib.contextmanager
def repeat_in_threads(*functions):
    """Calls each of `functions` repeatedly on its own thread, until the block ends."""
    stop = threading.Event()

    def repeat(function):
        while not stop.is_set():
            function()

    with ThreadPoolExecutor(len(functions)) as executor:
        futures = [executor.submit(repeat, function) for function in functions]
        try:
            yield
        finally:
            stop.set()
        for future in futures:
            future.result()
