"""The broker's messages. A request is (name, *arguments), and a reply is (result, exception).

Messages are pickles of data only. A peer that can write to the pool may still be sandboxed in other
respects, so it must not be able to name a function for this process to call.
"""

import errno
import io
import operator
import os
import pickle
import socket
import sys
from collections.abc import Buffer
from typing import Any, SupportsIndex

from pmfs.base.framing import Framing, Part

_FRAMING = Framing("Q", [sys.maxsize, sys.maxsize])  # the pickle and the payload
_DATA_CLASSES = (int, float, str, os.stat_result, os.statvfs_result)


def _is_data_class(value: object) -> bool:
    if not isinstance(value, type):
        return False
    is_record = issubclass(value, tuple) and value.__module__.startswith("pmfs.")
    return is_record or value in _DATA_CLASSES or issubclass(value, Exception)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Receives every value but those of the built-in scalar and container types."""
        if _is_data_class(value) or _is_data_class(type(value)):
            return NotImplemented
        if isinstance(value, SupportsIndex):  # for example, a NumPy integer
            return int, (operator.index(value),)
        if isinstance(value, float):
            return float, (float(value),)
        if isinstance(value, str):
            return str, (str.__str__(value),)
        if isinstance(value, os.PathLike):
            return str, (os.fsdecode(value),)
        raise TypeError(f"a call on a pool cannot take a {type(value).__name__}")


class _Unpickler(pickle.Unpickler):
    def find_class(self, module_name: str, name: str) -> Any:
        value = getattr(sys.modules.get(module_name), name, None)
        if not _is_data_class(value):
            raise ConnectionAbortedError(errno.EPROTO, f"{module_name}.{name} is not plain data")
        return value


def create_payload(data: Buffer) -> pickle.PickleBuffer:
    """Wraps `data`, so that it is sent outside the pickle and received as `bytes`. A message can
    contain one payload.

    Any type but `bytes` is copied, since a view in a traceback would keep the caller from resizing
    or closing `data`.
    """
    return pickle.PickleBuffer(b"".join([data]))


def encode(*message: object) -> tuple[bytes, Part]:
    payloads: list[pickle.PickleBuffer] = []
    _Pickler(output := io.BytesIO(), 5, buffer_callback=payloads.append).dump(message)
    return output.getvalue(), payloads[0].raw() if payloads else b""


def send(peer: socket.socket, encoded: tuple[bytes, Part]) -> None:
    _FRAMING.send_frame(peer, *encoded)


def receive(peer: socket.socket) -> Any:
    pickled, payload = _FRAMING.receive_frame(peer)
    return _Unpickler(io.BytesIO(pickled), buffers=[payload]).load()
