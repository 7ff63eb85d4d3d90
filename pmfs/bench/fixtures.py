"""Pools, mounts and peers for a benchmark. Each is removed when its block ends."""

import contextlib
import errno
import os
import shutil
import stat
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pmfs.bench import capacity
from pmfs.bench.bench import Bench
from pmfs.bench.interpreter import create_python_command
from pmfs.bench.native.loop import EngineFile
from pmfs.client.control import ControlClient
from pmfs.engine.media import Media
from pmfs.errors import PoolError
from pmfs.fs.admin.mkfs import make_pool
from pmfs.fs.namespace.names import ROOT, Creator
from pmfs.fs.volume import Volume
from pmfs.mounts import fusermount
from pmfs.mounts.table import find_mount_at, require_pmfs_mount_at
from pmfs.pool.mapping import map_pool

PMFS = create_python_command("import pmfs.cli; pmfs.cli.main()")
RUN = (*PMFS, "run", "--")
_CHUNK_BYTES = 1 << 20
_FILES_PER_DIRECTORY = 1000
_SPARE_BYTES = 16 << 20


class Mount(NamedTuple):
    path: Path
    pid: int


def run_command(command: Sequence[str | Path]) -> str:
    """Runs `command` and returns its output. A failure raises PoolError with its last line."""
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        cause = (result.stderr.strip() or result.stdout.strip() or "no message").splitlines()[-1]
        raise PoolError(errno.EIO, f"{command[0]} failed: {cause}")
    return result.stdout


def describe_missing(*programs: str, fuse: bool = False) -> str | None:
    """Returns advice if any of `programs`, or with `fuse` FUSE, is unavailable; else None."""
    if fuse:
        try:
            fusermount.require_fuse()
        except OSError as error:
            return str(error)
    missing = [program for program in programs if not shutil.which(program)]
    return f"install {' and '.join(missing)}" if missing else None


@contextlib.contextmanager
def create_directory(parent: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="pmfs-bench-", dir=parent) as path:
        yield Path(path).resolve()


@contextlib.contextmanager
def create_peer_directories(bench: Bench) -> Iterator[dict[str, Path]]:
    """Yields an empty directory on tmpfs, and one on each file system of `--against`."""
    parents = {"tmpfs": bench.tmpfs, **{str(path): path for path in bench.against}}
    with contextlib.ExitStack() as stack:
        yield {name: stack.enter_context(create_directory(path)) for name, path in parents.items()}


@contextlib.contextmanager
def create_pool(
    bench: Bench, size_bytes: int, *, data_checksums: bool = True, is_mirrored: bool = False
) -> Iterator[Path]:
    with create_directory(bench.directory) as directory:
        capacity.require_memory(size_bytes << is_mirrored)
        mirror = directory / "mirror" if is_mirrored else None
        make_pool(directory / "pool", size_bytes, data_checksums=data_checksums, mirror=mirror)
        yield directory / "pool"


def add_small_files(pool_path: Path, file_count: int) -> None:
    with Volume.open(pool_path) as volume:
        namespace, creator = volume.namespace, Creator(0, 0)
        for index in range(file_count):
            if index % _FILES_PER_DIRECTORY == 0:
                parent = namespace.create(ROOT, b"%d" % index, stat.S_IFDIR | 0o755, creator).ino
            ino = namespace.create(parent, b"file-%d" % index, stat.S_IFREG | 0o644, creator).ino
            handle = namespace.open(ino)
            volume.engine.write(handle, b"data", 0)
            namespace.close(ino, handle)


@contextlib.contextmanager
def create_engine_file(bench: Bench, size_bytes: int, **options: Any) -> Iterator[EngineFile]:
    """Yields a file of random data in a new pool. `options` go to `Volume.open`."""
    pool_options = {
        key: options.pop(key) for key in ("data_checksums", "is_mirrored") if key in options
    }
    with (
        create_pool(bench, 2 * size_bytes + _SPARE_BYTES, **pool_options) as path,
        Volume.open(path, **options) as volume,
    ):
        inode = volume.namespace.create(ROOT, b"shared", stat.S_IFREG | 0o600, Creator(0, 0))
        handle, chunk = volume.namespace.open(inode.ino), os.urandom(_CHUNK_BYTES)
        for offset in range(0, size_bytes, _CHUNK_BYTES):
            volume.engine.write(handle, chunk, offset)
        yield EngineFile(volume.engine, handle)


@contextlib.contextmanager
def map_scratch_media(bench: Bench, size_bytes: int) -> Iterator[Media]:
    """Yields media that is mapped as a pool is, with every page faulted in."""
    with (
        create_pool(bench, size_bytes) as path,
        path.open("r+b") as file,
        map_pool(file.fileno(), size_bytes, "the pool") as media,
    ):
        for offset in range(0, size_bytes, _CHUNK_BYTES):
            media.store(offset, bytes(_CHUNK_BYTES))
        yield media


@contextlib.contextmanager
def mount_pool(bench: Bench, pool_path: Path, *options: str) -> Iterator[Mount]:
    with create_directory(bench.tmpfs) as path:
        command = [*PMFS, "mount", str(pool_path), str(path), "--foreground", *options]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        ) as supervisor:
            try:
                if supervisor.stdout and supervisor.stderr and not supervisor.stdout.readline():
                    raise PoolError(errno.EIO, supervisor.stderr.read().strip())
                yield Mount(path, get_daemon_pid(path))
            finally:
                supervisor.terminate()
                supervisor.communicate()


@contextlib.contextmanager
def mount_new_pool(bench: Bench, size_bytes: int, *options: str) -> Iterator[Mount]:
    with (
        create_pool(bench, size_bytes) as pool_path,
        mount_pool(bench, pool_path, *options) as mount,
    ):
        yield mount


def get_daemon_pid(mount_path: Path) -> int:
    with ControlClient(require_pmfs_mount_at(os.fspath(mount_path))) as daemon:
        return int(daemon.send_request("stat")["pid"])


def require_mounted(path: Path) -> None:
    """Raises unless `path` is a mount point, so that the directory beneath is never measured."""
    if find_mount_at(os.fspath(path)) is None:
        raise PoolError(errno.ENODEV, f"nothing is mounted on {path}")
