import contextlib
import errno
import stat

from pmfs.engine.media import PAGE_BYTES
from pmfs.fs.namespace.names import ROOT, Creator
from pmfs.fs.volume import Volume

FILE, DIRECTORY, OWNER = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755, Creator(0, 0)


@contextlib.contextmanager
def suppress_enospc():
    try:
        yield
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise


def test_renames_cannot_exhaust_the_reserve_for_removals_and_overwrites(pool_path):
    with Volume.open(pool_path) as volume:
        namespace, engine = volume.namespace, volume.engine
        names = [b"%d" % index for index in range(2 * engine.get_stats()["reserve_pages"])]
        directories = [namespace.create(ROOT, b"d" + name, DIRECTORY, OWNER).ino for name in names]
        for name in names:
            namespace.create(ROOT, name, FILE, OWNER)
        filler = namespace.open(namespace.create(ROOT, b"filler", FILE, OWNER).ino)
        with suppress_enospc():
            while True:
                engine.append(filler, bytes(PAGE_BYTES))

        # Each rename allocates the first log page of an empty directory.
        moved_count = 0
        with suppress_enospc():
            for name, directory in zip(names, directories, strict=True):
                namespace.rename(ROOT, name, directory, name)
                moved_count += 1
        assert 0 < moved_count < len(names)

        engine.write(filler, bytes(1 << 20), 0)
        for name in names[moved_count:]:
            namespace.rename(ROOT, name, ROOT, b"r" + name)
        for name in names[moved_count:]:
            namespace.unlink(ROOT, b"r" + name)
