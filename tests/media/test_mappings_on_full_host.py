"""While the pool's host is full, a store to a kernel mapping either persists or raises SIGBUS."""

import errno
import os
import signal
import threading

import pytest

import pmfs
from tests.support.direct import start_mapper
from tests.support.hosts import keep_host_full, mount_host, needs_mount, run_command
from tests.support.library import MIB, PAGE, expect_errno, write_file
from tests.support.mounts import mount_pool

pytestmark = [needs_mount, pytest.mark.slow]


def test_a_write_back_waits_for_the_host_and_a_new_fault_raises_sigbus():
    with mount_host("xfs") as host:
        with pmfs.Pool.create(host / "pool", 32 * MIB) as pool:
            write_file(pool, "dirty", b"o" * PAGE)
            write_file(pool, "clean", b"o" * PAGE)
        run_command("cp", "--reflink=always", host / "pool", host / "backup")
        with (
            mount_pool(host / "pool") as mount,
            start_mapper(mount.path) as first,
            start_mapper(mount.path) as second,
            open(mount.path / "log", "wb", 0) as log,
        ):
            first("mapping = map_file('dirty', mmap.MAP_SHARED); mapping[:1] = b's'; 0")
            second("mapping = map_file('clean', mmap.MAP_SHARED); 0")
            results = []
            flusher = threading.Thread(target=lambda: results.append(first("mapping.flush()")))
            with keep_host_full(host):
                with expect_errno(errno.ENOSPC):
                    for _ in range(4000):
                        log.write(os.urandom(PAGE))
                assert second("mapping[:1] = b's'; 0") == signal.SIGBUS
                flusher.start()
                flusher.join(0.3)
                assert results == []
            flusher.join(30)
            assert results == [None]
            assert (mount.path / "dirty").read_bytes() == b"s".ljust(PAGE, b"o")
            assert (mount.path / "clean").read_bytes() == b"o" * PAGE
