from tests.support.fsck import assert_fsck_clean
from tests.support.manual import check_example_output


def test_the_hdf5_example_runs(scratch_dir):
    check_example_output("regions.md", scratch_dir)
    assert_fsck_clean(scratch_dir / "regions.pool")
