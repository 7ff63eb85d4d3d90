"""Reads small files in /proc, at a fraction of the cost of a file object."""

import os

_CHUNK_BYTES = 64 * 1024


def read_proc_file(path: str) -> bytes:
    """Returns the contents of the file at `path`, which is relative to /proc."""
    fd, chunks = os.open(f"/proc/{path}", os.O_RDONLY), []
    try:
        while chunk := os.read(fd, _CHUNK_BYTES):
            chunks.append(chunk)
    finally:
        os.close(fd)
    return b"".join(chunks)


def read_proc_field(path: str, key: str) -> list[bytes]:
    """Returns the values on the line `key: VALUE...` of `path`, or an empty list if it has none.

    Only a line feed ends a line. The kernel escapes no other control character in a thread's name.
    """
    text = (b"\n" + read_proc_file(path)).partition(b"\n%b:" % key.encode())[2]
    return text.partition(b"\n")[0].split()
