"""On a mount, a box is visible only to those who may read its file."""

import errno
import os
import random

import pytest

import pmfs
from pmfs.client.regions import RemoteRegions
from pmfs.engine import lib
from pmfs.fs.namespace import acl
from tests.regions.test_on_mounts import UNIT_BOX, create_tile, find_paths, query_paths
from tests.support.library import expect_errno
from tests.support.mounts import run_pmfs
from tests.support.regions import BOX
from tests.support.users import EXTRA_GROUP, USER, needs_root, run_as_user

pytestmark = needs_root
READABLE_FILES = ["acl-allowed", "group", "own", "public"]


@pytest.fixture
def index(mount_directory):
    return pmfs.spatial_index(mount_directory, mount_directory.name, 2)


def set_user_acl(path, user_bits, other_bits):
    entries = [(acl.OWNER, 6, 0), (acl.USER, user_bits, USER), (acl.OWNING_GROUP, 0, 0)]
    os.setxattr(
        path, acl.ACCESS, acl.encode([*entries, (acl.MASK, 4, 0), (acl.OTHER, other_bits, 0)])
    )


def create_files(directory, index):
    modes = {"public": 0o644, "private": 0o600, "write-only": 0o622, "own": 0o600, "group": 0o640}
    for name, mode in (modes | {"acl-allowed": 0o600, "acl-denied": 0o644}).items():
        create_tile(index, directory / name, mode)
    os.chown(directory / "own", USER, 0)
    os.chown(directory / "group", 0, EXTRA_GROUP)
    set_user_acl(directory / "acl-allowed", 4, 0)
    set_user_acl(directory / "acl-denied", 0, 4)
    (directory / "private-directory").mkdir(0o711)
    os.setxattr(directory / "private-directory", BOX, b"0,0,1,1")


def assert_user_sees(directory, index_name, expected):
    def check_queries():
        index = pmfs.spatial_index(directory, index_name)
        assert find_paths(directory) == query_paths(index) == expected
        for box_hits in index.query_many([UNIT_BOX] * 3):
            assert sorted(hit.path for hit in box_hits) == expected

    run_as_user(check_queries)


def test_queries_omit_unreadable_files(mount_directory, index):
    create_files(mount_directory, index)
    assert (len(find_paths(mount_directory)), len(query_paths(index))) == (8, 7)
    assert_user_sees(mount_directory, index.name, READABLE_FILES)
    (mount_directory / "public").chmod(0o600)
    assert_user_sees(mount_directory, index.name, READABLE_FILES[:-1])


def test_queries_in_a_snapshot_omit_unreadable_files(mount_directory, index, shared_mount):
    create_files(mount_directory, index)
    assert run_pmfs("snapshot", "create", shared_mount.path, "permissions").returncode == 0
    if not (shared_mount.path / ".snapshots").stat().st_mode & 0o001:
        (shared_mount.path / ".snapshots").chmod(0o755)
    (mount_directory / "private").chmod(0o644)
    directory = shared_mount.path / ".snapshots/permissions" / mount_directory.name
    assert len(find_paths(directory)) == 8
    assert_user_sees(directory, index.name, READABLE_FILES)


def set_random_permissions(path, generator):
    def choose_bits():
        return generator.choice([0, 1, 4, 5, 5, 7, 7, 7])

    os.chown(path, generator.choice([0, USER]), generator.choice([0, EXTRA_GROUP]))
    named_entries = [(acl.USER, USER), (acl.OWNING_GROUP, 0), (acl.GROUP, EXTRA_GROUP)]
    tags = [(acl.OWNER, 0), *named_entries[generator.randrange(2) :], (acl.MASK, 0), (acl.OTHER, 0)]
    if generator.randrange(3):
        os.setxattr(
            path,
            acl.ACCESS,
            acl.encode([(tag, choose_bits(), qualifier) for tag, qualifier in tags]),
        )
    else:
        path.chmod(choose_bits() << 6 | choose_bits() << 3 | choose_bits())


def test_queries_show_what_the_kernel_lets_a_user_find_and_read(
    mount_directory, index, shared_mount
):
    generator, directories = random.Random(1), [mount_directory]
    for number in range(30):
        directories.append(generator.choice(directories[:6]) / f"directory-{number}")
        directories[-1].mkdir()
        set_random_permissions(directories[-1], generator)
    for number in range(90):
        create_tile(index, path := generator.choice(directories) / f"file-{number}", 0o600)
        set_random_permissions(path, generator)
    assert run_pmfs("snapshot", "create", shared_mount.path, "random").returncode == 0
    (shared_mount.path / ".snapshots").chmod(0o755)

    def compare_with_kernel():
        for root in mount_directory, shared_mount.path / ".snapshots/random" / mount_directory.name:
            paths = [parent / name for parent, _, names in root.walk() for name in names]
            expected = [str(path.relative_to(root)) for path in paths if os.access(path, os.R_OK)]
            assert 10 < len(expected) < 80
            assert (
                find_paths(root)
                == query_paths(pmfs.spatial_index(root, index.name))
                == sorted(expected)
            )

    run_as_user(compare_with_kernel)


def test_delete_does_not_reveal_the_box_of_a_write_only_file(mount_directory, index):
    create_tile(index, mount_directory / "write-only", 0o622)

    def check_delete():
        for box in UNIT_BOX, (5, 5, 6, 6):
            with expect_errno(errno.EACCES):
                index.delete(box, "write-only")

    run_as_user(check_delete)
    assert query_paths(index) == ["write-only"]


def test_batch_size_does_not_reveal_hidden_entries(mount_directory, index):
    create_tile(index, mount_directory / "public")
    create_tile(index, mount_directory / "private", 0o600)
    index.insert_many([UNIT_BOX] * 999, "private")
    box_count = lib.RTREE_ENOUGH_HITS // 1000 + 5
    packed = pmfs.base.boxes.pack_boxes([UNIT_BOX] * box_count, 2)

    def check_queries():
        assert (
            RemoteRegions(str(mount_directory)).query_many(index.name.encode(), 2, packed)[2]
            == box_count
        )
        assert list(map(len, index.query_many([UNIT_BOX] * box_count))) == [1] * box_count

    run_as_user(check_queries)
    assert list(map(len, index.query_many([UNIT_BOX] * box_count))) == [1001] * box_count
