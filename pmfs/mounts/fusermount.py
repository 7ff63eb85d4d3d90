"""Mounts and unmounts: root by system calls, and other users through fusermount3.

AppArmor can confine fusermount3 to a few mount points and options, also when root runs it.
"""

import contextlib
import errno
import os
import re
import shutil
import socket
import subprocess
from collections.abc import Iterator, Sequence

from pmfs.errors import PoolError
from pmfs.mounts import system_calls
from pmfs.mounts.table import SUBTYPE

DEVICE = "/dev/fuse"
_PROGRAM = "fusermount3"
_CAP_SYS_ADMIN = 21
_IN_USE_MESSAGE = "it is in use; close its files and leave it first"


def detect_fusermount_required() -> bool:
    """Returns whether this process is not root, or is root without CAP_SYS_ADMIN."""
    with open("/proc/self/status", "rb") as status:
        effective = next(line.split()[1] for line in status if line.startswith(b"CapEff:"))
    return os.geteuid() != 0 or not int(effective, 16) >> _CAP_SYS_ADMIN & 1


def require_fuse(*, for_other_user: bool = False) -> None:
    """Raises PoolError, with the remedy, unless this process can mount a FUSE file system."""
    if detect_fusermount_required():
        if for_other_user:
            message = "only root with CAP_SYS_ADMIN can run the daemon as another user"
            raise PoolError(errno.EPERM, message)
        _find_program()
    if not os.path.exists(DEVICE):
        raise PoolError(
            errno.ENODEV,
            f"FUSE is not available: there is no {DEVICE}; run 'modprobe fuse', "
            f"or start the container with --device {DEVICE}",
        )
    if not os.access(DEVICE, os.R_OK | os.W_OK):
        raise PoolError(
            errno.EACCES, f"FUSE is not available: you may not open {DEVICE}; it needs mode 0666"
        )


def mount(
    source: str, mount_point: str, flags: Sequence[str], owner: tuple[int, int] | None = None
) -> int:
    """Mounts a FUSE file system named `source` with the options `flags`, and returns the descriptor
    of the new connection. Only root can give it an `owner`, which is a uid and a gid."""
    if not owner and detect_fusermount_required():
        return _mount_through_program(source, mount_point, flags)
    with contextlib.ExitStack() as undo, _describe_errors(f"cannot mount on {mount_point}"):
        device_fd = os.open(DEVICE, os.O_RDWR)
        undo.callback(os.close, device_fd)
        owner = owner or (os.getuid(), os.getgid())
        system_calls.mount_fuse(device_fd, source, mount_point, flags, owner)
        undo.pop_all()
        return device_fd


def unmount(mount_point: str, *, lazy: bool = False) -> None:
    """Raises EBUSY if the mount is in use, unless `lazy`."""
    failure = f"cannot unmount {mount_point}"
    if detect_fusermount_required():
        _run_program(["-u", "-z"] if lazy else ["-u"], mount_point, failure)
        return
    with _describe_errors(failure):
        system_calls.unmount_path(mount_point, lazy=lazy)


@contextlib.contextmanager
def _describe_errors(failure: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = _IN_USE_MESSAGE if error.errno == errno.EBUSY else error.strerror
        raise PoolError(error.errno, f"{failure}: {cause}") from None


def _mount_through_program(source: str, mount_point: str, flags: Sequence[str]) -> int:
    name = re.sub(r"[\\,]", r"\\\g<0>", source)
    options = ",".join([*flags, f"subtype={SUBTYPE}", f"fsname={name}"])
    receiver, sender = socket.socketpair()
    with receiver:
        with sender:
            _run_program(
                ["-o", options], mount_point, f"cannot mount on {mount_point}", sender.fileno()
            )
        _, descriptors, _, _ = socket.recv_fds(receiver, 1, 1)
    if not descriptors:
        raise PoolError(errno.EIO, f"cannot mount on {mount_point}: {_PROGRAM} sent no descriptor")
    os.set_inheritable(descriptors[0], False)
    return descriptors[0]


def _find_program() -> str:
    program = shutil.which(_PROGRAM)
    if program is None:
        raise PoolError(
            errno.ENOENT, f"FUSE is not available: {_PROGRAM} is missing; install the fuse3 package"
        )
    return program


def _run_program(
    arguments: list[str], mount_point: str, failure: str, channel: int | None = None
) -> None:
    environment = os.environ | {"LC_ALL": "C"}
    if channel is not None:
        environment["_FUSE_COMMFD"] = str(channel)
    result = subprocess.run(
        [_find_program(), *arguments, "--", mount_point],
        env=environment,
        cwd="/",
        pass_fds=[] if channel is None else [channel],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    if result.returncode == 0:
        return
    cause = os.fsdecode(result.stderr).strip().split(f"{_PROGRAM}: ")[-1]
    if cause.endswith("resource busy"):
        raise PoolError(errno.EBUSY, f"{failure}: {_IN_USE_MESSAGE}")
    raise PoolError(errno.EPERM, f"{failure}: {cause or f'{_PROGRAM} failed'}")
