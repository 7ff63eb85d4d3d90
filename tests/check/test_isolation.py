"""After the loss of any metadata page, the files that do not depend on it remain fully usable."""

import contextlib
import errno
import os

import pytest

import pmfs
from pmfs.check.format import layout
from pmfs.check.state import METADATA
from pmfs.client.regions import RemoteRegions
from pmfs.fs.volume import Volume
from tests.check.forge import Forge
from tests.support.library import expect_errno
from tests.support.mounts import mount_pool

BOX, UNIT_BOX, DISJOINT_BOX = "user.pmfs.box", (0, 0, 1, 1), (8, 8, 9, 9)
ROOTS = "tiles", "junk"


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """Two identical directory trees, each with separate inode pages and a separate named index."""
    path = tmp_path_factory.mktemp("isolation") / "pool"
    with pmfs.Pool.create(path, "4M") as pool:
        for root in ROOTS:
            for number in range(16):
                pool.open(f"{root}-{number}", "wb").close()
            pool.mkdir(root)
            pool.mkdir(f"{root}/sub")
            pool.setxattr(f"{root}/sub", "user.note", b"a directory")
            pool.symlink("file", f"{root}/link")
            for name in f"{root}/file", f"{root}/sub/file":
                with pool.open(name, "wb") as file:
                    file.write(name.encode())
                pool.setxattr(name, BOX, b"0,0,1,1")
                pool.spatial_index(root, 2).insert(UNIT_BOX, name)
    return path.read_bytes()


@pytest.fixture
def path(scratch_dir):
    return scratch_dir / "pool"


def get_tree_pages(forge, root):
    """Returns the metadata pages that the directory tree `root` needs, excluding the indexes."""
    names = "", "/sub", "/link", "/file", "/sub/file"
    nodes = [forge.get_node("/"), *(forge.get_node(root + name) for name in names)]
    return {layout.FIRST_CHECKSUM_PAGE, *forge.check_state.pointer_pages.values()}.union(
        *([*n.log_pages, *n.attribute_pages, n.version.offset // layout.PAGE_BYTES] for n in nodes)
    )


def get_index_pages(forge, key):
    """Returns the root page of the index `key`, and the anchor pages up to and including its
    own."""
    indexes = forge.check_state.indexes
    index = forge.get_index(key)
    return {
        index.root_page,
        *(predecessor.page for predecessor in indexes[: indexes.index(index) + 1]),
    }


def access_damaged_tree(pool, root):
    for call in (
        lambda: pool.find(UNIT_BOX, root),
        lambda: pool.spatial_index(root).query(UNIT_BOX),
        lambda: pool.listdir(f"{root}/sub"),
        lambda: pool.open(f"{root}/file", "rb").close(),
    ):
        with contextlib.suppress(OSError):
            call()


def exercise_tree(pool, root, page, forge):
    files = [f"{root}/file", f"{root}/sub/file"]
    if page not in get_index_pages(forge, 2):
        assert pool.find(UNIT_BOX, root) == ["file", "sub/file"]
    if page not in get_index_pages(forge, root.encode()):
        assert sorted(hit.path for hit in pool.spatial_index(root).query(UNIT_BOX)) == files
    for number in range(40):
        pool.mkdir(f"{root}/new-{number}")
    for number in range(40):
        pool.rmdir(f"{root}/new-{number}")
    pool.rename(files[0], f"{root}/moved")
    with pool.open(f"{root}/moved", "rb+") as file:
        assert file.read() == files[0].encode()
        file.write(b"more")
    for name in f"{root}/moved", f"{root}/link", files[1]:
        pool.unlink(name)
    pool.rmdir(f"{root}/sub")


@pytest.mark.parametrize(("root", "other_root"), [ROOTS, ROOTS[::-1]])
def test_tree_is_usable_after_loss_of_any_unrelated_metadata_page(root, other_root, image, path):
    check_state = (original := Forge(image)).check_state
    pages = {page for page, state in enumerate(check_state.page_states) if state == METADATA}
    for page in sorted(pages - get_tree_pages(original, root)):
        print("page", page)
        forge = Forge(image)
        forge.wipe_page(page)
        path.write_bytes(forge.image)
        with pmfs.Pool.open(path) as pool:
            access_damaged_tree(pool, other_root)
            exercise_tree(pool, root, page, original)
        with Volume.open(path) as volume:
            assert volume.recovery is None and volume.engine.is_writable


def test_damaged_pointer_page_disables_only_its_inode_numbers(image, path):
    forge = Forge(image)
    pointers_offset = forge.check_state.pointer_pages[1, 0] * layout.PAGE_BYTES
    first_unused = len(forge.check_state.cell_pages)
    forge.write_bytes(
        pointers_offset + 8 * first_unused, bytes(layout.PAGE_BYTES - 8 * first_unused)
    )
    path.write_bytes(forge.image)
    with pmfs.Pool.open(path) as pool:
        for number in range(40):
            pool.mkdir(f"new-{number}")
    with Volume.open(path) as volume:
        assert volume.recovery is None


DAMAGE = {
    "directory": lambda forge: forge.wipe_page(forge.get_node("junk/sub").log_pages[0]),
    "attributes": lambda forge: forge.wipe_page(forge.get_node("junk/file").attribute_pages[0]),
    "inode": lambda forge: forge.randomize_bytes(
        forge.get_cell_offset("junk/sub/file"), layout.CELL_BYTES
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_query_that_depends_on_damaged_metadata_gives_eio(damage, image, path):
    DAMAGE[damage](forge := Forge(image))
    path.write_bytes(forge.image)
    with pmfs.Pool.open(path) as pool:
        for directory in "/", "junk":
            with expect_errno(errno.EIO):
                pool.find(UNIT_BOX, directory)
            assert pool.find(DISJOINT_BOX, directory) == []
        if damage != "attributes":
            with expect_errno(errno.EIO):
                pool.spatial_index("junk").query(UNIT_BOX)


def test_query_does_not_omit_a_hard_link_in_a_damaged_directory(image, path):
    path.write_bytes(image)
    with pmfs.Pool.open(path) as pool:
        pool.setxattr("tiles/file", BOX, b"8,8,9,9")
        pool.link("tiles/file", "junk/sub/again")
    DAMAGE["directory"](forge := Forge(path.read_bytes()))
    path.write_bytes(forge.image)
    with pmfs.Pool.open(path) as pool:
        assert pool.find(DISJOINT_BOX, "tiles") == ["file"]
        with expect_errno(errno.EIO):
            pool.find(DISJOINT_BOX, "/")


def test_mount_isolates_damage_to_the_affected_tree(image, path):
    forge = Forge(image)
    for damage in DAMAGE.values():
        damage(forge)
    forge.randomize_bytes(
        forge.get_cell_offset("junk/sub/file") + layout.CELL_BYTES, layout.CELL_BYTES
    )
    path.write_bytes(forge.image)
    with mount_pool(path) as mount:
        tiles = mount.path / "tiles"
        assert RemoteRegions(str(tiles)).find(UNIT_BOX, b".") == [b"file", b"sub/file"]
        assert pmfs.spatial_index(tiles, "junk").query(UNIT_BOX) == []
        with expect_errno(errno.EIO):
            RemoteRegions(str(mount.path)).find(UNIT_BOX, b".")
        os.mkdir(tiles / "new")
        os.unlink(tiles / "file")
    with Volume.open(path) as volume:
        assert volume.recovery is None
