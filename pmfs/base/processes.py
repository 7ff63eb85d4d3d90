"""The identity and the state of a process, from /proc."""

import os
from typing import NamedTuple


class ProcessIdentity(NamedTuple):
    """Identifies a process uniquely, even after its pid has been reused."""

    boot_id: int  # its first 32 bits
    pid_namespace: int
    pid: int
    start_ticks: int


def get_own_identity() -> ProcessIdentity:
    with open("/proc/sys/kernel/random/boot_id", "rb") as file:
        boot_id = int(file.read(8), 16)
    pid_namespace = os.stat("/proc/self/ns/pid").st_ino
    return ProcessIdentity(boot_id, pid_namespace, os.getpid(), int(_read_status("self")[19]))


def check_process_ended(process: ProcessIdentity, observer: ProcessIdentity) -> bool:
    """Returns True only if `process` has certainly exited. `observer` identifies this process."""
    if process.boot_id != observer.boot_id:
        return True
    if process.pid_namespace != observer.pid_namespace or process == observer:
        return False
    try:
        os.kill(process.pid, 0)
    except ProcessLookupError:
        return True
    except PermissionError:
        pass
    try:
        fields = _read_status(process.pid)
    except OSError:
        return False
    # A main thread that has called pthread_exit is a zombie while the other threads run.
    return int(fields[19]) != process.start_ticks or (fields[0], fields[17]) == ("Z", "1")


def check_process_stopped(pid: int) -> bool:
    try:
        return _read_status(pid)[0] == "T"
    except OSError:
        return False


def _read_status(pid: int | str) -> list[str]:
    """Returns the fields of proc_pid_stat(5), from the state on."""
    with open(f"/proc/{pid}/stat", "rb") as status:
        return status.read().rpartition(b")")[2].decode().split()
