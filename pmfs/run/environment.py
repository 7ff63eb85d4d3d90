"""Executes a program as the shell would have, but with the preload library.

Each import delays the program's start, so those that only rare cases need are lazy.
"""

import contextlib
import errno
import importlib.util
import os
import stat
from collections.abc import Sequence
from typing import NoReturn
lazy import hashlib
lazy import re
lazy import tempfile
lazy from pathlib import Path

from pmfs.run.saved_state import Environment, read_saved_environment, restore_process_state
lazy from pmfs.engine import lib
lazy from pmfs.errors import PoolError

NO_KEYS_VARIABLE = b"PMFS_RUN_NO_PROTECTION_KEYS"
_WARNING_VARIABLE = b"PMFS_RUN_WARNING"
# The library has this as a default, but a program's own defaults would override it.
_ASAN_OPTION = b"verify_asan_link_order=0"


def build_preload_environment(*, direct_mmap: bool = False) -> Environment:
    """Returns the caller's original environment, with the variables that load the library.
    `direct_mmap` makes eligible shared mappings direct."""
    environment = read_saved_environment()
    if environment is None:
        environment = _read_own_environment()
    if direct_mmap:
        environment[b"PMFS_RUN_DIRECT_MMAP"] = b"1"
    library, preload_list = os.fsencode(get_preload_entry()), environment.get(b"LD_PRELOAD", b"")
    # The library comes last, so that the others see every call and it replaces only the kernel.
    if library not in preload_list.replace(b" ", b":").split(b":"):
        environment[b"LD_PRELOAD"] = preload_list + b":" + library if preload_list else library
    if filter_count := _count_permissive_filters():
        environment[b"PMFS_RUN_SECCOMP_FILTERS"] = b"%d" % filter_count
        if not lib.seccomp_probe_protection_keys():
            environment[NO_KEYS_VARIABLE] = b"1"
    options = environment.get(b"ASAN_OPTIONS", b"")
    if _ASAN_OPTION not in options:
        environment[b"ASAN_OPTIONS"] = _ASAN_OPTION + b":" + options if options else _ASAN_OPTION
    return environment


def enable_warning(environment: Environment) -> None:
    """Lets one process of the program report on the current standard error that a mount cannot
    give the fast path. See native/preload/session/warning.h."""
    environment.pop(_WARNING_VARIABLE, None)
    with contextlib.suppress(OSError):
        status, run_id = os.fstat(2), int.from_bytes(os.urandom(8)) | 1
        directory = environment.get(b"TMPDIR", b"")
        if not (os.path.isabs(directory) and os.access(directory, os.W_OK | os.X_OK)):
            directory = b"/tmp"
        fields = run_id, status.st_dev, status.st_ino, directory
        environment[_WARNING_VARIABLE] = b"%d:%d:%d:%s" % fields


def execute_command(command: Sequence[str], environment: Environment) -> NoReturn:
    """Replaces this process with `command`, which is searched for in PATH. Raises OSError on
    failure."""
    restore_process_state()
    environment[b"PMFS_RUN_LAUNCHED_PID"] = b"%d" % os.getpid()  # see session/warm_up.h
    try:
        os.execvpe(command[0], list(command), environment)
    except OSError as error:
        if error.errno != errno.ENOEXEC:
            raise
    os.execve("/bin/sh", ["sh", "-c", 'exec "$@"', "sh", *command], environment)  # no #! line


def find_library_path() -> str:
    """Returns the path of the preload library. Raises ENOENT if it is not installed."""
    spec = importlib.util.find_spec(f"{__package__}._preload")
    if spec is None or spec.origin is None:
        raise PoolError(errno.ENOENT, "the preload library is missing; install pmfs again")
    return spec.origin


def get_preload_entry() -> str:
    """Returns the item of LD_PRELOAD that loads the library. See native/launcher/loader.c."""
    directory, name = os.path.split(find_library_path())
    suffix = name.removeprefix("_preload")
    has_32_bit_loader = os.path.exists(f"{directory}/_pmfs_loader_i686{suffix}")
    platform = "${PLATFORM}" if has_32_bit_loader else "default"
    return f"{_get_loadable_path(directory)}/_pmfs_loader_{platform}{suffix}"


def _count_permissive_filters() -> int:
    """Returns 0 unless this process has seccomp filters that allow all that a client does."""
    with contextlib.suppress(OSError), open("/proc/self/status", "rb") as status:
        if b"\nSeccomp:\t2" in status.read():
            return (
                max(int(lib.seccomp_count_filters()), 0) if lib.seccomp_probe_client_calls() else 0
            )
    return 0


def _read_own_environment() -> Environment:
    """Returns this process's environment with its original LC_CTYPE, which Python may have
    coerced."""
    environment = dict(os.environb)
    environment.pop(b"LC_CTYPE", None)
    if match := re.search(rb"\0LC_CTYPE=([^\0]*)", b"\0" + Path("/proc/self/environ").read_bytes()):
        environment[b"LC_CTYPE"] = match[1]
    return environment


def _has_loader_metacharacter(path: str) -> bool:
    return any(character.isspace() or character in ":$" for character in path)


def _get_loadable_path(library_directory: str) -> str:
    """Returns `library_directory`, or a symbolic link to it if its path has a character that
    LD_PRELOAD cannot quote."""
    if not _has_loader_metacharacter(library_directory):
        return library_directory
    directory = Path(tempfile.gettempdir(), f"pmfs-{os.geteuid()}")
    directory.mkdir(0o755, exist_ok=True)
    status = directory.lstat()
    is_own_directory = stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid()
    if not is_own_directory or status.st_mode & 0o022 or _has_loader_metacharacter(str(directory)):
        raise PoolError(
            errno.EINVAL,
            f"LD_PRELOAD cannot name {library_directory}, and {directory} is unfit for a link; "
            "set TMPDIR to a directory of your own without a space or colon",
        )
    link = directory / hashlib.sha256(os.fsencode(library_directory)).hexdigest()[:16]
    with contextlib.suppress(FileExistsError):
        link.symlink_to(library_directory)
    return str(link)
