"""Path handling and the `os`-like methods, where the model test cannot compare with the host."""

import errno
import os
import stat
import time
from pathlib import PurePosixPath

import pytest

from tests.support.library import expect_errno, read_file, write_file


def test_the_root_is_the_working_directory_and_its_own_parent(pool):
    pool.mkdir("/d")
    write_file(pool, "//../../d/./file", b"inside")
    pool.symlink("/d/file", "d/absolute")
    pool.symlink("../../../d", "d/climbing")
    assert read_file(pool, "d/absolute") == read_file(pool, "d/climbing/file") == b"inside"
    assert os.path.samestat(pool.stat("/"), pool.stat("d/../.."))


def test_the_root_cannot_be_made_moved_or_removed(pool):
    pool.mkdir("d")
    for expected_errno, call, *arguments in [
        (errno.EEXIST, pool.mkdir, "/"),
        (errno.EBUSY, pool.rmdir, "/"),
        (errno.EISDIR, pool.unlink, "/"),
        (errno.EISDIR, pool.open, "/", "w"),
        (errno.EBUSY, pool.rename, "/", "d/e"),
        (errno.EBUSY, pool.rename, "d", "/"),
    ]:
        with expect_errno(expected_errno):
            call(*arguments)


def test_forty_links_are_followed_and_no_more(pool):
    write_file(pool, "0", b"end")
    for number in range(1, 42):
        pool.symlink(str(number - 1), str(number))
    assert read_file(pool, "40") == b"end"
    for mode in ("rb", "wb"):
        with expect_errno(errno.ELOOP):
            pool.open("41", mode)


def test_long_names_and_paths_are_rejected(pool):
    write_file(pool, "é" * 127 + "x")
    assert stat.S_ISDIR(pool.stat("./" * 2047 + ".").st_mode)
    for path in ("é" * 128, "./" * 2048):
        with expect_errno(errno.ENAMETOOLONG):
            pool.mkdir(path)


def test_invalid_paths_are_rejected(pool):
    with pytest.raises(ValueError, match="null"):
        pool.mkdir("a\0b")
    with pytest.raises(ValueError, match="null"):
        pool.symlink("a\0b", "link")
    with pytest.raises(TypeError):
        pool.open(3)
    assert pool.listdir() == []


def test_results_have_the_string_type_of_the_path(pool):
    pool.mkdir(PurePosixPath("d"))
    pool.symlink(b"\xfe", b"d/\xff")
    assert pool.listdir(b"d") == [b"\xff"]
    assert pool.listdir(PurePosixPath("d")) == ["\udcff"]
    assert (pool.readlink("d/\udcff"), pool.readlink(b"d/\xff")) == ("\udcfe", b"\xfe")
    (entry,) = pool.scandir(b"d")
    assert (entry.name, entry.path, entry.is_file()) == (b"\xff", b"d/\xff", False)
    assert entry.inode() == pool.lstat(entry).st_ino


def test_errors_have_builtin_classes_and_name_their_paths(pool):
    with pytest.raises(FileNotFoundError) as caught:
        pool.open(PurePosixPath("missing"))
    assert str(caught.value) == str(OSError(errno.ENOENT, os.strerror(errno.ENOENT), "missing"))
    write_file(pool, "file")
    with pytest.raises(NotADirectoryError) as caught:
        pool.rename("file", b"file/below")
    assert (caught.value.filename, caught.value.filename2) == ("file", b"file/below")


def test_makedirs_and_exists_behave_as_in_os(pool):
    pool.makedirs("a/b//c/", 0o700)
    pool.makedirs(b"a/b", exist_ok=True)
    pool.makedirs("a/new/../d")
    pool.symlink("nowhere", "dangling")
    write_file(pool, "a/file")
    assert sorted(pool.listdir("a")) == ["b", "d", "file", "new"]
    assert stat.S_IMODE(pool.stat("a/b/c").st_mode) == 0o700
    assert pool.exists("dangling", follow_symlinks=False)
    assert not any(map(pool.exists, ["dangling", "a/file/below", ""]))
    for path, exist_ok in [("a/b", False), ("a/file", True), ("dangling", True)]:
        with pytest.raises(FileExistsError):
            pool.makedirs(path, exist_ok=exist_ok)
    with pytest.raises(NotADirectoryError):
        pool.makedirs("a/file/x/y")


