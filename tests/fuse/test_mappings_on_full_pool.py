"""A store to a kernel mapping is either kept or raises SIGBUS, and loads keep working."""

import contextlib
import errno
import os
import signal
import tempfile
from pathlib import Path

import pytest

import pmfs
from pmfs.client.pool import PoolClient
from pmfs.fs.admin.mkfs import make_pool
from tests.support import machine
from tests.support.direct import get_preload_environment, start_mapper
from tests.support.fsck import assert_fsck_clean
from tests.support.full_pool import fill_pool
from tests.support.library import (
    MIB,
    PAGE,
    create_checked_pool,
    expect_errno,
    make_format_1,
    write_file,
)
from tests.support.model.directory import Directory, SystemFile
from tests.support.model.sharing import PmfsMount
from tests.support.mounts import (
    MODES,
    SHARED_MOUNT_SECONDS,
    create_cached_writes_patch,
    mount_pool,
    run_pmfs,
)
from tests.support.polling import wait_until

POOL_BYTES = 8 * MIB
PAGE_COUNT = 300
SIZE = PAGE_COUNT * PAGE
OLD_CONTENTS = b"o" * SIZE
MAP_SHARED = "mapping = map_file('file', mmap.MAP_SHARED); len(mapping)"
LOAD_EACH_PAGE = f"mapping[::{PAGE}]"


@pytest.fixture(
    scope="module",
    params=[
        "direct",
        *(pytest.param(mode, marks=pytest.mark.slow) for mode in ("page", "pyfuse3")),
    ],
)
def mode(request):
    return request.param


@pytest.fixture(scope="module")
def shared_mount(mode):
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir=machine.TMPFS) as directory:
        make_pool(path := Path(directory, "pool"), POOL_BYTES)
        with mount_pool(
            path, *MODES[mode], patch=create_cached_writes_patch(mode), seconds=SHARED_MOUNT_SECONDS
        ) as mount:
            yield mount
        assert_fsck_clean(path)


@pytest.fixture
def root(shared_mount):
    """The empty root directory of the mount. The teardown asserts that no reservation remains."""
    yield shared_mount.path
    with contextlib.closing(PoolClient(str(shared_mount.path))) as client:
        for name, *_ in client.snapshots():
            client.delete_snapshot(name)
    fill_pool(Directory(shared_mount.path))
    assert os.statvfs(shared_mount.path).f_bavail == 0
    for path in shared_mount.path.iterdir():
        path.unlink()


@pytest.fixture
def process(root):
    with start_mapper(root) as process:
        yield process


def create_snapshot(root, name="before"):
    with contextlib.closing(PoolClient(str(root))) as client:
        client.create_snapshot(name)


def create_sparse_file(root, size=SIZE):
    with open(root / "file", "wb") as file:
        file.truncate(size)


def clone_file(root):
    with open(root / "file", "rb") as source, open(root / "copy", "wb") as target:
        assert os.copy_file_range(source.fileno(), target.fileno(), SIZE) == SIZE


def punch_file(root):
    with SystemFile(root / "file", "r+") as file:
        file.punch_hole(0, SIZE)


def truncate_and_extend_file(root):
    os.truncate(root / "file", 0)
    os.truncate(root / "file", SIZE)


# After each of these functions, a write to any page of `file` must allocate. Each value is the
# resulting contents of `file`.
CHANGES = {
    clone_file: OLD_CONTENTS,
    create_snapshot: OLD_CONTENTS,
    punch_file: bytes(SIZE),
    truncate_and_extend_file: bytes(SIZE),
}


def store_until_sigbus(process, page_count=PAGE_COUNT):
    """Stores one byte to each page. Returns how many stores completed."""
    for index in range(page_count):
        if process(f"mapping[{index * PAGE}] = ord('s'); 0") == signal.SIGBUS:
            return index
    assert process("mapping.flush()") is None
    return page_count


