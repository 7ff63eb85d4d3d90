"""Runs fsck, which ends nearly every test."""

# Lazy, so that tests with no pool run without the compiled engine.
lazy from pmfs.check.checker import check_pool


def assert_fsck_clean(pool_path):
    problems = check_pool(pool_path).problems
    assert not problems, f"fsck found damage in {pool_path}: {problems}"
