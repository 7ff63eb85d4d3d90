"""A file that a transaction modifies keeps its entries in the named region indexes."""

import pytest

import pmfs
from tests.support.library import write_file
from tests.support.mounts import mount_pool

BOX = (0, 1)


@pytest.fixture
def index(pool):
    index = pool.spatial_index("chunks", 1)
    for name in "file", "other":
        write_file(pool, name, b"data")
        index.insert(BOX, name, 0, 4)
    return index


def list_paths(index):
    return sorted(hit.path for hit in index.query(BOX))


def modify_file(tx, mode):
    with tx.open("file", mode) as file:
        file.write(b"more")


@pytest.mark.parametrize(
    ("mode", "expected"),
    [("ab", ["moved", "other"]), ("rb+", ["moved", "other"]), ("wb", ["other"])],
)
def test_only_new_contents_drop_the_entries(pool, index, mode, expected):
    pool.create_snapshot("before")
    with pool.transaction() as tx:
        modify_file(tx, mode)
        modify_file(tx, mode)
        tx.rename("file", "moved")
    assert list_paths(index) == expected
    assert list_paths(pool.open_snapshot("before").spatial_index("chunks")) == ["file", "other"]


def test_a_conflict_leaves_the_entries_as_they_were(pool, index):
    with pytest.raises(pmfs.ConflictError), pool.transaction() as tx:
        modify_file(tx, "ab")
        pool.truncate("file", 9)
    assert list_paths(index) == ["file", "other"]


def test_an_append_on_a_mount_keeps_the_entries(pool, pool_path, index):
    pool.close()
    with mount_pool(pool_path) as mount:
        with pmfs.transaction(mount.path) as tx:
            modify_file(tx, "ab")
        assert list_paths(pmfs.spatial_index(mount.path, "chunks")) == ["file", "other"]
