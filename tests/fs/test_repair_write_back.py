import os

from pmfs.check.repair.driver import repair_pool
from pmfs.fs.volume import Volume


def test_stores_of_a_killed_process_are_synced_before_repair(pool_path, monkeypatch):
    Volume.open(pool_path).abandon()
    with pool_path.open("r+b") as pool:
        pool.write(bytes(64))  # the first superblock
    crash_image, synced = pool_path.read_bytes(), []
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append(os.pread(fd, len(crash_image), 0) == crash_image)
    )
    outcome = repair_pool(pool_path, allow_loss=False)
    assert outcome.repaired
    assert not outcome.report.problems
    assert synced[0]
