"""A pool that a release has written opens, whole, in every later one."""

import hashlib
import json
import lzma
from pathlib import Path

import pytest
from click.testing import CliRunner

import pmfs
from pmfs.check.inspect import inspect_pool
from pmfs.check.scrub import scrub_pool
from pmfs.cli import upgrade
from tests.released.contents import PAGE, describe_pool_and_snapshots
from tests.support.fsck import assert_fsck_clean

HERE = Path(__file__).parent
SAMPLES = sorted(path.name.removesuffix(".pool.xz") for path in HERE.glob("*.pool.xz"))


def read_sample(name):
    return lzma.decompress((HERE / name).read_bytes())


def unpack_pool(sample, directory):
    if (HERE / f"{sample}.second.xz").exists():
        (directory / "second").write_bytes(read_sample(f"{sample}.second.xz"))
    (directory / "pool").write_bytes(read_sample(f"{sample}.pool.xz"))
    return directory / "pool"


def test_the_format_of_new_pools_has_its_samples(scratch_dir):
    pmfs.Pool.create(scratch_dir / "pool", "1M").close()
    version = inspect_pool(scratch_dir / "pool")["superblock"]["version"]
    assert {f"v{version}-{kind}" for kind in ("clean", "crashed", "mirror")} <= set(SAMPLES)


def assert_matches_sample(pool, sample):
    actual, expected = (
        describe_pool_and_snapshots(pool),
        json.loads(read_sample(f"{sample}.json.xz")),
    )
    if item := expected["files"].get("/on-a-bad-page"):
        # The pool records its page as bad, but the page reads again and has kept its bytes.
        assert item["data"] == [[0, PAGE, "lost"]]
        item["data"] = [[0, PAGE, hashlib.sha256(b"poisoned" * 512).hexdigest()[:24]]]
    for path, item in expected["files"].items():
        # The first release counted no log pages, and a file's new ones count once it is closed.
        assert actual["files"][path].pop("blocks") >= item.pop("blocks")
    assert actual == expected


@pytest.mark.parametrize("sample", [name for name in SAMPLES if name.startswith("v1-")])
def test_a_sample_is_whole_after_an_upgrade(sample, scratch_dir):
    path = unpack_pool(sample, scratch_dir)
    for message in ("has format 2", "already has format 2"):
        assert message in CliRunner().invoke(upgrade.command, [str(path)]).output
    for _ in range(2):  # the first reading takes the logs from small files
        with pmfs.Pool.open(path) as pool:
            assert_matches_sample(pool, sample)
        assert_fsck_clean(path)
    assert inspect_pool(path)["superblock"]["version"] == 2


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_sample_is_whole_and_takes_changes(sample, scratch_dir):
    path = unpack_pool(sample, scratch_dir)
    assert_fsck_clean(path)
    with pmfs.Pool.open(path) as pool:
        if sample.endswith("crashed"):
            assert "transactions rolled back 1" in pool.recovery
        else:
            assert pool.recovery is None
        assert_matches_sample(pool, sample)
        with pool.transaction() as tx:
            tx.write_bytes("/plain", b"new")
            tx.unlink("/long-log")
    assert_fsck_clean(path)
    assert inspect_pool(path)["superblock"]["version"] == int(sample[1])


@pytest.mark.parametrize("replica", ["pool", "second"])
def test_either_replica_of_the_mirror_is_complete(replica, scratch_dir):
    unpack_pool("v2-mirror", scratch_dir)
    (scratch_dir / ({"pool", "second"} - {replica}).pop()).unlink()
    with pmfs.Pool.open(scratch_dir / replica, degraded=True) as pool:
        assert_matches_sample(pool, "v2-mirror")


@pytest.mark.parametrize("sample", ["v1-clean", "v2-mirror"])
def test_the_data_checksums_of_a_sample_hold(sample, scratch_dir):
    path = unpack_pool(sample, scratch_dir)
    assert not scrub_pool(path).damaged
