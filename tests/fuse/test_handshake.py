"""Tests the FUSE_INIT negotiation with kernels that lack features."""

import errno
import mmap
import os

import pytest

from pmfs.errors import PoolError
from pmfs.fuse.handshake import Feature, InitRequest, choose_config
from tests.support.library import MIB, expect_errno
from tests.support.mounts import (
    MODES,
    assert_command_fails,
    create_cached_writes_patch,
    create_older_linux_patch,
    mount_pool,
    run_pmfs,
)

ALL_FEATURES = sum(Feature)
LINUX_6_16 = InitRequest(2, 44, 0, ALL_FEATURES, 256)
LINUX_6_9 = InitRequest(2, 40, 0, ALL_FEATURES, 256)
LINUX_6_6 = InitRequest(2, 39, 0, ALL_FEATURES, 256)
LINUX_6_2 = InitRequest(2, 38, 0, ALL_FEATURES - Feature.DIRECT_IO_ALLOW_MMAP, 256)
LINUX_5_15 = InitRequest(
    2, 34, 0, ALL_FEATURES - Feature.DIRECT_IO_ALLOW_MMAP - Feature.INIT_EXT, 256
)


@pytest.mark.parametrize(
    ("offer", "requested_mode", "cache", "parallel", "shared_mmap", "note_count"),
    [
        (LINUX_6_16, None, "direct", True, True, 0),
        (LINUX_6_16, "page", "page", False, True, 1),
        (LINUX_6_9, None, "direct", True, True, 0),
        (LINUX_6_9, "parallel", "direct", True, True, 0),
        (LINUX_6_6, None, "direct", False, True, 1),
        (LINUX_6_6, "direct", "direct", False, True, 1),
        (LINUX_6_6, "parallel", "direct", True, False, 1),
        (LINUX_6_2, "parallel", "direct", True, False, 1),
        (LINUX_5_15, "parallel", "page", False, True, 1),
        (LINUX_6_6, "page", "page", False, True, 0),
        (LINUX_6_2, None, "page", False, True, 1),
        (LINUX_6_2, "direct", "direct", True, False, 1),
        (LINUX_5_15, "page", "page", False, True, 0),
        (LINUX_5_15, "direct", "direct", False, False, 2),
    ],
)
def test_each_missing_feature_is_reported(
    offer, requested_mode, cache, parallel, shared_mmap, note_count
):
    is_parallel = requested_mode == "parallel"
    config = choose_config(offer, None if is_parallel else requested_mode, 2, is_parallel)
    assert (config.cache, config.parallel_writes, config.shared_mmap) == (
        cache,
        parallel,
        shared_mmap,
    )
    assert len(config.notes) == note_count


def test_lower_page_limit_reduces_atomic_write_size():
    config = choose_config(InitRequest(2, 41, 0, ALL_FEATURES, 8), None, workers=2)
    assert config.atomic_write_bytes == 7 * mmap.PAGESIZE


@pytest.mark.parametrize(("offer", "page_count"), [(LINUX_6_9, 256), (LINUX_6_16, 255)])
def test_page_mode_reports_direct_atomic_size_where_writes_are_direct(offer, page_count):
    assert choose_config(offer, "page", workers=2).atomic_write_bytes == page_count * mmap.PAGESIZE


def test_kernel_without_large_requests_is_rejected():
    with pytest.raises(PoolError, match=r"4\.20") as caught:
        choose_config(InitRequest(2, 27, 0, 0, 256), None, workers=2)
    assert caught.value.errno == errno.EPROTO


def test_page_cache_fallback_supports_mmap_and_is_reported(pool_path):
    with mount_pool(pool_path, patch=create_older_linux_patch(34, 2**30 - 1)) as mount:
        assert "--cache direct" in mount.output
        with open(mount.path / "file", "w+b") as file:
            file.truncate(3)
            with mmap.mmap(file.fileno(), 3) as mapping:
                mapping[:] = b"abc"
            assert os.pread(file.fileno(), 3, 0) == b"abc"


def test_cached_write_of_atomic_size_is_one_engine_write(pool_path):
    with mount_pool(pool_path, *MODES["page"], patch=create_cached_writes_patch("page")) as mount:
        assert "1 MiB" in mount.output and "resident" in mount.output
        with open(mount.path / "file", "wb", 0) as file:
            before = mount.get_status()["writes"]
            assert os.pwrite(file.fileno(), b"a" * MIB, 4096) == MIB
            assert mount.get_status()["writes"] == before + 1


def test_parallel_writes_disable_shared_mmap_on_linux_6_6(pool_path):
    with mount_pool(pool_path, "--parallel-writes", patch=create_older_linux_patch(39)) as mount:
        assert (mount.get_status()["parallel_writes"], mount.get_status()["shared_mmap"]) == (
            True,
            False,
        )
        assert "parallel writes, no shared mmap" in run_pmfs("stat", mount.path).stdout
        with open(mount.path / "file", "w+b") as file, expect_errno(errno.ENODEV):
            file.truncate(3)
            mmap.mmap(file.fileno(), 3)


@pytest.mark.parametrize("option", ["--cache=page", "--workers=1"])
def test_parallel_writes_option_rejects_conflicting_options(pool_path, tmp_path, option):
    result = run_pmfs("mount", pool_path, tmp_path, "--parallel-writes", option)
    assert_command_fails(result, "--parallel-writes", status=2)
