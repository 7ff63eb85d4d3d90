"""Other file systems, each over tmpfs."""

import contextlib
import os
import subprocess
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

from pmfs.bench import capacity, fixtures
from pmfs.bench.bench import Bench
from pmfs.bench.results import Note
from pmfs.errors import PoolError
from pmfs.mounts import fusermount

_IMAGE_BYTES = 256 << 20
_MKE2FS = "/sbin/mke2fs"


class UnavailableError(Exception):
    """A peer cannot be mounted on this machine. The message gives the reason."""


class Peer(NamedTuple):
    program: str
    install_hint: str
    mount: Callable[[Bench], AbstractContextManager[Path]]
    name: str = ""  # if it is not the program's


@contextlib.contextmanager
def _mount_program(bench: Bench, program: str, source: Path, *options: str) -> Iterator[Path]:
    with fixtures.create_directory(bench.tmpfs) as path:
        fixtures.run_command([program, source, path, *options])
        try:
            fixtures.require_mounted(path)
            yield path
        finally:
            with contextlib.suppress(PoolError):
                fusermount.unmount(str(path), lazy=True)


def _create_passthrough_peer(program: str, install_hint: str, *options: str) -> Peer:
    @contextlib.contextmanager
    def mount(bench: Bench) -> Iterator[Path]:
        with (
            fixtures.create_directory(bench.tmpfs) as source,
            _mount_program(bench, program, source, *options) as path,
        ):
            yield path

    return Peer(program, install_hint, mount)


@contextlib.contextmanager
def _mount_fuse2fs(bench: Bench) -> Iterator[Path]:
    with fixtures.create_directory(bench.tmpfs) as directory:
        image = directory / "image"
        image.touch()
        os.truncate(image, _IMAGE_BYTES)
        owner = f"root_owner={os.getuid()}:{os.getgid()}"
        fixtures.run_command([_MKE2FS, "-qt", "ext4", "-O", "^has_journal", "-E", owner, image])
        with _mount_program(bench, "fuse2fs", image) as path:
            yield path


def create_ext4_peer(size_bytes: int) -> Peer:
    """With its journal, on a loop device."""

    @contextlib.contextmanager
    def mount(bench: Bench) -> Iterator[Path]:
        if os.geteuid():
            raise UnavailableError("only root may mount a loop device")
        with fixtures.create_directory(bench.tmpfs) as directory:
            image, path = directory / "image", directory / "mount"
            path.mkdir()
            with image.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, size_bytes)
            # The geometry of a large disk, with no lazy initialization during the measurement.
            geometry = ("-t", "ext4", "-T", "default", "-b", "4096")
            eager = "nodiscard,lazy_itable_init=0,lazy_journal_init=0"
            fixtures.run_command([_MKE2FS, "-q", *geometry, "-E", eager, image])
            try:
                try:
                    fixtures.run_command(["mount", "-t", "ext4", "-o", "loop,noatime", image, path])
                except (PoolError, FileNotFoundError) as error:
                    if capacity.is_shortage(error):
                        raise
                    raise UnavailableError(f"it needs a loop device ({error.strerror})") from None
                fixtures.require_mounted(path)
                yield path
            finally:
                if os.path.ismount(path):  # the loop device goes with the mount
                    subprocess.run(["umount", "--lazy", path], check=False)

    return Peer(_MKE2FS, "install e2fsprogs", mount, "ext4")


BINDFS = _create_passthrough_peer(
    "bindfs", "install bindfs", "--multithreaded", "--no-allow-other", "-o", "direct_io"
)
_PASSTHROUGH = ("passthrough_hp", "put that example of libfuse 3.17 or later on PATH")
PASSTHROUGH = _create_passthrough_peer(*_PASSTHROUGH, "--direct-io", "--nopassthrough")
CACHING_PASSTHROUGH = _create_passthrough_peer(*_PASSTHROUGH, "--nopassthrough")
FUSE2FS = Peer("fuse2fs", "install fuse2fs", _mount_fuse2fs)


def mount_peers(
    stack: contextlib.ExitStack, bench: Bench, variants: dict[str, Path], *peers: Peer
) -> Iterator[Note]:
    """Adds each of `peers` to `variants`, or yields a note on how to install it."""
    for peer in peers:
        name = peer.name or peer.program
        try:
            if fixtures.describe_missing(peer.program):
                raise UnavailableError(peer.install_hint)
            variants[name] = stack.enter_context(peer.mount(bench))
        except UnavailableError as error:
            yield Note(f"left out {name}: {error}")
    variants |= stack.enter_context(fixtures.create_peer_directories(bench))
