"""Makes the sample pools of a new format version: `python -m tests.released.make`.

Those of a released version are never made again.
"""

import contextlib
import json
import lzma
import os
import random
import stat
import tempfile
from pathlib import Path

import pmfs
from pmfs.engine import lib
from pmfs.fs.admin.grow import grow_pool
from pmfs.fs.admin.mirror import attach_mirror
from pmfs.fs.namespace import acl
from tests.check.samples import Builder, add_late_files, populate_pool
from tests.released.contents import describe_pool_and_snapshots
from tests.support import machine
from tests.support.library import write_file
from tests.support.poison import poison_pages

FORMAT = 2
HERE = Path(__file__).parent
ACL = [(acl.OWNER, 7, 0), (acl.USER, 5, 1234), (acl.OWNING_GROUP, 5, 0), (acl.MASK, 5, 0)]


def add_attributes(pool):
    pool.mkdir("/shared", 0o755)
    pool.chmod("/shared", 0o3775)
    for name in (acl.ACCESS, acl.DEFAULT):
        pool.setxattr("/shared", name, acl.encode([*ACL, (acl.OTHER, 0, 0)]))
    pool.open(b"/shared/not \xff utf-8", "wb").close()
    pool.setxattr("/empty", "user.largest", b"x" * 65536)
    pool.utime("/empty", ns=(-(10**18) - 1, 2**62 + 1))
    pool.mknod("/socket", stat.S_IFSOCK | 0o600)
    pool.mknod("/disk", stat.S_IFBLK | 0o600, os.makedev(259, 70000))
    with pool.open("/scattered", "wb") as file:  # compaction writes map entries for this one
        rng = random.Random(1)
        for step in range(9000):
            file.pwrite(bytes([step % 251]) * 4096, rng.randrange(40 if step < 200 else 20) * 4096)
            if step % 200 == 0:
                file.pwrite(b"once", (50 + step // 200) * 4096)


def add_indexes(pool):
    rng = random.Random(2)

    def generate_box(dimensions):
        low = [rng.randrange(-100, 100) / 4 for _ in range(dimensions)]
        return [*low, *(coordinate + rng.randrange(8) for coordinate in low)]

    for path, dimensions in ("/dir", 1), ("/plain", 2), ("/sparse", 3), ("/renamed", 4):
        pool.setxattr(path, "user.pmfs.box", ",".join(map(str, generate_box(dimensions))).encode())
    ranges = pool._session.volume.namespace.inodes.indexes.ranges
    ranges.create(b"tall", 1, 0, width=6)
    ranges.create(b"broad", 2, 1000, width=100)
    for name, dimensions in ("tall", 1), ("broad", 2), ("volumes", 3), ("events", 4):
        index, boxes = (
            pool.spatial_index(name, dimensions),
            [generate_box(dimensions) for _ in range(150)],
        )
        index.insert_many(boxes, "/long-log", range(150), 10)
        index.delete_many(boxes[:30], "/long-log", range(30), 10)
        index.insert(generate_box(dimensions), "/plain")


def add_snapshots(pool):
    """Creates three snapshots and deletes the second, whose copies pass to the first."""
    for name in "first", "deleted", "last":
        pool.create_snapshot(name)
        write_file(pool, f"/dir/after-{name}", name.encode())
        with pool.open("/overwritten", "r+b") as file:
            file.pwrite(name.encode(), 4090)
        pool.spatial_index("volumes").insert([0, 0, 0, 1, 1, len(name)], "/plain")
    pool.delete_snapshot("deleted")
    pool.unlink("/dir/short")
    pool.clone("/cleaned", "/clone")
    with pool.open("/clone", "r+b") as file:
        file.pwrite(b"its own", 5000)


def add_flags_and_losses(pool, path):
    for name, flag in ("/immutable", "+i"), ("/append-only", "+a"):
        write_file(pool, name, name.encode())
        pool.chattr(name, flag)
    volume = pool._session.volume
    builder = Builder(volume, file_count=100)
    builder.create_file("/lost", (0, 3 * 4096), lambda handle: volume.mark_lost(handle, 4096, 4096))
    write_file(pool, "/on-a-bad-page", b"poisoned" * 512)
    poison_pages(path, path.read_bytes().index(b"poisoned" * 512) // 4096)


def commit_many(pool, directory):
    """Commits more inodes than a transaction's log holds without an overflow page."""
    with pool.transaction() as tx:
        tx.mkdir(directory)
        for number in range(40):
            tx.write_bytes(f"{directory}/{number}", b"%d" % number * (number % 8 == 0))


def crash_inside_commit(pool, path):
    """Returns the pool's image at the last fence at which a transaction's log is live."""
    images = []

    def observe(is_fence, *_):
        if is_fence:
            logs = media.read(lib.FIRST_TX_LOG_PAGE * 4096, 256 * lib.TX_LOG_COUNT)
            if max(memoryview(logs).cast("I")[1::64]) > lib.TX_INLINE_VERSIONS:
                images.append(path.read_bytes())
        return 0

    media = pool._session.volume.media
    media.set_observer(observe)
    commit_many(pool, "/never")
    media.set_observer(None)
    return images[-1]


def save_sample(name, data):
    with (HERE / f"v{FORMAT}-{name}.xz").open("xb") as file:
        file.write(lzma.compress(data))


def create_sample(kind):
    crashed = kind == "crashed"
    with tempfile.TemporaryDirectory(dir=machine.TMPFS) as directory:
        path, second = Path(directory, "pool"), Path(directory, "second")
        pmfs.Pool.create(path, "2M", data_checksums=kind == "clean").close()
        grow_pool(path, 8 << 20)
        with pmfs.Pool.open(path) as pool, contextlib.ExitStack() as stack:
            builder = Builder(pool._session.volume)
            populate_pool(builder)
            add_attributes(pool)
            add_indexes(pool)
            add_snapshots(pool)
            add_late_files(builder, crashed=crashed)
            commit_many(pool, "/together")
            if kind == "clean":
                add_flags_and_losses(pool, path)
            if crashed:
                mapping = stack.enter_context(
                    stack.enter_context(pool.open("/clone", "r+b")).mmap()
                )
                memoryview(mapping)[9000:9006] = b"pinned"
            expected = describe_pool_and_snapshots(pool)
            image = crash_inside_commit(pool, path) if crashed else None
        if kind == "mirror":
            attach_mirror(str(path), str(second), lambda *_: None)
            save_sample("mirror.second", second.read_bytes())
        save_sample(f"{kind}.pool", image or path.read_bytes())
    save_sample(f"{kind}.json", json.dumps(expected).encode())


if __name__ == "__main__":
    for kind in "clean", "crashed", "mirror":
        create_sample(kind)
