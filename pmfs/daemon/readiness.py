"""Tells systemd that a service of `Type=notify` has started."""

import contextlib
import os
import socket
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def connect_service_manager() -> Iterator[Callable[[], None]]:
    """Yields a function that sends READY=1, and does nothing outside such a service. It connects at
    once, so that the function works after the process has dropped its privileges."""
    address = os.environ.pop("NOTIFY_SOCKET", "")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        if address.startswith(("/", "@")):
            # The variable may be stale, inherited from an ancestor that was a service.
            with contextlib.suppress(OSError):
                manager.connect("\0" + address[1:] if address[0] == "@" else address)

        def notify_ready() -> None:
            with manager, contextlib.suppress(OSError):
                manager.send(b"READY=1")

        yield notify_ready
