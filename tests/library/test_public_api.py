"""Pins the public interface. Released names must keep working, so change these lists with care."""

import inspect
import io
import re
from pathlib import Path

import pmfs
from tests.support.library import run_python
from tests.support.manual import check_example_output

PROJECT = Path(__file__).parents[2]

POOL = """
chattr(path, mode)
chmod(path, mode, *, follow_symlinks=True)
chown(path, uid, gid, *, follow_symlinks=True)
clone(source, target)
close()
closed
create(path, size, *, force=False, data_checksums=True, mirror=None)
create_snapshot(name)
delete_snapshot(name)
exchange(src, dst)
exists(path, *, follow_symlinks=True)
find(box, directory='.')
getxattr(path, attribute, *, follow_symlinks=True)
grow(size)
link(src, dst, *, follow_symlinks=False)
listdir(path='.')
listxattr(path, *, follow_symlinks=True)
lsattr(path)
lstat(path)
makedirs(name, mode=511, exist_ok=False)
mkdir(path, mode=511)
mkfifo(path, mode=438)
mknod(path, mode=384, device=0)
open(name, mode='r', buffering=-1, encoding=None, errors=None, newline=None)
open_snapshot(name)
persistence
readlink(path)
recovery
remove(path)
removexattr(path, attribute, *, follow_symlinks=True)
rename(src, dst, *, no_replace=False)
replace(src, dst)
rmdir(path)
scandir(path='.')
setxattr(path, attribute, value, flags=0, *, follow_symlinks=True)
snapshots()
spatial_index(name, dimensions=None)
spatial_indexes()
stat(path, *, follow_symlinks=True)
statvfs()
symlink(src, dst)
transaction()
truncate(path, length)
unlink(path)
utime(path, times=None, *, ns=None, follow_symlinks=True)
walk(top, topdown=True, onerror=None, followlinks=False)
"""

FILE_BEYOND_IO = """
fallocate(offset, size, /, *, keep_size=False, zero=False)
mmap(length=0, offset=0, *, writable=None)
mode
name
peek(size=0, /)
pread(size, offset, /)
punch_hole(offset, size, /)
pwrite(data, offset, /)
stat()
"""

TRANSACTION = """
mkdir(path, mode=511)
open(path, mode='r', *, encoding=None, errors=None, newline=None)
read_bytes(path)
rename(source, target)
rmdir(path)
unlink(path)
write_bytes(path, data)
"""

SPATIAL_INDEX = """
delete(box, path, offset=0, length=None)
delete_many(boxes, paths, offsets=0, lengths=None)
dimensions
drop()
insert(box, path, offset=0, length=None)
insert_many(boxes, paths, offsets=0, lengths=None)
name
query(box)
query_many(boxes)
"""

DIR_ENTRY = """
inode()
is_dir(*, follow_symlinks=True)
is_file(*, follow_symlinks=True)
is_symlink()
name
path
stat(*, follow_symlinks=True)
"""


def format_signature(member):
    if not callable(member):
        return ""
    parameters = inspect.signature(member).parameters.values()
    return str(
        inspect.Signature(
            [parameter.replace(annotation=parameter.empty) for parameter in parameters]
        )
    )


def list_public_members(value, inherited=()):
    names = [name for name in dir(value) if not name.startswith("_") and name not in inherited]
    return [name + format_signature(getattr(value, name)) for name in names]


def test_public_names_and_signatures_are_unchanged(pool, file):
    assert pmfs.__all__ == [
        *("ConflictError", "DirEntry", "File", "Hit", "Mapping", "Pool", "PoolError", "Snapshot"),
        *("SpatialIndex", "Transaction", "spatial_index", "transaction"),
    ]
    assert all(getattr(pmfs, name).__name__ == name for name in pmfs.__all__)
    assert format_signature(pmfs.Pool.open) == (
        "(path, *, lock='srl-tree', segment_size=4096, read_only=False, require_durable=False, "
        "degraded=False)"
    )
    assert list_public_members(pool) == POOL.strip().splitlines()
    assert list_public_members(file, dir(io.BufferedIOBase)) == FILE_BEYOND_IO.strip().splitlines()
    assert list_public_members(next(pool.scandir())) == DIR_ENTRY.strip().splitlines()
    assert list_public_members(pool.transaction()) == TRANSACTION.strip().splitlines()
    assert format_signature(pmfs.transaction) == "(directory)"
    assert list_public_members(pool.spatial_index("name")) == SPATIAL_INDEX.strip().splitlines()
    assert format_signature(pmfs.spatial_index) == "(directory, name, dimensions=None)"
    assert pmfs.Hit._fields == ("path", "offset", "length", "box")
    assert issubclass(pmfs.ConflictError, OSError)


def test_the_version_is_that_of_the_distribution():
    assert f'\nversion = "{pmfs.__version__}"\n' in (PROJECT / "pyproject.toml").read_text()


def test_importing_the_package_does_not_load_the_engine():
    loaded = run_python("import sys, pmfs.cli; print(*sys.modules)").split()
    assert not {"pmfs.engine", "pmfs.library", "trio"} & set(loaded)


def test_class_and_instance_open_have_distinct_types(tmp_path):
    program = tmp_path / "program.py"
    program.write_text(
        "import pmfs\n"
        "pool = pmfs.Pool.open('pool', read_only=True)\n"
        "reveal_type(pool)\n"
        "reveal_type(pool.open('name', 'rb').pread(1, 0))\n"
        "reveal_type(pool.open('name').read())\n"
        "pool.open('name', read_only=True)\n"
    )
    check = "import sys, mypy.api; print(mypy.api.run(sys.argv[1:])[0])"
    options = ["--follow-imports=silent", f"--cache-dir={tmp_path}"]
    report = run_python(check, *options, program, PROJECT / "pmfs/__init__.py")
    revealed = re.findall(r'Revealed type is "(?:[\w.]+\.)?(\w+)"', report)
    assert revealed == ["Pool", "bytes", "str"]
    assert set(re.findall(r"\.py:(\d+): error", report)) == {"6"}


def test_the_example_in_the_manual_runs(scratch_dir):
    check_example_output("library.md", scratch_dir)
