"""The three back ends through which fsspec reaches a pool."""

import contextlib

import fsspec
import pytest

from pmfs.fsspec.broker import rendezvous
from pmfs.fsspec.broker.access import GoneError
from pmfs.fsspec.broker.remote import RemoteAccess
from tests.support.mounts import mount_pool

BACKENDS = ["alone", "brokered", "mounted"]
BACKEND_PARAMETERS = [
    "alone",
    *(pytest.param(backend, marks=pytest.mark.slow) for backend in BACKENDS[1:]),
]


def connect_second_client(pool_path):
    """Connects as a second process would, which makes the pool's owner start a broker."""
    peer = rendezvous.connect(str(pool_path))
    with contextlib.suppress(GoneError), peer:
        RemoteAccess(peer, str(pool_path)).attach([])


@contextlib.contextmanager
def open_filesystem(pool_path, backend):
    with mount_pool(pool_path) if backend == "mounted" else contextlib.nullcontext():
        fs = fsspec.filesystem("pmfs", pool=pool_path)
        with contextlib.closing(fs):
            if backend == "brokered":
                connect_second_client(pool_path)
                assert isinstance(fs._claim.shared._access, RemoteAccess)
            yield fs
