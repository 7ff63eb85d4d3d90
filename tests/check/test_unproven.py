"""Data that a repair cannot verify gives an error through every interface until it is
overwritten."""

import contextlib
import errno
import json
import os
import signal
import subprocess

import pytest

from pmfs import Pool
from pmfs.check.checker import check_pool
from pmfs.check.format import layout
from pmfs.check.format.layout import SLOT_BYTES, VERSION_BYTES
from pmfs.check.problems import Kind
from pmfs.check.repair.driver import repair_pool
from pmfs.fs.namespace import acl
from pmfs.fs.namespace.names import RENAME_EXCHANGE
from pmfs.fs.volume import Volume
from tests.check.blocks import File, build_pool, read_files, verify_blocks
from tests.check.forge import Forge
from tests.check.samples import PAGE, Builder
from tests.support.fsck import assert_fsck_clean
from tests.support.launcher import launch_client
from tests.support.library import (
    MIB,
    create_python_command,
    expect_errno,
    make_format_1,
    read_file,
    write_file,
)
from tests.support.mounts import mount_pool, run_pmfs

ZERO_RANGE = 0x10


@pytest.fixture
def path(scratch_dir):
    return scratch_dir / "pool"


@contextlib.contextmanager
def damage_and_repair(path):
    """Yields a Forge of the pool at `path`, then writes the modified image and repairs it."""
    forge = Forge(path.read_bytes())
    yield forge
    path.write_bytes(forge.image)
    assert repair_pool(path, allow_loss=True).report.problems == []
    assert repair_pool(path, allow_loss=True).repaired == []


def write_in_two_log_pages(pool, name):
    """Pages 0 to 62 have their entries in the first page of the log, and 63 to 69 in the second."""
    with pool.open(name, "wb") as file:
        for _ in range(70):
            file.write(b"d" * PAGE)
            file.flush()


def get_page_states(pool, name, page_count):
    """Returns the first byte of each page, with "!" for EIO."""
    states = b""
    with pool.open(name, "rb") as file:
        for page in range(page_count):
            try:
                states += file.pread(1, page * PAGE)
            except OSError as error:
                assert error.errno == errno.EIO
                states += b"!"
    return states


@pytest.fixture
def repaired(path):
    """A pool whose /file has lost its first 63 pages, also in the snapshot "before"."""
    with Pool.create(path, "4M") as pool:
        write_in_two_log_pages(pool, "file")
        pool.create_snapshot("before")
    with damage_and_repair(path) as forge:
        forge.wipe_page(forge.get_node("/file").log_pages[0])
    yield path
    assert_fsck_clean(path)


def test_library_gives_eio_until_the_page_is_overwritten(repaired):
    with Pool.open(repaired) as pool, pool.open("file", "r+b") as file:
        assert (file.seek(0, os.SEEK_DATA), file.seek(0, os.SEEK_HOLE)) == (0, 70 * PAGE)
        for call in (
            lambda: file.pwrite(b"part", 5),
            lambda: pool.clone("file", "clone"),
            file.mmap,
        ):
            with expect_errno(errno.EIO):
                call()
        file.pwrite(b"n" * PAGE, PAGE)
    with Pool.open(repaired) as pool, pool.open_snapshot("before") as snapshot:
        assert get_page_states(pool, "file", 70) == b"!n" + b"!" * 61 + b"d" * 7
        assert get_page_states(snapshot, "file", 70) == b"!" * 63 + b"d" * 7
    with Volume.open(repaired) as volume:
        volume.snapshots.roll_back(b"before")
    with Pool.open(repaired) as pool:
        assert get_page_states(pool, "file", 70) == b"!" * 63 + b"d" * 7


def test_copies_mappings_and_clients_get_an_error_on_a_mount(repaired, tmp_path):
    with mount_pool(repaired) as mount:
        for source in "file", ".snapshots/before/file":
            for command in (
                ["cp", "--sparse=always", source, tmp_path / "copy"],
                ["cp", source, "copy"],
                ["tar", "-cSf", tmp_path / "archive", source],
            ):
                assert subprocess.run(command, cwd=mount.path, capture_output=True).returncode
        program = """
            import mmap, resource, sys
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            mmap.mmap((file := open(sys.argv[1], "r+b")).fileno(), 0)[0]
        """
        assert subprocess.run(create_python_command(program, mount.path / "file")).returncode == (
            -signal.SIGBUS
        )
        with launch_client() as client:
            fd = client.open(mount.path / "file")
            assert (client.pread(fd, 1), client.pread(fd, 1, 63 * PAGE)) == ("EIO", b"d")


