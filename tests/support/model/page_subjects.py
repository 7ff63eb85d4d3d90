"""The interfaces through which the model of `pages.py` accesses a pool: library, mount and `pmfs
run`."""

import contextlib
import errno
import fcntl
import mmap
import os
import pickle
import struct
import subprocess
import sys
import traceback
from pathlib import Path

import pytest

import pmfs
from tests.support.direct import get_preload_environment
from tests.support.library import PAGE, create_python_command
from tests.support.machine import TMPFS
from tests.support.model.sharing import PmfsMount
from tests.support.mounts import mount_pool


class _Subject:
    """Keeps each file open for reading and writing. `mappings` has the shared mappings by file
    name."""

    is_library = False

    def __init__(self, filesystem):
        self.filesystem = filesystem
        self.mappings = {}
        self._files = {}

    def call(self, model_method, *arguments):
        return model_method(self, *arguments)

    def get_file(self, name):
        if name not in self._files:
            self._files[name] = self.filesystem.open(name, "rb+")
        return self._files[name]

    def unmap_file(self, name):
        if name in self.mappings:
            self.mappings.pop(name).close()

    def close_file(self, name):
        self.unmap_file(name)
        if name in self._files:
            self._files.pop(name).close()

    def close_files(self):
        for name in list(self._files):
            self.close_file(name)

    def close(self):
        self.close_files()


class LibrarySubject(_Subject):
    """The library. Mappings are direct, so `map_file` allocates every page and no access can
    fail."""

    has_direct_mappings = is_library = True

    def map_file(self, name):
        self.mappings[name] = self.get_file(name).mmap()

    def store_bytes(self, name, offset, data):
        self.mappings[name][offset : offset + len(data)] = data

    def load_page(self, name, index, *, read_only):
        with contextlib.ExitStack() as stack:
            mapping = self.mappings[name]
            if read_only:
                file = stack.enter_context(self.filesystem.open(name, "rb"))
                mapping = stack.enter_context(file.mmap())
            return mapping[index * PAGE : (index + 1) * PAGE]

    def clone_pages(self, source, target, pages):
        """`pages` must be the whole file, whose inode is replaced."""
        self.close_file(target)
        self.filesystem.clone(source, target)


class MountSubject(_Subject):
    """A mount. Mappings are accessed through system calls, which return EFAULT instead of raising
    SIGBUS."""

    has_direct_mappings = False

    def __init__(self, filesystem):
        super().__init__(filesystem)
        self._buffer_fd = os.open(TMPFS, os.O_TMPFILE | os.O_RDWR)

    def map_file(self, name):
        self.mappings[name] = mmap.mmap(self.get_file(name).fileno(), 0)

    def store_bytes(self, name, offset, data):
        os.pwrite(self._buffer_fd, data, 0)
        with memoryview(self.mappings[name])[offset : offset + len(data)] as view:
            assert os.preadv(self._buffer_fd, [view], 0) == len(data)

    def load_page(self, name, index, *, read_only):
        with contextlib.ExitStack() as stack:
            mapping = self.mappings[name]
            if read_only:
                file = stack.enter_context(self.filesystem.open(name, "rb"))
                mapping = stack.enter_context(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))
            with memoryview(mapping)[index * PAGE : (index + 1) * PAGE] as view:
                assert os.pwrite(self._buffer_fd, view, 0) == PAGE
        return os.pread(self._buffer_fd, PAGE, 0)

    def clone_pages(self, source, target, pages):
        descriptors = self.get_file(source).fileno(), self.get_file(target).fileno()
        offset, size = pages.start * PAGE, len(pages) * PAGE
        assert os.copy_file_range(*descriptors, size, offset, offset) == size

    def close(self):
        super().close()
        os.close(self._buffer_fd)


class _LaunchedSubject(MountSubject):
    """A mount under `pmfs run`, where clones are made with FICLONERANGE."""

    def __init__(self, filesystem, has_direct_mappings):
        super().__init__(filesystem)
        self.has_direct_mappings = has_direct_mappings

    def clone_pages(self, source, target, pages):
        offset, size = pages.start * PAGE, len(pages) * PAGE
        request = struct.pack("qQQQ", self.get_file(source).fileno(), offset, size, offset)
        arguments = self.get_file(target).fileno(), fcntl.FICLONERANGE, request
        if self.has_direct_mappings and target in self.mappings:
            with pytest.raises(OSError) as caught:
                fcntl.ioctl(*arguments)
            if caught.value.errno != errno.ETXTBSY:  # copying a mapped source needs space
                raise caught.value
            self.unmap_file(target)
        fcntl.ioctl(*arguments)


class _LauncherProxy:
    """Runs each method of a model in a new process under `pmfs run`, and copies its state back."""

    def __init__(self, mount_path, has_direct_mappings):
        self._mount_path, self._has_direct_mappings = mount_path, has_direct_mappings

    def call(self, model_method, *arguments):
        request = self._mount_path, self._has_direct_mappings, model_method, arguments
        output = subprocess.run(
            create_python_command(f"import {__name__} as subjects; subjects.serve_call()"),
            input=pickle.dumps(request),
            stdout=subprocess.PIPE,
            env=get_preload_environment(direct_mmap=self._has_direct_mappings),
            cwd=Path(__file__).parents[3],
            timeout=100,
            check=True,
        ).stdout
        model, result, error_text = pickle.loads(output)
        vars(model_method.__self__).update(vars(model))
        assert not error_text, error_text
        return result


def serve_call():
    """Runs one request of `_LauncherProxy.call` from standard input, in the child process."""
    mount_path, has_direct_mappings, model_method, arguments = pickle.load(sys.stdin.buffer)
    result = error_text = None
    subject = _LaunchedSubject(PmfsMount(mount_path), has_direct_mappings)
    try:
        with contextlib.closing(subject):
            result = subject.call(model_method, *arguments)
    except Exception:
        error_text = traceback.format_exc()
    pickle.dump((model_method.__self__, result, error_text), sys.stdout.buffer)


@contextlib.contextmanager
def attach_launcher(pool_path, *, has_direct_mappings):
    with mount_pool(pool_path) as mount:
        yield _LauncherProxy(mount.path, has_direct_mappings)


@contextlib.contextmanager
def attach_library(pool_path):
    with pmfs.Pool.open(pool_path) as pool, contextlib.closing(LibrarySubject(pool)) as subject:
        yield subject


@contextlib.contextmanager
def attach_mount(pool_path, *options, patch=None):
    with (
        mount_pool(pool_path, *options, patch=patch) as mount,
        contextlib.closing(MountSubject(PmfsMount(mount.path))) as subject,
    ):
        yield subject
