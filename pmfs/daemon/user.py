"""The user of `pmfs mount --user`, and the change of the daemon's credentials to that user's."""

import contextlib
import ctypes
import errno
import grp
import os
import pwd
import sys
from dataclasses import dataclass

from pmfs.base.caller import UNKNOWN_ID
from pmfs.errors import PoolError, create_os_error

_CAPABILITY_VERSION_3 = 0x20080522
_PR_SET_DUMPABLE, _PR_SET_NO_NEW_PRIVS = 4, 38
# The user can read the environment of a helper process, so root's other variables are removed.
_KEPT_VARIABLES = ("PATH", "LD_LIBRARY_PATH", "LANG", "LC_ALL", "LC_CTYPE", "TZ")
_HELPER_MODULES = ("pmfs", "_cffi_backend")  # whose directories a helper adds to its sys.path


@dataclass(frozen=True)
class DaemonUser:
    name: str
    uid: int
    gid: int
    groups: tuple[int, ...]


def resolve_user(name: str) -> DaemonUser:
    """Returns the user whose name, or else whose decimal uid, is `name`. A uid without an account
    gets the gid of the same number. Raises ValueError if there is no such user."""
    with contextlib.suppress(KeyError):
        return _read_account(pwd.getpwnam(name))
    if not (name.isascii() and name.isdecimal() and (uid := int(name)) < UNKNOWN_ID):
        raise ValueError(f"there is no user {name!r}")
    with contextlib.suppress(KeyError):
        return _read_account(pwd.getpwuid(uid))
    try:
        group = grp.getgrgid(uid)
    except KeyError:
        return DaemonUser(name, uid, uid, (uid,))
    raise ValueError(f"uid {uid} has no account, and gid {uid} is the group {group.gr_name!r}")


def _read_account(account: pwd.struct_passwd) -> DaemonUser:
    groups = os.getgrouplist(account.pw_name, account.pw_gid)
    return DaemonUser(account.pw_name, account.pw_uid, account.pw_gid, tuple(groups))


def drop_privileges(user: DaemonUser) -> None:
    """Irreversibly gives this process the ids and groups of `user`, and no capability. The caller
    must not have started a thread, since each thread has its own capabilities.

    The kernel leaves the process not dumpable, which keeps `user` from reading what root has left
    in its memory."""
    _resolve_interpreter_paths()
    libc = ctypes.CDLL(None, use_errno=True)
    header, empty_sets = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)()
    try:
        os.setgroups(user.groups)
        os.setresgid(user.gid, user.gid, user.gid)
        os.setresuid(user.uid, user.uid, user.uid)
        # setresuid keeps the inheritable set, and with SECBIT_NO_SETUID_FIXUP every set.
        if libc.capset(header, empty_sets) or libc.prctl(
            _PR_SET_NO_NEW_PRIVS, *map(ctypes.c_ulong, (1, 0, 0, 0))
        ):
            raise create_os_error(ctypes.get_errno())
    except OSError as error:
        raise PoolError(error.errno, f"cannot become user {user.name}: {error.strerror}") from None
    for variable in os.environ.keys() - _KEPT_VARIABLES:
        del os.environ[variable]
    _require_installation_access(user)


def disable_tracing() -> None:
    """Makes this process not dumpable, as `drop_privileges` does and an exec undoes."""
    ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, *map(ctypes.c_ulong, (0, 0, 0, 0)))


def _resolve_interpreter_paths() -> None:
    """Resolves the symbolic links in the paths of the interpreter and of later imports. A virtual
    environment can reach a public installation through a link in a private directory."""
    sys.executable = os.path.realpath(sys.executable)
    specs = [getattr(module, "__spec__", None) for module in list(sys.modules.values())]
    for paths in sys.path, *(spec.submodule_search_locations for spec in specs if spec):
        if isinstance(paths, list):
            paths[:] = map(os.path.realpath, paths)


def _require_installation_access(user: DaemonUser) -> None:
    """Raises EACCES unless this process can start its helpers, which it does only on demand."""
    modules = (sys.modules[name] for name in _HELPER_MODULES)
    required_modes = {sys.executable: os.X_OK} | {str(m.__file__): os.R_OK for m in modules}
    for path, mode in required_modes.items():
        if not os.access(path, mode):
            raise PoolError(
                errno.EACCES,
                f"user {user.name} cannot access {path}, which the daemon's helpers need; "
                "install pmfs where that user can run it",
            )
