"""The SOCK_SEQPACKET socket between the daemon and a helper, which is the helper's standard input.

A request is a `TAG` and a payload, with at most one descriptor. Its `REPLY` is the tag and an
integer result, which is a negative errno after a failure. Replies can come in any order.
"""

import contextlib
import errno
import marshal
import os
import queue
import socket
import struct
import threading
from collections.abc import Callable, Iterable

MAX_REQUEST_BYTES = 128 * 1024
TAG = struct.Struct("=Q")
# native/fuse/cache/notifier.c reads replies in this format too.
REPLY = struct.Struct("=Qq")


def send_reply(channel: socket.socket, tag: int, result: int) -> None:
    """Does nothing if the daemon has exited."""
    with contextlib.suppress(ConnectionError):
        channel.send(REPLY.pack(tag, result))


class SerialExecutor:
    """Runs functions in order on the one thread that calls `run_forever`.

    A FUSE request carries its caller's thread id, by which the daemon recognises a helper."""

    def __init__(self) -> None:
        self._functions: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()

    def submit(self, function: Callable[[], None]) -> None:
        self._functions.put(function)

    def run_forever(self) -> None:
        while True:
            self._functions.get()()


def serve_requests(
    main_thread: SerialExecutor,
    *,
    serial: Iterable[Callable[..., int]] = (),
    concurrent: Iterable[Callable[..., int]] = (),
) -> None:
    """Runs `main_thread` on the calling thread, and exits the process when the channel closes.

    A request's payload is a marshalled function name and arguments. Its descriptor, if any, becomes
    the first argument. The `serial` functions run on `main_thread`, and each call of a `concurrent`
    one gets its own thread."""
    channel = socket.socket(fileno=0)
    serial_by_name = {function.__name__: function for function in serial}
    functions = serial_by_name | {function.__name__: function for function in concurrent}

    def dispatch_request(request: bytes, fds: list[int]) -> None:
        name, arguments = marshal.loads(request[TAG.size :])

        def execute_request() -> None:
            try:
                result = functions[name](*fds, *arguments)
            except OSError as error:
                result = -(error.errno or errno.EIO)
            for fd in fds:  # before the reply, after which the file system may be unmounted
                os.close(fd)
            send_reply(channel, TAG.unpack_from(request)[0], result)

        if name in serial_by_name:
            main_thread.submit(execute_request)
        else:
            threading.Thread(target=execute_request).start()

    def receive_requests() -> None:
        try:
            while (message := socket.recv_fds(channel, MAX_REQUEST_BYTES, 1))[0]:
                dispatch_request(*message[:2])
        finally:
            os._exit(0)

    # The daemon learns of a failure only from a reply or from the exit of the process.
    def exit_on_exception(arguments: threading.ExceptHookArgs) -> None:
        threading.__excepthook__(arguments)
        os._exit(1)

    threading.excepthook = exit_on_exception
    threading.Thread(target=receive_requests, daemon=True).start()
    main_thread.run_forever()
