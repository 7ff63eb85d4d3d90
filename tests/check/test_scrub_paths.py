"""Every kind of scrub names a damaged file by its paths in the snapshots."""

import contextlib
import json

import pytest

from pmfs import Pool
from tests.support.library import PAGE, write_file
from tests.support.mounts import mount_pool

FILL_BYTES = {"removed": b"r", "overwritten": b"o", "unchanged": b"u"}


@pytest.mark.parametrize("target", ["pool", "mirror", "mount"])
def test_scrub_names_the_snapshot_and_the_path(target, scratch_dir, pmfs):
    replicas = [scratch_dir / "pool", scratch_dir / "mirror"][: 1 + (target == "mirror")]
    with Pool.create(replicas[0], "4M", mirror=replicas[1] if replicas[1:] else None) as pool:
        pool.create_snapshot("empty")
        pool.mkdir("old")
        for name, fill_byte in FILL_BYTES.items():
            write_file(pool, f"old/{name}", fill_byte * PAGE)
        pool.create_snapshot("first")
        pool.rename("old", "new")
        for name in "second", "deleted":
            pool.create_snapshot(name)
        pool.unlink("new/removed")
        write_file(pool, "new/overwritten", b"intact")
        pool.delete_snapshot("deleted")
    for replica in replicas:
        image = replica.read_bytes()
        for fill_byte in FILL_BYTES.values():
            image = image.replace(fill_byte * PAGE, b"x" * PAGE)
        replica.write_bytes(image)
    with mount_pool(replicas[0]) if target == "mount" else contextlib.nullcontext():
        status, text, _ = pmfs("scrub", replicas[0])
        damaged = json.loads(pmfs("scrub", "--json", replicas[0]).out)["damaged"]
    assert status == 4 and "/.snapshots/first/old/removed" in text
    expected = [
        ["/new/unchanged"] * (name == "unchanged")
        + [f"/.snapshots/first/old/{name}", f"/.snapshots/second/new/{name}"]
        for name in FILL_BYTES
    ]
    assert sorted([file["path"], *file["snapshot_paths"]] for file in damaged) == sorted(expected)
