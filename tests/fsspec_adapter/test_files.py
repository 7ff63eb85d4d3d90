"""Reads, writes and atomic replacement through fsspec."""

import errno
import gzip
import os
import pickle
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest

from tests.support.backends import BACKENDS, open_filesystem
from tests.support.library import MIB, expect_errno, run_python
from tests.support.manual import check_example_output

PROJECT = Path(__file__).parents[2]


def test_the_example_in_the_manual_runs(scratch_dir):
    check_example_output("fsspec.md", scratch_dir)


@pytest.mark.parametrize("name", ["frame.csv", "deep/frame.csv.gz", "frame.csv.zip"])
def test_pandas_round_trip(pool_path, name):
    frame = pd.DataFrame({"n": range(1000), "word": "größe"})
    frame.to_csv(f"pmfs://{name}", index=False, storage_options={"pool": pool_path})
    assert pd.read_csv(f"pmfs://{name}", storage_options={"pool": pool_path}).equals(frame)
    if name.endswith(".csv") or not pd.__version__.startswith("2."):  # see docs/fsspec.md
        assert pd.read_csv(f"pmfs://{name}::{pool_path}").equals(frame)


def test_byte_ranges_have_slice_semantics(fs):
    fs.pipe("file", data := b"0123456789")
    bounds = [None, 0, 3, 10, 2**70, -1, -4, -20]
    for start in bounds:
        assert [fs.cat_file("file", start, end) for end in bounds] == [
            data[start:end] for end in bounds
        ]
    assert (fs.head("file", 2), fs.tail("file", 2)) == (b"01", b"89")
    assert fs.read_block("file", 8, 5) == b"89"


def test_open_modes_create_append_and_update(fs):
    for mode, data in [("x", "one\n"), ("a", "two\n"), ("r+", "O")]:
        with fs.open("new/file", mode) as file:
            file.write(data)
    fs.touch("new/file", truncate=False)
    with fs.open("new/file") as file:
        assert (file.size, list(file)) == (8, [b"One\n", b"two\n"])
    with pytest.raises(FileNotFoundError):
        fs.open("missing/file", "r+b")
    with pytest.raises(ValueError, match="'append'"):
        fs.pipe_file("new/file", b"", mode="append")
    assert fs.find("/", withdirs=True) == ["/", "/new", "/new/file"]


def test_the_position_follows_a_files_own_appends(fs, monkeypatch):
    def write_and_append_elsewhere(data):
        count = write(data)
        other.write(b"other")
        return count

    with fs.open("log", "ab+") as file, fs.open("log", "ab") as other:
        write = file.handle.write
        monkeypatch.setattr(file.handle, "write", write_and_append_elsewhere)
        file.write(b"own")
        assert (file.tell(), file.read()) == (3, b"other")


def test_a_file_being_read_pickles_with_its_position(fs):
    fs.pipe("file", b"abc")
    with fs.open("file") as file:
        file.read(1)
        with pickle.loads(pickle.dumps(file)) as unpickled:
            assert unpickled.read() == b"bc"
    with fs.open("file", "ab") as file, pytest.raises(TypeError, match="writing"):
        pickle.dumps(file)


def test_a_replacement_that_fails_changes_nothing(fs, tmp_path):
    fs.pipe({"file": b"old", "half": b"h" * (2 * MIB)})
    (tmp_path / "large").write_bytes(b"n" * (5 * MIB))
    with expect_errno(errno.ENOSPC):
        fs.pipe("file", b"n" * (5 * MIB))
    with expect_errno(errno.ENOSPC):
        fs.put(str(tmp_path / "large"), "file")
    with pytest.raises(TypeError):
        fs.pipe("file", "text")
    with expect_errno(errno.EISDIR):
        fs.pipe("/", b"")
    assert fs.cat("file") == b"old"
    assert sorted(fs._get_tree().listdir()) == ["file", "half"]


def test_replacing_keeps_links_attributes_and_open_readers(fs):
    pool = fs._get_tree()
    fs.pipe("a/file", b"old")
    fs.symlink("a/file", "link")
    pool.chown("a/file", 12, 34)
    pool.chmod("a/file", 0o4640)
    pool.setxattr("a/file", "user.note", b"kept")
    with fs.open("a/file") as reader:
        fs.pipe("link", b"new")
        assert reader.read() == b"old"
    info = fs.info("a/file")
    assert (info["mode"], info["uid"], info["gid"]) == (0o100640, 12, 34)
    assert (fs.cat("a/file"), pool.getxattr("a/file", "user.note")) == (b"new", b"kept")
    assert fs.islink("link")
    pool.symlink("loop", "loop")
    with expect_errno(errno.ELOOP):
        fs.pipe("loop", b"")


