"""The signals that ask a daemon or its supervisor to unmount."""

import contextlib
import signal
from collections.abc import Callable
from types import FrameType

import trio

from pmfs.base.children import STOP_SIGNALS


def handle_stop_signals(handler: Callable[[int], None]) -> None:
    """Passes the number of each of STOP_SIGNALS to `handler`, including those that are pending."""

    def call_handler(number: int, frame: FrameType | None) -> None:
        handler(number)

    for number in STOP_SIGNALS:
        signal.signal(number, call_handler)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


class StopSignalReceiver:
    """Records STOP_SIGNALS for the rest of the process, so that none interrupts the opening or
    closing of the pool. The signal handler calls `on_signal` for the first one."""

    def __init__(self, on_signal: Callable[[], None]) -> None:
        self.is_signalled = False
        self._on_signal, self._event = on_signal, trio.Event()
        self._token: trio.lowlevel.TrioToken | None = None
        handle_stop_signals(self._record_signal)

    async def wait_for_signal(self) -> None:
        self._token = trio.lowlevel.current_trio_token()
        if not self.is_signalled:
            await self._event.wait()

    def _record_signal(self, number: int) -> None:
        if self.is_signalled:
            return
        self.is_signalled = True
        self._on_signal()
        if self._token:
            with contextlib.suppress(trio.RunFinishedError):
                self._token.run_sync_soon(self._event.set)
