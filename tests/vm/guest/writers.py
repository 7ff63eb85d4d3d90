"""Threads that overwrite one file indefinitely, and the check of that file after a crash.

Each thread counts its returned writes in a ledger, which is memory that outlives the crash. A
write's data follows from its number, so the ledger determines what the file may contain.
"""

import itertools
import mmap
import os
import struct
import subprocess
import sys
import threading

LEDGER_BYTES = 4096

_FILE = "shared"
_SLOTS = 8
_SIZES = (4096, 5008, 512 * 1024)
_INTERFACES = ("kernel", "run")  # a process for each
_WRITERS = len(_INTERFACES) * len(_SIZES)
_ROW = struct.Struct(f"{_WRITERS}Q")  # a ledger has a row for each pool
_BYTES_PER_WRITER = _SLOTS * max(_SIZES)


def start_writers(directory, ledger, row):
    """Returns the processes, which end at the first error."""
    with open(directory / _FILE, "wb") as file:
        file.truncate(_WRITERS * _BYTES_PER_WRITER)
    command = [sys.executable, "-IS", __file__, directory / _FILE, ledger, str(row)]
    launchers = {"kernel": [], "run": ["pmfs", "run", "--"]}
    return [
        subprocess.Popen([*launchers[interface], *command, interface]) for interface in _INTERFACES
    ]


def are_under_way(ledger, row):
    return min(_read_counts(ledger, row)) > 4 * _SLOTS


def verify_writes(directory, ledger, row):
    assert are_under_way(ledger, row)
    contents = (directory / _FILE).read_bytes()
    for writer, count in enumerate(_read_counts(ledger, row)):
        for number in range(count - _SLOTS, count):
            offset, data = _describe_write(writer, number)
            allowed = [data]
            if number + _SLOTS == count:  # the write that was under way had this slot
                allowed.append(_describe_write(writer, count)[1])
            actual = contents[offset : offset + len(data)]
            is_allowed = actual in allowed
            assert is_allowed, (
                f"write {number} of {writer}: {set(struct.iter_unpack('2Q', actual))}"
            )


def _describe_write(writer, number):
    size = _SIZES[writer % len(_SIZES)]
    offset = writer * _BYTES_PER_WRITER + number % _SLOTS * size
    return offset, struct.pack("2Q", writer + 1, number) * (size // 16)


def _map_ledger(ledger):
    with open(ledger, "r+b") as file:
        return mmap.mmap(file.fileno(), LEDGER_BYTES)


def _read_counts(ledger, row):
    with _map_ledger(ledger) as memory:
        return _ROW.unpack_from(memory, row * _ROW.size)


def _write_forever(path, ledger, row, interface):
    def run(writer):
        try:
            for number in itertools.count():
                offset, data = _describe_write(writer, number)
                if os.pwrite(fd, data, offset) != len(data):
                    raise OSError("a short write")
                counts[int(row) * _WRITERS + writer] = number + 1
        except OSError as error:
            print(error, file=sys.stderr, flush=True)
            os._exit(1)

    fd = os.open(path, os.O_RDWR)
    counts = memoryview(_map_ledger(ledger)).cast("Q")
    first = _INTERFACES.index(interface) * len(_SIZES)
    for writer in range(first, first + len(_SIZES)):
        threading.Thread(target=run, args=[writer]).start()


if __name__ == "__main__":
    _write_forever(*sys.argv[1:])
