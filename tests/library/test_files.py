"""File objects behave as those of the built-in `open`."""

import array
import csv
import errno
import gzip
import io
import os
import pickle
import tarfile
import zipfile

import pytest

from tests.support.library import PAGE, count_free_pages, expect_errno, read_file, write_file

MODES = [kind + form + plus for kind in "rwxa" for form in ("", "b", "t") for plus in ("", "+")]


def trace_file_calls(opener, name, mode):
    """Opens `name` with `opener` and returns the result or exception type of a series of calls."""
    results = []

    def record_call(call, *arguments):
        try:
            results.append(call(*arguments))
        except (OSError, ValueError, TypeError) as error:
            results.append(type(error))

    try:
        file = opener(name, mode)
    except OSError as error:
        return type(error)
    text = b"new\nlines" if "b" in mode else "new\nlines"
    for call in (file.readable, file.writable, file.seekable, file.isatty, file.tell):
        record_call(call)
    for _ in range(2):
        record_call(file.write, text)
        record_call(file.write, 5)
        record_call(file.flush)
        record_call(file.tell)
        record_call(file.seek, 0)
        record_call(file.readline)
        record_call(file.read, 2)
        record_call(file.readlines)
        record_call(file.seek, 2)
    record_call(file.truncate, 7)
    record_call(file.seek, 0, os.SEEK_END)
    file.close()
    for call in (file.tell, file.flush, file.seekable, file.__enter__, file.close):
        record_call(call)
    with opener(name, "rb") as reopened:
        return results, file.closed, reopened.read()


@pytest.mark.parametrize("mode", MODES)
def test_each_mode_matches_builtin_open(pool, tmp_path, mode):
    write_file(pool, "old", b"one\ntwo\r\nthree")
    (tmp_path / "old").write_bytes(b"one\ntwo\r\nthree")
    for name in ("old", "missing"):
        assert trace_file_calls(pool.open, name, mode) == trace_file_calls(
            open, tmp_path / name, mode
        )


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        *[({"mode": mode}, ValueError) for mode in ("", "rw", "ww", "wbt", "wq", "w++", "b")],
        ({"mode": os.O_WRONLY}, TypeError),
        ({"mode": "wb", "encoding": "utf-8"}, ValueError),
        ({"mode": "w", "encoding": "utf-9"}, LookupError),
        ({"mode": "w", "newline": "x"}, ValueError),
    ],
)
def test_invalid_open_arguments_are_rejected_before_truncation(pool, arguments, error):
    write_file(pool, "file", b"original")
    with pytest.raises(error):
        pool.open("file", **arguments)
    assert read_file(pool, "file") == b"original"


def test_text_is_encoded_and_written_through(pool):
    with pool.open("file", "w", encoding="utf-16-le", newline="\r\n") as file:
        file.write("é\n")
        assert read_file(pool, "file") == "é\r\n".encode("utf-16-le")
        assert (file.name, file.mode, type(file)) == ("file", "w", io.TextIOWrapper)
    with pool.open("file", encoding="utf-16-le") as file:
        assert list(file) == ["é\n"]


def test_a_reader_never_sees_stale_bytes(pool, file):
    file.write(b"one\ntwo\n")
    with pool.open("file", "rb") as reader:
        assert reader.readline() == b"one\n"
        file.pwrite(b"TWO", 4)
        assert reader.readline() == b"TWO\n"


@pytest.mark.parametrize("length", [0, 254, 255, 256, 257, 1023, 1024, 3 * 1024**2])
def test_readline_handles_any_line_length(file, length):
    line = b"x" * length + b"\n"
    file.writelines([line, line, b"end"])
    file.seek(0)
    assert file.readline(length) == line[:-1]
    assert list(file) == [b"\n", line, b"end"]


def test_pread_and_pwrite_do_not_move_the_position(file):
    assert file.pwrite(b"abc", 5) == 3
    assert file.pread(100, 3) == b"\0\0abc"
    assert file.pread(2**62, 6) == b"bc"
    assert file.pread(1, 2**63 - 1) == file.pread(0, 0) == b""
    assert file.pwrite(b"", 1000) == 0
    assert (file.tell(), file.stat().st_size) == (0, 8)


