"""The boot that follows one that ran until_killed.py."""

import pytest

from tests.support.fsck import assert_fsck_clean
from tests.support.mounts import mount_pool, run_pmfs
from tests.vm.guest import media, writers


@pytest.mark.parametrize("name", media.ON_NVDIMMS)
def test_acknowledged_writes_are_whole(name):
    pool = media.find_medium(name).pool
    assert_fsck_clean(pool)
    with mount_pool(pool, "--require-durable") as mount:
        assert not mount.output.startswith("Mounted"), "recovery must be reported"
        writers.verify_writes(mount.path, media.find_shared_memory(), media.ON_NVDIMMS.index(name))
    result = run_pmfs("fsck", pool)
    assert result.returncode == 0, result.stdout + result.stderr
