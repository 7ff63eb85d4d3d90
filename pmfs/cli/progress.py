"""Progress of a long pass over a pool, on standard error."""

import sys
import threading
import time
from types import TracebackType
from typing import NoReturn

lazy from tqdm import tqdm

_QUIET_S = 1.0  # a small pool is finished before any progress is shown
_LOG_INTERVAL_S = 5.0
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"


class ProgressLine:
    """A callback that takes a step's name, its completed units and its total units.

    On a terminal it draws a bar, which is erased at the end. Otherwise it prints a line every few
    seconds, if `in_logs` is true.
    """

    def __init__(self, *, in_logs: bool = True) -> None:
        self._in_logs = in_logs
        self._is_terminal = sys.stderr.isatty()
        self._due = time.monotonic() + _QUIET_S
        self._bar: tqdm[NoReturn] | None = None

    def __call__(self, step: str, done: int, total: int) -> None:
        if time.monotonic() < self._due:
            return
        total = max(total, done, 1)
        if self._is_terminal:
            self._draw(step, done, total)
        elif self._in_logs:
            self._due = time.monotonic() + _LOG_INTERVAL_S
            print(f"{step}: {100 * done // total}%", file=sys.stderr, flush=True)

    def __enter__(self) -> ProgressLine:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        self.erase()

    def erase(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def _draw(self, step: str, done: int, total: int) -> None:
        if self._bar is None or self._bar.total != total or done < self._bar.n:
            self.erase()
            self._bar = _create_bar(step, done, total)
        self._bar.set_description_str(step, refresh=False)
        self._bar.update(done - self._bar.n)


def _create_bar(step: str, done: int, total: int) -> tqdm[NoReturn]:
    # Commands fork, so tqdm gets neither a thread of its own nor a lock between processes.
    tqdm.monitor_interval = 0
    tqdm.set_lock(threading.RLock())
    return tqdm(
        desc=step,
        initial=done,
        total=total,
        bar_format=_BAR,
        miniters=0,
        leave=False,
        dynamic_ncols=True,
    )
