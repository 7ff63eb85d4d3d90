"""Sends a size notification and detects that it has taken effect, although it may not return.

A size notification is a FUSE_NOTIFY_STORE of the file's last byte from an unreadable address. The
kernel reads its arguments, raises the cached size without sleeping, locks the last page, and then
fails with EFAULT. A read that the daemon delays until the size is raised can hold that lock. So
another thread sends the notification, and the size is known to be raised once that thread has
exited, or sleeps in the kernel.
"""

import contextlib
import mmap
import os
import threading
import time
lazy import ctypes

_UNREADABLE_BYTE = mmap.mmap(-1, 1, prot=0)
_PADDING_BYTES = 4  # the zeros that end `struct fuse_notify_store_out`
_POLL_SECONDS = 0.0001
_THREAD_RETRY_SECONDS = 0.01
# Several times as long as the scheduler runs one thread while its equal on that CPU is runnable.
_BLOCKED_CPU_SECONDS = 0.03


def check_threads_observable() -> bool:
    """False if the process is not dumpable, or if /proc is restricted."""
    try:
        _read_syscall_arguments(threading.get_native_id())
    except OSError:
        return False
    return True


def check_thread_blocked(thread: threading.Thread, device_fd: int) -> bool:
    """Returns whether `thread` sleeps in a call on `device_fd`."""
    try:
        return _read_syscall_arguments(thread.native_id)[:1] == [hex(device_fd)]
    except FileNotFoundError, ProcessLookupError:  # the thread is exiting
        return False


def write_notification(device_fd: int, *buffers: bytes | memoryview) -> None:
    """Writes `buffers` and the unreadable byte."""
    with contextlib.suppress(OSError):  # EFAULT, or ENOENT if the inode has been evicted
        os.writev(device_fd, [*buffers, _UNREADABLE_BYTE])


def raise_cached_size(device_fd: int, notification: bytes) -> threading.Thread:
    """Writes `notification` to `device_fd`, and returns once the kernel has raised the size. The
    result is the thread that writes, which may still be blocked."""
    if not check_threads_observable():
        return _send_and_watch_cpu_time(device_fd, notification)
    writer = _start_writer(device_fd, notification)
    try:
        while writer.is_alive() and not check_thread_blocked(writer, device_fd):
            writer.join(_POLL_SECONDS)
    except OSError:  # such as EMFILE; a second notification of the same size is harmless
        return _send_and_watch_cpu_time(device_fd, notification)
    return writer


def _start_writer(device_fd: int, *buffers: bytes | memoryview) -> threading.Thread:
    """Starts a thread that calls `write_notification`. Waits until one can start."""
    while True:
        writer = threading.Thread(target=write_notification, args=(device_fd, *buffers))
        with contextlib.suppress(RuntimeError):
            writer.start()
            return writer
        time.sleep(_THREAD_RETRY_SECONDS)


def _read_syscall_arguments(thread_id: int | None) -> list[str]:
    """Returns the arguments of the system call in which a thread sleeps, or none if it runs."""
    with open(f"/proc/self/task/{thread_id}/syscall") as file:
        return file.read().split()[1:]


def _send_and_watch_cpu_time(device_fd: int, notification: bytes) -> threading.Thread:
    """Does the work of `raise_cached_size` without /proc, but slowly if the notification blocks.

    The padding of the arguments is in an untouched page, which becomes resident when the kernel
    reads it. From then on the writer sleeps only after it has raised the size. The writer shares
    this thread's CPU, so it is asleep if it gets no CPU time while this thread keeps yielding."""
    padding = mmap.mmap(-1, _PADDING_BYTES, mmap.MAP_PRIVATE)
    allowed_cpus = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed_cpus)})  # the writer inherits it
    try:
        writer = _start_writer(device_fd, notification[:-_PADDING_BYTES], memoryview(padding))
        while writer.is_alive() and not _check_residency(padding):
            writer.join(_POLL_SECONDS)
        writer_cpu_ns, deadline = None, 0.0
        while writer.is_alive():
            if writer_cpu_ns != (writer_cpu_ns := _read_cpu_time_ns(writer)):
                deadline = time.thread_time() + _BLOCKED_CPU_SECONDS
            elif time.thread_time() > deadline:
                break
            os.sched_yield()
        return writer
    finally:
        os.sched_setaffinity(0, allowed_cpus)


def _check_residency(page: mmap.mmap) -> bool:
    """Returns whether mincore(2) finds `page` mapped. Does not access `page`."""
    residency = ctypes.c_ubyte()
    address = ctypes.byref(ctypes.c_char.from_buffer(page))
    ctypes.CDLL(None).mincore(address, ctypes.c_size_t(1), ctypes.byref(residency))
    return bool(residency.value & 1)


def _read_cpu_time_ns(thread: threading.Thread) -> int:
    """Returns 0 if `thread` has exited, for which pthread_getcpuclockid(3) would be undefined."""
    assert thread.native_id
    try:
        return time.clock_gettime_ns(~thread.native_id << 3 | 6)  # MAKE_THREAD_CPUCLOCK, SCHED
    except OSError:
        return 0
