from pathlib import Path

import pytest

from tests.mapping import programs
from tests.support.direct import run_with_direct_mmap
from tests.support.fsck import assert_fsck_clean
from tests.support.manual import check_example_output
from tests.support.mounts import create_pmfs_command
from tests.support.programs import compile_program, run_sqlite_transfers


def test_libpmemobj_survives_kills_of_the_program_and_of_the_daemon(pool_path):
    programs.run_libpmemobj_with_kills(pool_path)


@pytest.mark.parametrize("flags", ["default", "writemap"])
def test_lmdb_keeps_records_of_concurrent_writers(mount_directory, flags):
    programs.run_lmdb(mount_directory, flags)


def test_stores_mixed_with_other_page_changes_match_model(mount_directory, tmp_path):
    mixer = compile_program(Path(__file__).parents[1] / "fuse/mixer.c")
    run_with_direct_mmap([mixer, "mixed", tmp_path / "model", "1", "500"], mount_directory)
    contents = (mount_directory / "mixed").read_bytes()
    assert contents == (tmp_path / "model").read_bytes().ljust(len(contents), b"a")


def test_numpy_memmap_is_direct_and_coherent(mount_directory):
    programs.run_numpy_memmap(mount_directory)


@pytest.mark.parametrize("engine", ["mmap", "libpmem"])
def test_fio_verifies_mapped_stores(mount_directory, engine):
    programs.run_fio(mount_directory, engine)


@pytest.mark.slow
def test_sqlite_wal_mode_works_on_direct_mappings(mount_directory):
    run_sqlite_transfers(mount_directory, create_pmfs_command("run", "--direct-mmap"))


def test_manual_example_prints_documented_output(scratch_dir):
    check_example_output("mapping.md", scratch_dir)
    assert_fsck_clean(scratch_dir / "mapped.pool")
