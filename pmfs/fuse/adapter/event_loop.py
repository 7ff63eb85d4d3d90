"""Lets pyfuse3 serve consecutive relayed requests without a pass through trio's scheduler.

Between requests pyfuse3 takes a lock and waits on its descriptor, which in trio costs several times
as much as a handler. It finds both through its `trio` attribute, which `pyfuse3.asyncio` also
replaces. The replacement here forwards the last reply to the kernel from this thread, so that no
worker has to wake for it, and then polls for the next request.
"""

import contextlib
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import pyfuse3
import trio


class _NoLock:
    """One task reads requests, so there is nothing to exclude."""

    async def __aenter__(self) -> None:
        pass

    async def __aexit__(self, *exception: object) -> None:
        pass


def get_trio_fd() -> int:
    """Returns trio's epoll descriptor, which is readable while a task has an I/O event to handle.

    trio has no public accessor for it. If this version of trio stores it elsewhere, the result is
    -1, which poll(2) ignores, and the tasks wait until the polling for requests times out.
    """
    try:
        runner: Any = trio._core._run.GLOBAL_RUN_CONTEXT.runner
        return int(runner.io_manager._epoll.fileno())
    except AttributeError:
        return -1


@contextlib.contextmanager
def replace_trio(exchange: Callable[[int], bool]) -> Iterator[None]:
    """Replaces pyfuse3's `trio` within the block, which must enclose `pyfuse3.init`.

    `exchange` calls `Workers.exchange`, which forwards replies, and returns whether a request is
    ready.
    """

    async def wait_readable(fd: int) -> None:
        if not exchange(fd):
            await trio.lowlevel.wait_readable(fd)

    lowlevel = SimpleNamespace(**vars(trio.lowlevel) | {"wait_readable": wait_readable})
    vars(pyfuse3)["trio"] = SimpleNamespace(**vars(trio) | {"Lock": _NoLock, "lowlevel": lowlevel})
    try:
        yield
    finally:
        vars(pyfuse3)["trio"] = trio