def test_any_buffer_is_counted_in_bytes(file):
    numbers = array.array("q", range(5))
    assert file.write(numbers) == file.pwrite(memoryview(numbers), 40) == 40
    copy = array.array("q", bytes(96))
    file.seek(0)
    assert file.readinto(copy) == 80
    assert copy.tolist() == [*range(5), *range(5), 0, 0]


def test_bad_arguments_change_nothing(pool, file):
    file.write(b"kept")
    for call, arguments in [
        (file.pread, (-1, 0)),
        (file.pread, (1, -1)),
        (file.pwrite, (b"x", -1)),
        (file.seek, (-1,)),
        (file.truncate, (-1,)),
        (file.fallocate, (-1, 1)),
        (file.fallocate, (0, 0)),
        (file.punch_hole, (0, -1)),
    ]:
        with expect_errno(errno.EINVAL):
            call(*arguments)
    for call, arguments, error in [
        (file.pwrite, ("text", 0), TypeError),
        (file.pwrite, (b"x", 1.0), TypeError),
        (file.pread, (1.5, 0), TypeError),
        (file.pread, (1, 0.5), TypeError),
        (pool.mknod, ("node", 1.5), TypeError),
        (file.pwrite, (b"x", 2**64), OverflowError),
        (file.write, (memoryview(b"abcd")[::2],), BufferError),
        (file.readinto, (b"frozen",), TypeError),
        (file.seek, (0, 9), ValueError),
        (file.fileno, (), io.UnsupportedOperation),
        (pickle.dumps, (file,), TypeError),
    ]:
        with pytest.raises(error):
            call(*arguments)
    assert (file.tell(), file.pread(100, 0)) == (4, b"kept")


def test_holes_are_found_and_their_pages_freed(pool, file):
    file.write(b"x" * 8 * PAGE)
    free_before = count_free_pages(pool)
    file.punch_hole(PAGE + 1, 3 * PAGE)
    file.truncate(20 * PAGE)
    assert count_free_pages(pool) == free_before + 2
    assert file.stat().st_blocks == (6 + 1) * 8  # includes one log page
    assert file.seek(0, os.SEEK_HOLE) == 2 * PAGE
    assert file.seek(2 * PAGE + 1, os.SEEK_DATA) == 4 * PAGE
    assert file.seek(4 * PAGE + 1, os.SEEK_DATA) == 4 * PAGE + 1
    assert file.seek(4 * PAGE, os.SEEK_HOLE) == 8 * PAGE
    for offset, whence in [(8 * PAGE, os.SEEK_DATA), (20 * PAGE, os.SEEK_HOLE), (-1, os.SEEK_DATA)]:
        with expect_errno(errno.ENXIO):
            file.seek(offset, whence)


def test_unlinked_file_is_freed_at_its_last_close(pool):
    write_file(pool, "neighbour")
    free_before = count_free_pages(pool)
    first, second = pool.open("file", "wb"), pool.open("file", "rb")
    pool.unlink("file")
    first.write(b"x" * 10 * PAGE)
    first.truncate(5 * PAGE)
    first.close()
    assert (second.stat().st_nlink, second.read()) == (0, b"x" * 5 * PAGE)
    second.close()
    assert count_free_pages(pool) == free_before


def test_standard_library_modules_accept_file_objects(pool):
    with pool.open("a.zip", "wb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("inner", "zipped")
    with pool.open("a.zip", "rb") as file, zipfile.ZipFile(file) as archive:
        assert archive.read("inner") == b"zipped"
    with pool.open("a.tar", "wb") as file, tarfile.open(fileobj=file, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("inner"))
    with pool.open("a.tar", "rb") as file, tarfile.open(fileobj=file) as archive:
        assert archive.getnames() == ["inner"]
    with pool.open("a.gz", "wb") as file, gzip.open(file, "wt", newline="") as text:
        csv.writer(text).writerow(["a", "b\n"])
    with pool.open("a.gz", "rb") as file, gzip.open(file, "rt", newline="") as text:
        assert list(csv.reader(text)) == [["a", "b\n"]]
    with pool.open("a.pickle", "wb+") as file:
        pickle.dump([1], file)
        pickle.dump([2], file)
        file.seek(0)
        assert (pickle.load(file), pickle.load(file)) == ([1], [2])
