"""The path operations that the fsspec adapter needs, with the signatures of `pmfs.Pool`."""

import os
from collections.abc import Callable
from typing import Any, Concatenate, Protocol


class TreeOperations(Protocol):
    """The operations that the draft of an fsspec transaction implements too."""

    def stat(self, path: str, /) -> os.stat_result: ...
    def lstat(self, path: str, /) -> os.stat_result: ...
    def exists(self, path: str, /, *, follow_symlinks: bool = True) -> bool: ...
    def listdir(self, path: str, /) -> list[str]: ...
    def readlink(self, path: str, /) -> str: ...
    def mkdir(self, path: str, /, mode: int = 0o777) -> None: ...
    def makedirs(self, path: str, /, mode: int = 0o777, exist_ok: bool = False) -> None: ...
    def rmdir(self, path: str, /) -> None: ...
    def unlink(self, path: str, /) -> None: ...
    def symlink(self, target: str, path: str, /) -> None: ...
    def rename(self, source: str, target: str, /) -> None: ...
    def utime(self, path: str, /) -> None: ...


class PoolOperations(TreeOperations, Protocol):
    """The operations of a pool or a snapshot, whether it is local, in a broker or mounted."""

    def rename(self, source: str, target: str, /, *, no_replace: bool = False) -> None: ...
    def clone(self, source: str, target: str, /) -> None: ...
    def chmod(self, path: str, mode: int, /) -> None: ...
    def chown(self, path: str, uid: int, gid: int, /) -> None: ...
    def lsattr(self, path: str, /) -> str: ...
    def listxattr(self, path: str, /) -> list[str]: ...
    def getxattr(self, path: str, name: str, /) -> bytes: ...
    def setxattr(self, path: str, name: str, value: bytes, /) -> None: ...
    def removexattr(self, path: str, name: str, /) -> None: ...


def _forward_method[**Arguments, Result](
    method: Callable[Concatenate[PoolOperations, Arguments], Result],
) -> Callable[Concatenate[PoolProxy, Arguments], Result]:
    """Returns a method with the signature of `method` that calls `PoolProxy._invoke_method`."""

    def forward_call(
        proxy: PoolProxy, /, *arguments: Arguments.args, **options: Arguments.kwargs
    ) -> Result:
        result: Result = proxy._invoke_method(method.__name__, *arguments, **options)
        return result

    return forward_call


class PoolProxy:
    """Implements `PoolOperations` by passing each call to `_invoke_method`."""

    stat = _forward_method(PoolOperations.stat)
    lstat = _forward_method(PoolOperations.lstat)
    exists = _forward_method(PoolOperations.exists)
    listdir = _forward_method(PoolOperations.listdir)
    readlink = _forward_method(PoolOperations.readlink)
    mkdir = _forward_method(PoolOperations.mkdir)
    makedirs = _forward_method(PoolOperations.makedirs)
    rmdir = _forward_method(PoolOperations.rmdir)
    unlink = _forward_method(PoolOperations.unlink)
    symlink = _forward_method(PoolOperations.symlink)
    rename = _forward_method(PoolOperations.rename)
    utime = _forward_method(PoolOperations.utime)
    clone = _forward_method(PoolOperations.clone)
    chmod = _forward_method(PoolOperations.chmod)
    chown = _forward_method(PoolOperations.chown)
    lsattr = _forward_method(PoolOperations.lsattr)
    listxattr = _forward_method(PoolOperations.listxattr)
    getxattr = _forward_method(PoolOperations.getxattr)
    setxattr = _forward_method(PoolOperations.setxattr)
    removexattr = _forward_method(PoolOperations.removexattr)

    def _invoke_method(self, name: str, *arguments: object, **options: object) -> Any:
        raise NotImplementedError
