"""Which closes send a FLUSH. tests/run/test_small_readers.py has the clients' side."""

import errno
import os

from tests.support.mounts import mount_pool

SMALL_FILE_BYTES = 64 * 1024


def close_and_detect_flush(fd):
    """Closes `fd`, whose daemon is dead, so that the call fails if it sends a request."""
    try:
        os.close(fd)
    except OSError as error:
        assert error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
        return True
    return False


def test_only_a_reader_of_a_small_file_closes_without_flush(pool_path):
    expected_flushes = {
        (0, os.O_RDONLY): False,
        (SMALL_FILE_BYTES, os.O_RDONLY): False,
        (SMALL_FILE_BYTES + 1, os.O_RDONLY): True,
        (1, os.O_WRONLY): True,
        (1, os.O_RDWR): True,
    }
    with mount_pool(pool_path, "--cache", "direct") as mount:
        for size, _ in expected_flushes:
            (mount.path / str(size)).write_bytes(bytes(size))
        fds = {
            (size, flags): os.open(mount.path / str(size), flags)
            for size, flags in expected_flushes
        }
        mount.kill()
        flushes = {case: close_and_detect_flush(fd) for case, fd in fds.items()}
    assert flushes == expected_flushes