@pytest.mark.parametrize("size", [1024 * MIB, 2**43])
@pytest.mark.parametrize("is_full", [False, True])
def test_a_sparse_file_needs_no_space_for_its_lost_range(size, is_full, path):
    with Pool.create(path, "1M") as pool:
        with pool.open("file", "wb") as file:
            file.pwrite(b"d", size - 1)
        if is_full:
            with pool.open("filler", "wb") as file, expect_errno(errno.ENOSPC):
                while True:
                    file.write(bytes(PAGE))
    with damage_and_repair(path) as forge:
        forge.wipe_page(forge.get_node("/file").log_pages[0])
    assert [file.ranges for file in check_pool(path).lost] == [[(0, size)]]
    with Pool.open(path) as pool, pool.open("file", "r+b") as file:
        assert file.seek(0, os.SEEK_HOLE) == size
        with expect_errno(errno.EIO):
            file.pread(1, size - 1)
        if not is_full:
            file.pwrite(b"n" * PAGE, 0)
            assert get_page_states(pool, "file", 2) == b"n!"


def test_format_1_records_lost_ranges(path):
    make_format_1(path, 2 * MIB)
    with Pool.open(path) as pool:
        write_in_two_log_pages(pool, "file")
    with damage_and_repair(path) as forge:
        forge.wipe_page(forge.get_node("/file").log_pages[0])
    superblock = Forge(path.read_bytes()).check_state.superblock
    assert (superblock.is_format_2, superblock.has_lost_ranges) == (False, True)
    with Pool.open(path) as pool:
        assert get_page_states(pool, "file", 70) == b"!" * 63 + b"d" * 7


def test_an_inline_file_gives_eio_for_a_page_with_two_owners(path):
    with Pool.create(path, "1M") as pool:
        for name in "first", "second":
            write_file(pool, name, b"d" * 2 * PAGE)
    with damage_and_repair(path) as forge:
        pages = (
            forge.get_node("/first").record.inline_pages[0],
            *forge.get_node("/second").record.inline_pages[1:],
        )
        forge.set_inode("/second", log=layout.unpack_root(layout.INLINE.pack(*pages)))
    with Pool.open(path) as pool:
        assert [get_page_states(pool, name, 2) for name in ("first", "second")] == [b"!d", b"!d"]


@pytest.mark.parametrize("kept_bytes", [0, 100, PAGE])
def test_file_with_unverified_size_ends_in_eio(kept_bytes, path):
    """The crashed pool loses the entry of the one write that made the file long."""
    with Pool.create(path, "2M") as pool, pool.open("file", "wb") as file:
        file.pwrite(b"d" * 9 * PAGE, 0)
        if kept_bytes:
            file.pwrite(b"n" * kept_bytes, 0)
        image = path.read_bytes()
    path.write_bytes(image)
    with damage_and_repair(path) as forge:
        forge.randomize_bytes(forge.get_slot_offsets("/file")[0], SLOT_BYTES)
    with Pool.open(path) as pool, expect_errno(errno.EIO):
        read_file(pool, "file")


def test_lost_zero_range_does_not_expose_old_data(path):
    def workload(builder):
        file = File(builder, "/file")
        file.write(0, 8)
        builder.engine.allocate(file.handle, ZERO_RANGE, 2 * PAGE, 2 * PAGE)
        file.labels[2:4] = None, None
        file.write(7)
        return [file]

    pool = build_pool(workload)
    forge = Forge(pool.image)
    forge.randomize_bytes(forge.get_slot_offsets("/file")[1], SLOT_BYTES)
    path.write_bytes(forge.image)
    problems = repair_pool(path, allow_loss=True).repaired
    assert verify_blocks(pool, read_files(path, pool.labels), problems) == {"/file": 7}


def test_an_older_inode_version_does_not_restore_revoked_access(path):
    with Pool.create(path, "1M") as pool:
        write_file(pool, "file", b"secret")
        pool.chmod("file", 0o4755)
        pool.chmod("file", 0o600)
    with damage_and_repair(path) as forge:
        forge.randomize_bytes(forge.get_node("/file").version.offset, VERSION_BYTES)
    with Pool.open(path) as pool:
        assert (pool.stat("file").st_mode & 0o7777, read_file(pool, "file")) == (0o700, b"secret")


def test_a_lost_acl_does_not_give_its_mask_to_the_group(path):
    entries = [(acl.OWNER, 6, 0), (acl.USER, 6, 7), (acl.OWNING_GROUP, 0, 0), (acl.MASK, 6, 0)]
    with Pool.create(path, "1M") as pool:
        write_file(pool, "file")
        pool.setxattr("file", acl.ACCESS, acl.encode([*entries, (acl.OTHER, 0, 0)]))
        assert pool.stat("file").st_mode & 0o777 == 0o660
    with damage_and_repair(path) as forge:
        forge.wipe_page(forge.get_node("/file").attribute_pages[0])
    with Pool.open(path) as pool:
        assert pool.stat("file").st_mode & 0o777 == 0o600


