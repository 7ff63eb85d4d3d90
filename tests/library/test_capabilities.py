"""File capabilities are removed if and only if the file's contents or owner change."""

import pytest

from tests.support.capabilities import CAPABILITY, CHANGES, NAME, assert_removes_capabilities


@pytest.mark.parametrize("change", CHANGES)
def test_content_or_owner_change_removes_capabilities(pool, change):
    assert_removes_capabilities(pool, change)


def test_other_operations_keep_capabilities(pool, file):
    pool.mkdir("directory")
    for path in ("file", "directory"):
        pool.setxattr(path, NAME, CAPABILITY)
    file.read()
    file.write(b"")
    file.pwrite(b"", 0)
    pool.chmod("file", 0o755)
    pool.utime("file")
    pool.rename("file", "moved")
    pool.chown("directory", 7, 7)
    with pytest.raises(IsADirectoryError):
        pool.truncate("directory", 0)
    assert pool.getxattr("moved", NAME) == pool.getxattr("directory", NAME) == CAPABILITY


@pytest.mark.parametrize("mode", [0o6755, 0o2644])
def test_changes_of_contents_keep_setuid_and_setgid_as_for_root(pool, file, mode):
    pool.chown("file", 7, 7)
    pool.chmod("file", mode)
    for change in (
        lambda: file.write(b"data"),
        lambda: file.pwrite(b"data", 9000),
        lambda: file.fallocate(0, 20000),
        lambda: file.fallocate(0, 5000, zero=True),
        lambda: file.punch_hole(0, 5000),
        lambda: file.truncate(1),
        lambda: pool.truncate("file", 2),
        lambda: pool.open("file", "wb").close(),
    ):
        pool.setxattr("file", NAME, CAPABILITY)
        change()
        assert (file.stat().st_mode & 0o7777, pool.listxattr("file")) == (mode, [])
