"""A broker's client can access the pool, but no other object or file of the broker process."""

import contextlib
import errno
import os
import pickle

import numpy as np
import pytest

import pmfs
from pmfs.fsspec.broker import messages, rendezvous
from pmfs.fsspec.broker.remote import RemoteAccess
from pmfs.fsspec.broker.server import Broker
from tests.support.backends import open_filesystem
from tests.support.library import expect_errno, run_python, write_file


class CreatesDirectory:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("backend", ["alone", "brokered"])
def test_a_message_cannot_call_a_function(pool_path, backend):
    with open_filesystem(pool_path, backend) as fs, rendezvous.connect(str(pool_path)) as peer:
        pickled = pickle.dumps(("attach", CreatesDirectory(pool_path.with_name("new"))))
        messages.send(peer, (pickled, b""))
        assert peer.recv(1) == b""
        assert (os.listdir(pool_path.parent), fs.ls("/")) == (["pool"], [])


def test_broker_starts_without_fsspec():
    modules = run_python("import sys, pmfs.fsspec.broker.server; print(*sys.modules)").split()
    assert "pmfs.library.pool" in modules and "fsspec" not in modules


def test_only_public_instance_methods_are_served(pool_path):
    with open_filesystem(pool_path, "brokered"):
        access = RemoteAccess(rendezvous.connect(str(pool_path)), str(pool_path))
        with contextlib.closing(access), access.open_view(None) as view:
            access.attach([])
            with expect_errno(errno.EINVAL):
                view._invoke_method("create", str(pool_path.with_name("new")), size="16M")
            with expect_errno(errno.EINVAL):
                access.send_request("__setattr__", "_files", None)
            with expect_errno(errno.EINVAL):
                access.run_procedure(None, "Pool", ())
            with pytest.raises(TypeError):
                view.stat(object())
            handle = access.open(None, np.str_("file"), "w+b")
            handle.pwrite(b"text", np.int64(1))
            assert handle.pread(np.uint8(3), 2) == b"ext"
            view.utime("file", (np.float64(1.5), np.float64(2.5)))
            assert handle.stat().st_mtime == 2.5
    assert os.listdir(pool_path.parent) == ["pool"]


def test_a_later_client_cannot_name_another_pool(pool_path):
    with pmfs.Pool.create(other_path := pool_path.with_name("other"), size="16M") as other:
        write_file(other, "secret")
    broker = Broker()
    for path in pool_path, other_path:
        with broker.open_pool(str(path), read_only=False) as access:
            assert access.pool.listdir() == []
