"""Observes how the engine makes stores durable: by flushes and fences, or by msync.

Nothing else counts as a flush or a fence, so a missing or weakened call leaves its stores pending.
Each call is forwarded to the real function.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from pmfs.engine import ffi, lib
from pmfs.engine.media import PAGE_BYTES, Media

_MS_SYNC = 4


class CallObserver(Protocol):
    def record_flush(self, offset: int, size: int) -> None: ...

    def record_fence(self) -> None: ...

    def record_msync(self, offset: int, size: int) -> None: ...


@contextlib.contextmanager
def observe_calls(media: Media, observer: CallObserver) -> Iterator[None]:
    """Reports each flush, fence and msync to `observer`, with offsets into `media`."""
    base = int(ffi.cast("uintptr_t", media.pointer.base))

    def report_flush(address: int, size: int) -> None:
        observer.record_flush(address - base, size)

    def stream_page(real: Any, target: int, source: int) -> Any:
        checksum = real(target, source)
        report_flush(target, PAGE_BYTES)
        return checksum

    def msync(real: Any, address: int, size: int, flags: int) -> Any:
        result = real(address, size, flags)
        if not result and flags & _MS_SYNC:
            observer.record_msync(address - base, size + -size % PAGE_BYTES)
        return result

    on_flush = ffi.callback("void(uintptr_t, size_t)", report_flush)
    on_fence = ffi.callback("void(void)", observer.record_fence)
    tracer = ffi.new("struct flush_tracer *", (on_flush, on_fence))
    with (
        _redirect_import(b"crc32c_stream_page", "uint32_t(*)(uintptr_t, uintptr_t)", stream_page),
        _redirect_import(b"msync", "int(*)(uintptr_t, size_t, int)", msync),
    ):
        lib.flush_set_tracer(tracer)
        try:
            yield
        finally:
            lib.flush_set_tracer(ffi.NULL)


@contextlib.contextmanager
def _redirect_import(name: bytes, signature: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Redirects the extension's import of `name` to `wrapper(real_function, *arguments)`."""
    real: Any = None
    callback = ffi.callback(signature, lambda *arguments: wrapper(real, *arguments))
    real = ffi.cast(signature, lib.import_redirect(ffi.NULL, name, callback))
    try:
        yield
    finally:
        if real:
            lib.import_redirect(ffi.NULL, name, real)
