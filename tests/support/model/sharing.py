"""Snapshots, clones, growth and direct mappings in the model test. The host makes real copies."""

import contextlib
import errno
import mmap
import os
import shutil
import subprocess
from stat import S_IFREG

from pmfs.client.pool import PoolClient
from pmfs.errors import create_os_error
from tests.support.model.directory import Directory
from tests.support.model.operations import operation
from tests.support.model.picker import PAGE, generate_bytes
from tests.support.model.snapshot import compute_digest, describe_tree
from tests.support.model.transactions import Host

SNAPSHOT_OPERATIONS = {}  # also available on a mount
SHARING_OPERATIONS = {}

# On a full pool, each of these operations either completes or changes nothing.
ATOMIC_OPERATIONS = {
    *("mkdir", "mknod", "symlink", "link", "unlink", "rmdir", "rename", "exchange", "chmod"),
    *("chown", "setxattr", "removexattr", "truncate", "ftruncate", "pwrite", "pread", "fallocate"),
    *("punch_hole", "clone", "edit_in_transaction", "create_snapshot", "delete_snapshot"),
    *("read_snapshot", "grow"),
}


class CopyingHost(Host):
    """A host that emulates snapshots and clones by copying. The live tree and the snapshots are
    subdirectories of `base_directory`."""

    def __init__(self, base_directory):
        self._snapshot_directory = f"{base_directory}/snapshots"
        self.snapshot_names = []
        for directory in f"{base_directory}/tree", self._snapshot_directory:
            os.mkdir(directory)
        super().__init__(f"{base_directory}/tree")

    def create_snapshot(self, name):
        _copy_tree(self.root, f"{self._snapshot_directory}/{name}")
        self.snapshot_names.append(name)

    def delete_snapshot(self, name):
        shutil.rmtree(f"{self._snapshot_directory}/{name}")
        self.snapshot_names.remove(name)

    def snapshots(self):
        return [(name,) for name in self.snapshot_names]

    def open_snapshot(self, name):
        return contextlib.nullcontext(Directory(f"{self._snapshot_directory}/{name}"))

    def roll_back(self, name):
        shutil.rmtree(self.root)
        _copy_tree(f"{self._snapshot_directory}/{name}", self.root)

    def clone(self, source, target):
        with self.transaction() as tx:
            tx.write_bytes(target, tx.read_bytes(source))


def _copy_tree(source, target):
    subprocess.run(["cp", "-a", "--preserve=xattr", source, target], check=True)


class PmfsMount(Directory):
    """A pmfs mount. Unknown methods are forwarded to the daemon through `PoolClient`."""

    def __getattr__(self, request):
        def send_request(*arguments):
            with contextlib.closing(PoolClient(self.root)) as daemon:
                return getattr(daemon, request)(*arguments)

        return send_request

    def open_snapshot(self, name):
        return contextlib.nullcontext(Directory(f"{self.root}/.snapshots/{name}"))


def _draw_snapshot_name(picker):
    return (picker.choose(*"abcde"),)


@operation(8, _draw_snapshot_name, SNAPSHOT_OPERATIONS)
def create_snapshot(subject, name):
    is_host = isinstance(subject.fs, Host)
    if is_host and name in subject.fs.snapshot_names:
        raise create_os_error(errno.EEXIST)
    if is_host and subject.mappings:
        raise create_os_error(errno.EBUSY)
    subject.fs.create_snapshot(name)


@operation(3, _draw_snapshot_name, SNAPSHOT_OPERATIONS)
def delete_snapshot(subject, name):
    subject.fs.delete_snapshot(name)
    return [info[0] for info in subject.fs.snapshots()]


@operation(3, _draw_snapshot_name, SNAPSHOT_OPERATIONS)
def read_snapshot(subject, name):
    with subject.fs.open_snapshot(name) as view:
        return describe_tree(view)


@operation(1, lambda picker: (picker.choose(1, 2, 63, 600),), SNAPSHOT_OPERATIONS)
def grow(subject, pages):
    if not isinstance(subject.fs, Host):
        expected_pages = subject.fs.statvfs().f_blocks + pages
        subject.fs.grow(expected_pages * PAGE)
        assert subject.fs.statvfs().f_blocks == expected_pages


@operation(
    8, lambda picker: (picker.draw_path(S_IFREG), picker.draw_any_path()), SHARING_OPERATIONS
)
def clone(subject, source, target):
    subject.fs.clone(source, target)


@operation(
    4,
    lambda picker: (picker.draw_path(S_IFREG), picker.choose("ab", "rb+"), picker.draw_data()),
    SHARING_OPERATIONS,
)
def edit_in_transaction(subject, path, mode, data):
    with subject.fs.transaction() as tx, tx.open(path, mode) as file:
        file.write(generate_bytes(data))


def _map_directly(subject, slot, path):
    file = subject.fs.open(path, "rb+")
    # File systems differ on when a mapping updates the mtime, so each step sets it by truncating.
    file.truncate(file.stat().st_size or 3 * PAGE)
    is_host = isinstance(subject.fs, Host)
    subject.mappings[slot] = file, mmap.mmap(file.fileno(), 0) if is_host else file.mmap()


@operation(
    8,
    lambda picker: (
        picker.choose(0, 1),
        picker.draw_path(S_IFREG),
        picker.draw_data(),
        picker.draw_offset(),
    ),
    SHARING_OPERATIONS,
)
def store_directly(subject, slot, path, data, offset):
    """Stores through the mapping in `slot`, which stays mapped during later operations on its
    file."""
    if slot not in subject.mappings:
        _map_directly(subject, slot, path)
    file, mapping = subject.mappings[slot]
    size = min(file.truncate(file.stat().st_size), len(mapping))
    if size:
        stored = generate_bytes(data)[: size - offset % size]
        mapping[offset % size : offset % size + len(stored)] = stored
    return compute_digest(mapping[:size]), compute_digest(file.pread(size, 0))


@operation(6, lambda picker: (picker.choose([0], [1], [0, 1], [0, 1]),), SHARING_OPERATIONS)
def unmap(subject, slots):
    for slot in slots:
        subject.unmap(slot)