def test_copy_keeps_holes_and_self_copy_keeps_data(fs):
    with fs.open("sparse", "wb") as file:
        file.seek(2**30)
        file.write(b"middle")
        file.truncate(2**31)
    fs.copy("sparse", "copy")
    fs.copy("copy", "copy")
    assert (fs.size("copy"), fs.cat_file("copy", 2**30 - 1, 2**30 + 7)) == (2**31, b"\0middle\0")


def test_copies_share_their_pages(fs):
    fs.pipe("file", data := b"h" * (2 * MIB))  # over half of the pool's capacity
    fs.copy("file", "copy")
    with fs.transaction:
        with fs.open("file", "ab") as file:
            file.write(b"a")
        with fs.open("copy", "r+b") as file:
            file.write(b"r")
    assert fs.cat(["file", "copy"]) == {"/file": data + b"a", "/copy": b"r" + data[1:]}


def test_paths_and_links_stay_in_the_pool(fs, tmp_path):
    (outside := tmp_path / "outside").write_bytes(b"the host's")
    fs.pipe(str(outside), b"the pool's")
    fs._get_tree().symlink(str(outside), "link")
    assert fs.cat_file("link") == fs.cat_file(f"../../..{outside}") == b"the pool's"
    fs.pipe("link", b"new")
    assert (fs.cat_file(str(outside)), outside.read_bytes()) == (b"new", b"the host's")


def test_commit_publishes_and_discard_removes_a_staged_file(fs):
    fs.pipe("file", b"old")
    committed, discarded = (fs.open("file", "wb", autocommit=False) for _ in range(2))
    with committed, discarded:
        committed.write(b"kept")
        discarded.write(b"dropped")
    assert fs.cat("*") == {"/file": b"old"}
    committed.commit()
    discarded.discard()
    assert (fs.cat("file"), fs._get_tree().listdir()) == (b"kept", ["file"])


def test_exclusive_commit_fails_if_the_file_was_created_meanwhile(fs):
    with pytest.raises(FileExistsError), fs.transaction:
        fs.pipe_file("file", b"late", mode="create")
        with fs.open("file", "wb", autocommit=True) as file:
            file.write(b"early")
    assert fs.cat("file") == b"early"


def stage_changes(fs, pool_path):
    for line in (b"2", b"3"):
        with fs.open("log", "ab") as file:
            file.write(line)
    with fs.open("log", "r+b") as file:
        file.write(b"0")
    with fsspec.open("pmfs://zipped", "wb", compression="gzip", pool=pool_path) as file:
        file.write(b"z")
    fs.copy("log", "copy")
    fs.pipe("piped", b"p")
    assert fs.cat("*") == {"/log": b"1"}


def test_a_transaction_commits_at_its_end(fs, pool_path):
    fs.pipe("log", b"1")
    with fs.transaction:
        stage_changes(fs, pool_path)
    assert [fs.cat(name) for name in ("log", "copy", "piped")] == [b"023", b"1", b"p"]
    assert gzip.decompress(fs.cat("zipped")) == b"z"
    assert len(fs._get_tree().listdir()) == 4


def test_a_transaction_that_raises_leaves_no_file(fs, pool_path):
    fs.pipe("log", b"1")
    with pytest.raises(KeyError), fs.transaction:
        stage_changes(fs, pool_path)
        raise KeyError
    assert (fs.cat("log"), fs._get_tree().listdir()) == (b"1", ["log"])


def test_names_need_not_be_valid_utf_8(fs):
    name = os.fsdecode(b"/caf\xe9 %20#?")
    fs.pipe_file(name, b"data")
    assert (fs.ls("/", detail=False), fs.cat_file(os.fsencode(name))) == ([name], b"data")
    assert list(map(os.fsencode, fs._get_tree().listdir("/"))) == [b"caf\xe9 %20#?"]


def test_an_array_of_dates_is_written(fs):
    dates = np.arange(5).astype("datetime64[s]")
    with fs.open("dates", "wb") as file:
        assert file.write(dates) == 40
    assert fs.cat("dates") == dates.tobytes()


@pytest.mark.parametrize("backend", BACKENDS)
def test_pool_in_use_is_reachable_through_a_hard_link(pool_path, backend):
    os.link(pool_path, link := pool_path.with_name("link"))
    with open_filesystem(pool_path, backend) as fs:
        fs.pipe("file", b"data")
        script = (
            "import fsspec, sys; print(fsspec.filesystem('pmfs', pool=sys.argv[1]).cat('file'))"
        )
        assert run_python(script, link).strip() == "b'data'"