def assert_stores_are_kept(root, old_contents, store_count):
    expected = bytearray(old_contents)
    expected[: store_count * PAGE : PAGE] = b"s" * store_count
    assert (root / "file").read_bytes() == expected


@pytest.mark.parametrize("is_cached_before", [False, True], ids=["uncached", "cached"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_store_that_needs_a_page_is_kept_or_raises_sigbus(
    root, process, change, is_cached_before
):
    (root / "file").write_bytes(OLD_CONTENTS)
    process(MAP_SHARED)
    if is_cached_before:
        process(LOAD_EACH_PAGE)
    change(root)
    fill_pool(Directory(root))
    store_count = store_until_sigbus(process)
    assert store_count < PAGE_COUNT
    assert_stores_are_kept(root, CHANGES[change], store_count)


def test_a_clone_reserves_for_cached_pages_or_evicts_them(root, process):
    """The pool is filled first, so no later ENOSPC evicts the pages."""
    (root / "copy").touch()
    (root / "file").write_bytes(OLD_CONTENTS)
    os.truncate(root / "filler", fill_pool(Directory(root)) - 20 * PAGE)
    # Opening the file later would drop its cached pages.
    process("source = os.open('file', os.O_RDONLY); target = os.open('copy', os.O_WRONLY); 0")
    process(MAP_SHARED)
    process(LOAD_EACH_PAGE)
    process("copy_file_range = ctypes.CDLL(None).copy_file_range; 0")
    assert process(f"copy_file_range(source, None, target, None, {SIZE}, 0)") == SIZE
    store_count = store_until_sigbus(process)
    assert store_count < PAGE_COUNT
    assert_stores_are_kept(root, OLD_CONTENTS, store_count)
    assert (root / "copy").read_bytes() == OLD_CONTENTS


def test_pages_that_a_write_has_cached_are_tracked(root, process):
    (root / "filler").write_bytes(bytes(SIZE + 20 * PAGE))
    fill_pool(Directory(root), "rest")
    (root / "filler").unlink()
    create_sparse_file(root)
    process(MAP_SHARED)
    assert process(f"os.write(os.open('file', os.O_WRONLY), b'o' * {SIZE})") == SIZE
    clone_file(root)
    assert_stores_are_kept(root, OLD_CONTENTS, store_until_sigbus(process))


def test_stores_are_kept_in_pages_cached_before_writer_opened(root, process):
    create_sparse_file(root)
    fill_pool(Directory(root))
    process(
        f"mapping = map_file('file', mmap.MAP_SHARED, mode=os.O_RDONLY, prot=1); {LOAD_EACH_PAGE}"
    )
    process(f"reader = mapping; {MAP_SHARED}")
    store_count = store_until_sigbus(process)
    assert store_count < PAGE_COUNT
    assert_stores_are_kept(root, bytes(SIZE), store_count)


def test_stores_are_kept_in_pages_cached_by_concurrent_reader(root, process):
    create_sparse_file(root)
    fill_pool(Directory(root))
    process(f"reader = map_file('file', mmap.MAP_SHARED, mode=os.O_RDONLY, prot=1); {MAP_SHARED}")
    assert process(f"reader[::{PAGE}]") == bytes(PAGE_COUNT)
    assert_stores_are_kept(root, bytes(SIZE), store_until_sigbus(process))


@pytest.mark.parametrize("is_preallocated", [False, True], ids=["written", "preallocated"])
def test_stores_to_a_files_own_pages_are_kept_on_a_full_pool(root, process, is_preallocated):
    old_contents = bytes(SIZE) if is_preallocated else OLD_CONTENTS
    with open(root / "file", "wb", 0) as file:
        os.posix_fallocate(file.fileno(), 0, SIZE) if is_preallocated else file.write(OLD_CONTENTS)
    fill_pool(Directory(root))
    process(MAP_SHARED)
    assert [store_until_sigbus(process) for _ in range(2)] == [PAGE_COUNT] * 2
    assert_stores_are_kept(root, old_contents, PAGE_COUNT)


@pytest.mark.parametrize("is_launched", [False, True], ids=["kernel", "pmfs-run"])
def test_another_writer_cannot_take_the_space_of_dirty_pages(root, process, is_launched):
    create_sparse_file(root)
    with start_mapper(root, get_preload_environment() if is_launched else None) as writer:
        writer("fd = os.open('filler', os.O_WRONLY | os.O_CREAT); 0")
        process(f"{MAP_SHARED}; mapping[::{PAGE}] = b's' * {PAGE_COUNT}; 0")
        assert writer(f"[os.write(fd, bytes({PAGE})) for _ in range({POOL_BYTES})]") == "ENOSPC"
    assert process("mapping.flush()") is None
    assert_stores_are_kept(root, bytes(SIZE), PAGE_COUNT)


@pytest.mark.parametrize("change", [clone_file, create_snapshot, punch_file])
def test_loads_and_private_stores_work_on_a_full_pool(root, process, change):
    (root / "file").write_bytes(OLD_CONTENTS)
    change(root)
    fill_pool(Directory(root))
    expected = CHANGES[change]
    process(MAP_SHARED)
    assert process(LOAD_EACH_PAGE) == expected[::PAGE]
    process(
        f"mapping = map_file('file', mmap.MAP_PRIVATE); mapping[::{PAGE}] = b'p' * {PAGE_COUNT}; 0"
    )
    assert process(LOAD_EACH_PAGE) == b"p" * PAGE_COUNT
    assert (root / "file").read_bytes() == expected


def test_another_file_stays_readable_after_stores_have_raised_sigbus(root, process):
    create_sparse_file(root, 60 * PAGE)
    (root / "file").rename(root / "other")
    create_sparse_file(root)
    fill_pool(Directory(root))
    process(MAP_SHARED)
    assert store_until_sigbus(process) < PAGE_COUNT
    with start_mapper(root) as reader:
        assert reader(f"map_file('other', mmap.MAP_PRIVATE)[::{PAGE}]") == bytes(60)
        assert reader(f"os.read(os.open('other', os.O_RDWR), {MIB}).count(0)") == 60 * PAGE


def test_loads_from_more_holes_than_the_pool_has_pages_allocate_nothing(root, process):
    create_sparse_file(root, 3 * POOL_BYTES)
    initial_free_pages = os.statvfs(root).f_bavail
    process(MAP_SHARED)
    assert process(LOAD_EACH_PAGE) == bytes(3 * POOL_BYTES // PAGE)
    assert (os.statvfs(root).f_bavail, (root / "file").stat().st_blocks) == (initial_free_pages, 0)


def write_in_transaction(root):
    with pmfs.transaction(root) as transaction:
        transaction.write_bytes("new", OLD_CONTENTS)


def allocate_file(root):
    with open(root / "new", "wb") as file:
        os.posix_fallocate(file.fileno(), 0, SIZE)


def insert_regions(root):
    (root / "new").touch()
    boxes = [(index, index) for index in range(8000)]
    pmfs.spatial_index(root, "index", 1).insert_many(boxes, "new")
    pmfs.spatial_index(root, "index").drop()


def create_symlinks(root):
    for index in range(200):
        (root / str(index)).symlink_to("t" * 2000)


@pytest.mark.parametrize(
    "use_space",
    [
        lambda root: (root / "new").write_bytes(OLD_CONTENTS),
        allocate_file,
        create_symlinks,
        insert_regions,
        write_in_transaction,
    ],
    ids=["write", "fallocate", "symlink", "regions", "transaction"],
)
def test_clean_page_reservations_are_reclaimed_for_other_writers(root, process, use_space):
    create_sparse_file(root, (os.statvfs(root).f_bavail - 40) * PAGE)
    process(f"{MAP_SHARED}; len({LOAD_EACH_PAGE})")
    use_space(root)
    assert process("mapping[0] = 1; mapping.flush()") is None


def test_the_logs_of_many_small_files_do_not_lose_stores(root, process):
    """The write-back of each file needs a log page, and the pool's reserve has fewer."""
    file_count = 600
    for index in range(file_count):
        (root / str(index)).write_bytes(b"o")
    fill_pool(Directory(root))
    process("mappings = []; resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))")
    store = "mappings.append(map_file('{}', mmap.MAP_SHARED)); mappings[-1][0] = ord('s'); 0"
    assert {process(store.format(index)) for index in range(file_count)} == {0}
    contents = b"".join((root / str(index)).read_bytes() for index in range(file_count))
    assert contents == b"s" * file_count


def test_clean_page_reservations_are_reclaimed_for_direct_mapping(scratch_dir):
    make_pool(path := scratch_dir / "pool", POOL_BYTES)
    with (
        mount_pool(path) as mount,
        start_mapper(mount.path) as process,
        start_mapper(mount.path, get_preload_environment()) as client,
    ):
        for name in "direct", "file":
            create_sparse_file(mount.path, POOL_BYTES * 5 // 8)
            (mount.path / "file").rename(mount.path / name)
        process(f"{MAP_SHARED}; len({LOAD_EACH_PAGE})")
        assert client("is_direct(map_file('direct'))") is True


@pytest.mark.slow
def test_a_store_to_a_cached_page_raises_sigbus_once_the_pool_rejects_changes(scratch_dir):
    make_pool(path := scratch_dir / "pool", POOL_BYTES)
    with mount_pool(path) as mount, start_mapper(mount.path) as process:
        (mount.path / "file").write_bytes(OLD_CONTENTS)
        process(f"{MAP_SHARED}; mapping[0]")
        path.unlink()
        wait_until(lambda: process("mapping[0] = 1; 0") == signal.SIGBUS, interval_seconds=0.05)
        assert (mount.path / "file").read_bytes() == OLD_CONTENTS
        mount.kill()


# A process can fault its pages in again between the eviction and a snapshot's second attempt.
SKIP_FIRST_EVICTION = """
from pmfs.fuse.eviction import Evictor
evict_files = Evictor.evict_files
async def skip_once(self, inos):
    Evictor.evict_files = evict_files
Evictor.evict_files = skip_once
"""


def test_a_snapshot_that_cannot_reserve_for_cached_pages_fails(scratch_dir):
    with create_checked_pool(path := scratch_dir / "pool", POOL_BYTES) as pool:
        write_file(pool, "file", OLD_CONTENTS)
        pool.truncate("filler", fill_pool(pool) - 20 * PAGE)
    with mount_pool(path, patch=SKIP_FIRST_EVICTION) as mount, start_mapper(mount.path) as process:
        process(f"{MAP_SHARED}; len({LOAD_EACH_PAGE})")
        with expect_errno(errno.ENOSPC):
            PmfsMount(mount.path).create_snapshot("before")
        assert PmfsMount(mount.path).snapshots() == []
        assert_stores_are_kept(mount.path, OLD_CONTENTS, store_count := store_until_sigbus(process))
        assert store_count == PAGE_COUNT
    assert_fsck_clean(path)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["format-1", "mirror"])
def test_stores_are_kept_or_raise_sigbus_on_format_1_and_mirror(scratch_dir, layout):
    path = scratch_dir / "pool"
    if layout == "format-1":
        make_format_1(path, POOL_BYTES)
    else:
        result = run_pmfs("mkfs", path, "--size", POOL_BYTES, "--mirror", scratch_dir / "second")
        assert result.returncode == 0, result.stderr
    with mount_pool(path) as mount, start_mapper(mount.path) as process:
        create_sparse_file(mount.path, 2 * POOL_BYTES)
        process(MAP_SHARED)
        store_count = store_until_sigbus(process, 2 * POOL_BYTES // PAGE)
        assert POOL_BYTES // 2 < store_count * PAGE < POOL_BYTES
        assert_stores_are_kept(mount.path, bytes(2 * POOL_BYTES), store_count)
    assert_fsck_clean(path)
