"""Transactions in the model test. The host emulates one by applying its steps sequentially."""

import contextlib
import os
import stat
import tempfile
from stat import S_IFDIR, S_IFREG

from tests.support.model.directory import Directory, TmpfsFile
from tests.support.model.operations import capture_outcome, operation
from tests.support.model.picker import generate_bytes
from tests.support.model.snapshot import compute_digest, list_xattr_names

TRANSACTION_OPERATIONS = {}
_STEPS = {}


class Host(Directory):
    def __init__(self, root):
        super().__init__(root, TmpfsFile)

    def transaction(self):
        return contextlib.nullcontext(_EmulatedTransaction(self))


class _EmulatedTransaction:
    def __init__(self, host):
        self._host = host
        self.mkdir, self.rmdir = host.mkdir, host.rmdir
        self.rename, self.unlink = host.rename, host.unlink

    def read_bytes(self, path):
        with self.open(path, "rb") as file:
            return file.read()

    def write_bytes(self, path, data):
        with self.open(path, "wb") as file:
            file.write(data)

    def open(self, path, mode):
        host_path = self._host.get_host_path(path)
        if mode not in ("rb", "xb") and os.path.isfile(host_path):
            self._replace_with_copy(os.path.realpath(host_path))
        return self._host.open(path, mode)

    def _replace_with_copy(self, host_path):
        old, path = os.stat(host_path), os.path.relpath(host_path, self._host.root)
        descriptor, copy = tempfile.mkstemp(dir=self._host.root)
        with open(descriptor, "wb") as file:
            file.write(self.read_bytes(path))
        for name in list_xattr_names(self._host, os.path.basename(copy)):
            os.removexattr(copy, name)
        os.chown(copy, old.st_uid, old.st_gid)
        for name in list_xattr_names(self._host, path):
            os.setxattr(copy, name, os.getxattr(host_path, name))
        privileges = stat.S_ISUID | (stat.S_ISGID if old.st_mode & stat.S_IXGRP else 0)
        os.chmod(copy, stat.S_IMODE(old.st_mode) & ~privileges)
        os.rename(copy, host_path)


class _Script:
    """The steps of a transaction. The first iteration draws each step after the previous one has
    run, and later iterations replay them."""

    def __init__(self, picker):
        self._picker, self._length, self._steps = picker, picker.choose(1, 2, 4, 8, 16), []

    def __iter__(self):
        for index in range(self._length):
            if index == len(self._steps):
                weights = [step.weight for step in _STEPS.values()]
                (name,) = self._picker.random.choices(list(_STEPS), weights)
                self._steps.append((name, _STEPS[name].draw(self._picker)))
            yield self._steps[index]

    def __repr__(self):
        return repr(self._steps)

    def run(self, tx):
        return [
            (name, capture_outcome(_STEPS[name].run, tx, arguments)) for name, arguments in self
        ]


@operation(25, lambda picker: (_Script(picker),), TRANSACTION_OPERATIONS)
def run_transaction(subject, script):
    with subject.fs.transaction() as tx:
        return script.run(tx)


@operation(6, lambda picker: (_Script(picker),), TRANSACTION_OPERATIONS)
def abort_transaction(subject, script):
    if not isinstance(subject.fs, Host):
        with contextlib.suppress(ZeroDivisionError), subject.fs.transaction() as tx:
            script.run(tx)
            raise ZeroDivisionError


@operation(4, lambda picker: (picker.draw_any_path(), picker.draw_data()), _STEPS)
def write_bytes(tx, path, data):
    tx.write_bytes(path, generate_bytes(data))


@operation(3, lambda picker: (picker.draw_path(S_IFREG),), _STEPS)
def read_bytes(tx, path):
    return compute_digest(tx.read_bytes(path))


@operation(
    3,
    lambda picker: (
        picker.draw_any_path(),
        picker.choose("ab", "rb+", "wb+", "xb"),
        picker.draw_data(),
    ),
    _STEPS,
)
def write_stream(tx, path, mode, data):
    with tx.open(path, mode) as file:
        return file.write(generate_bytes(data)), file.tell()


@operation(3, lambda picker: (picker.draw_new_path(), picker.draw_mode()), _STEPS)
def mkdir(tx, path, mode):
    tx.mkdir(path, mode)


@operation(5, lambda picker: (picker.draw_path(), picker.draw_any_path()), _STEPS)
def rename(tx, source, target):
    tx.rename(source, target)


@operation(4, lambda picker: (picker.draw_path(S_IFREG),), _STEPS)
def unlink(tx, path):
    tx.unlink(path)


@operation(3, lambda picker: (picker.draw_path(S_IFDIR),), _STEPS)
def rmdir(tx, path):
    tx.rmdir(path)
