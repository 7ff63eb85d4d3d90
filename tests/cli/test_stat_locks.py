"""`pmfs stat --locks`"""

import json
import os

import pytest

from pmfs.engine.core import LOCK_CLASSES
from tests.support.mounts import mount_pool, run_pmfs

WRITE_COUNT = 500


@pytest.mark.parametrize("queue", ["per-cpu", "none"])
def test_each_lock_class_is_shown_with_its_statistics(pool_path, queue):
    with mount_pool(pool_path, "--free-queue", queue) as mount:
        with (mount.path / "file").open("wb", buffering=0) as file:
            for _ in range(WRITE_COUNT):
                os.pwrite(file.fileno(), bytes(4096), 0)
        locks = json.loads(run_pmfs("stat", mount.path, "--locks", "--json").stdout)["locks"]
        heading, *lines = run_pmfs("stat", mount.path, "--locks").stdout.splitlines()
    assert tuple(locks) == LOCK_CLASSES
    assert all(set(stats) == {"acquisitions", "contended", "waited_ns"} for stats in locks.values())
    assert locks["range"]["acquisitions"] >= WRITE_COUNT
    assert (locks["free_tree"]["acquisitions"] >= WRITE_COUNT) == (queue == "none")

    assert heading.split() == ["lock", "acquisitions", "contended", "waiting", "ms"]
    rows = {name: cells for name, *cells in (line.rsplit(maxsplit=3) for line in lines)}
    assert list(rows) == [name.replace("_", " ") for name in LOCK_CLASSES]
    assert rows["range"] == [f"{locks['range']['acquisitions']:,}", "0.000%", "0.0"]