@pytest.mark.parametrize("topdown", [True, False])
@pytest.mark.parametrize("followlinks", [True, False])
def test_walk_matches_os_walk(pool, tmp_path, monkeypatch, topdown, followlinks):
    monkeypatch.chdir(tmp_path)
    walks = []
    for fs in (pool, os):
        fs.makedirs("top/a/b")
        fs.makedirs("top/pruned/c")
        fs.mkfifo("top/a/fifo")
        for name, target in [("to_a", "a"), ("dangling", "none"), ("loop", "loop")]:
            fs.symlink(target, f"top/{name}")
        visited = {}
        for path, directories, file_names in fs.walk("top", topdown, followlinks=followlinks):
            visited[path] = (
                sorted(directories),
                sorted(file_names),
                os.path.dirname(path) in visited,
            )
            directories[:] = [name for name in directories if name != "pruned"]
        errors = []
        assert list(fs.walk("missing", onerror=errors.append)) == []
        walks.append((visited, [str(error) for error in errors]))
    assert walks[0] == walks[1]


def test_a_directory_can_be_emptied_while_it_is_scanned(pool):
    for number in range(300):
        write_file(pool, str(number))
    for entry in pool.scandir():
        pool.remove(entry)
    assert pool.listdir() == []


def test_new_files_use_the_current_umask(pool):
    previous = os.umask(0o027)
    try:
        write_file(pool, "file")
        os.umask(0o002)
        pool.mkdir("directory")
    finally:
        os.umask(previous)
    assert stat.filemode(pool.stat("file").st_mode) == "-rw-r-----"
    assert stat.filemode(pool.stat("directory").st_mode) == "drwxrwxr-x"


@pytest.mark.parametrize("times", [(1.5, -1.25), (-1e-10, 1234567890.123456789), (3, 2**33)])
def test_times_in_seconds_are_rounded_as_os_rounds_them(pool, scratch_dir, times):
    pool.utime("/", times)
    os.utime(scratch_dir, times)
    actual, expected = pool.stat("/"), os.stat(scratch_dir)
    assert isinstance(actual, os.stat_result)
    assert (actual.st_atime_ns, actual.st_mtime_ns) == (expected.st_atime_ns, expected.st_mtime_ns)


def test_every_change_sets_the_change_time(pool, file):
    for change in [
        lambda: file.write(b"x"),
        lambda: file.truncate(0),
        lambda: file.fallocate(0, 1),
        lambda: file.punch_hole(0, 1),
        lambda: pool.chmod("file", 0o600),
        lambda: pool.chown("file", -1, -1),
        lambda: pool.utime("file"),
        lambda: pool.setxattr("file", "user.a", b""),
        lambda: pool.removexattr("file", "user.a"),
        lambda: pool.link("file", "second"),
        lambda: pool.replace("second", "third"),
        lambda: pool.unlink("third"),
    ]:
        before = file.stat().st_ctime_ns
        time.sleep(0.011)  # One tick of the coarsest kernel clock.
        change()
        assert before < file.stat().st_ctime_ns <= time.time_ns()


def test_chown_accepts_objects_with_an_index_method(pool):
    class Identifier:
        def __init__(self, number):
            self.number = number

        def __index__(self):
            return self.number

    pool.chown("/", 5, 6)
    pool.chown("/", Identifier(7), Identifier(-1))
    assert (pool.stat("/").st_uid, pool.stat("/").st_gid) == (7, 6)


def test_invalid_attributes_are_rejected(pool):
    before = pool.stat("/")
    for error, call in [
        (ValueError, lambda: pool.utime("/", (1, 1), ns=(1, 1))),
        (ValueError, lambda: pool.utime("/", (float("nan"), 1))),
        (TypeError, lambda: pool.utime("/", (1,))),
        (OverflowError, lambda: pool.utime("/", (1e30, 1))),
        (OverflowError, lambda: pool.chown("/", 2**32, 0)),
        (OverflowError, lambda: pool.mknod("node", 2**32 + 0o644)),
        (OverflowError, lambda: pool.mkfifo("node", -(2**63))),
        (TypeError, lambda: pool.chmod("/", "755")),
        (TypeError, lambda: pool.setxattr("/", "user.a", "text")),
        (TypeError, lambda: pool.setxattr("/", "user.a", 5)),
    ]:
        with pytest.raises(error):
            call()
    assert pool.stat("/").st_ctime_ns == before.st_ctime_ns