@pytest.mark.parametrize("lost", ["records", "version", "records of a copy"])
def test_a_lost_exchange_leaves_no_name_with_the_wrong_file(lost, path):
    with Pool.create(path, "1M") as pool:
        pool.mkdir("dir")
        for name in "bystander", "first", "second":
            write_file(pool, f"dir/{name}", name.encode())
        inos = [pool.stat(f"dir/{name}").st_ino for name in ("first", "second")]
    with Volume.open(path) as volume:
        names = [
            *Builder(volume).resolve_parent("/dir/first"),
            *Builder(volume).resolve_parent("/dir/second"),
        ]
        volume.namespace.rename(*names, RENAME_EXCHANGE)
    directory = "/dir"
    if lost == "records of a copy":
        directory = "/.snapshots/old/dir"
        with Pool.open(path) as pool:
            pool.create_snapshot("old")
            write_file(pool, "dir/later")
    with damage_and_repair(path) as forge:
        if lost == "version":
            forge.randomize_bytes(forge.get_node(directory).version.offset, VERSION_BYTES)
        else:
            forge.randomize_bytes(forge.get_slot_offsets(directory)[3], 2 * SLOT_BYTES)
    names = Forge(path.read_bytes()).get_node(directory).names
    assert sorted(names) == [b"bystander", b"first#%d" % inos[0], b"second#%d" % inos[1]]


def test_lost_creations_do_not_invalidate_other_names(path):
    with Pool.create(path, "1M") as pool:
        for name in "abcd":
            write_file(pool, name)
        pool.chmod("a", 0o600)
    with damage_and_repair(path) as forge:
        forge.randomize_bytes(forge.get_slot_offsets("/")[2], 2 * SLOT_BYTES)
    with Pool.open(path) as pool:
        assert sorted(pool.listdir("/")) == ["a", "b", "lost+found"]


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_data_whose_checksums_are_destroyed_is_readable_only_on_request(is_mirrored, path, pmfs):
    replicas = [path, path.with_name("second")][: 1 + is_mirrored]
    with Pool.create(path, "2M", mirror=replicas[1] if is_mirrored else None) as pool:
        write_file(pool, "file", b"d" * PAGE)
    for replica in replicas:
        forge = Forge(replica.read_bytes())
        forge.wipe_page(layout.FIRST_CHECKSUM_PAGE)
        replica.write_bytes(forge.image)
    assert (pmfs("fsck", "-y", path).status, pmfs("scrub", path).status) == (0, 4)
    assert pmfs("fsck", "--accept-data", path).status == 16
    report = json.loads(pmfs("fsck", "-y", "--accept-data", "--json", path).out)
    assert [
        (problem["kind"], problem["path"], problem["ranges"]) for problem in report["repaired"]
    ] == [(Kind.DATA_MISMATCH.name.lower(), "/file", [{"offset": 0, "length": PAGE}])]
    assert pmfs("fsck", "-y", "--accept-data", path).status == 0
    with Pool.open(path) as pool:
        assert read_file(pool, "file") == b"d" * PAGE


def test_accepting_data_prefers_the_intact_replica(path, pmfs):
    with Pool.create(path, "2M", mirror=path.with_name("second")) as pool:
        write_file(pool, "file", b"d" * PAGE)
    path.write_bytes(path.read_bytes().replace(b"d" * PAGE, b"x" * PAGE))
    assert pmfs("fsck", "-y", "--accept-data", path).status == 0
    with Pool.open(path) as pool:
        assert read_file(pool, "file") == b"d" * PAGE


def test_online_scrub_lists_the_lost_ranges_as_fsck_does(repaired):
    expected = json.loads(run_pmfs("fsck", "--json", repaired).stdout)["lost"]
    assert expected[0]["ranges"] == [{"offset": 0, "length": 63 * PAGE}]
    with mount_pool(repaired) as mount:
        result = run_pmfs("scrub", "--json", mount.path)
    assert (result.returncode, json.loads(result.stdout)["lost"]) == (0, expected)


@pytest.mark.parametrize("protection", ["PROT_READ", "PROT_READ | mmap.PROT_WRITE"])
@pytest.mark.parametrize("size", [8 * PAGE, 2**43])
def test_a_direct_mapping_does_not_show_a_lost_hole_as_zeros(size, protection, path):
    """The larger file records its loss in the inode flag, so its log has real holes."""
    with Pool.create(path, "4M") as pool, pool.open("file", "wb") as file:
        file.pwrite(b"d", size - 1)
    with damage_and_repair(path) as forge:
        forge.wipe_page(forge.get_node("/file").log_pages[0])
    program = f"""
        import mmap, os, resource, sys
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        mmap.mmap(os.open(sys.argv[1], os.O_RDWR), {PAGE}, prot=mmap.{protection})[0]
    """
    with mount_pool(path) as mount:
        result = run_pmfs("run", "--", *create_python_command(program, mount.path / "file"))
        lost = json.loads(run_pmfs("scrub", "--json", mount.path).stdout)["lost"]
    is_killed = result.returncode in (-signal.SIGBUS, 128 + signal.SIGBUS)
    assert is_killed or f"Errno {errno.EIO}" in result.stderr
    assert lost[0]["ranges"] == [{"offset": 0, "length": size}]
