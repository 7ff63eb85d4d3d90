"""Names that contain glob characters, and symbolic links in recursive copies."""

import errno
import os
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pyarrow.fs
import pytest

from tests.support.library import expect_errno


@pytest.mark.parametrize("name", ["t[0]", "t?", "t[0]/*", "t[0]*"])
def test_rm_and_mv_of_a_missing_name_touch_no_other_file(fs, name):
    fs.pipe("store/t0/chunk", b"data")
    with expect_errno(errno.ENOENT):
        fs.rm(f"store/{name}", recursive=True)
    with expect_errno(errno.ENOENT):
        fs.mv(f"store/{name}", "moved")
    assert fs.find("/") == ["/store/t0/chunk"]


def test_existing_directory_name_is_not_globbed(fs):
    fs.pipe({"t0/chunk": b"other", "t[0]/chunk": b"own", "t*/chunk": b"star"})
    assert (fs.cat("t[0]/chunk"), fs.cat("t[0]/c*")) == (b"own", {"/t[0]/chunk": b"own"})
    fs.rm(["t[0]/*", "t*/*"])
    with expect_errno(errno.ENOENT):
        fs.cat("t[0]/chunk")
    assert fs.find("/") == ["/t0/chunk"]
    fs.rm(fs.glob("t[0-9]/chunk"))
    assert fs.find("/") == []


@pytest.mark.parametrize("key", ["t[0]", "t?", "t*"])
def test_a_mapper_takes_a_missing_key_literally(fs, pool_path, key):
    fs.pipe("store/t0", b"other")
    mapper = fsspec.get_mapper("pmfs://store", pool=pool_path)
    assert (mapper.get(key), mapper.pop(key, None)) == (None, None)
    assert mapper.getitems([key, "t0"], on_error="omit") == {"t0": b"other"}
    with pytest.raises(KeyError):
        del mapper[key]
    fs.get_mapper(f"store/{key}").clear()
    assert fs.cat("store/t0") == b"other"


@pytest.mark.parametrize("name", ["t[0]", "t*"])
def test_pyarrow_takes_a_missing_name_literally(fs, name):
    fs.pipe("t0", b"other")
    arrow_fs = pyarrow.fs.PyFileSystem(pyarrow.fs.FSSpecHandler(fs))
    for operation in arrow_fs.move, arrow_fs.copy_file, lambda path, _: arrow_fs.delete_dir(path):
        with pytest.raises(FileNotFoundError):
            operation(f"/{name}", "/target")
    assert fs.find("/") == ["/t0"]


def test_a_removal_that_zarr_submits_to_a_thread_is_literal(fs, monkeypatch):
    fs.pipe("t0/chunk", b"other")
    monkeypatch.setitem(sys.modules, "zarr", types.ModuleType("zarr"))
    with ThreadPoolExecutor(1) as thread:
        with expect_errno(errno.ENOENT):
            thread.submit(fs.rm, "t*", recursive=True).result()
        thread.submit(lambda: fs.rm("t*", recursive=True)).result()
    assert fs.ls("/") == []


def test_glob_takes_an_existing_directory_literally(fs, pool_path):
    fs.pipe({name: name.encode() for name in ["r1/a", "r[1]/a", "r[1]/*", "r[[]1]/a"]})
    assert fs.glob("r[1]/*") == list(fs.cat("r[1]/?")) == ["/r[1]/*", "/r[1]/a"]
    assert fs.glob("r?/") == ["/r1"]
    with fsspec.open_files(["pmfs://r[1]/a"], pool=pool_path) as files:
        assert [file.read() for file in files] == [b"r[1]/a"]


def test_call_count_of_a_write_is_independent_of_path_depth(fs, monkeypatch):
    def count_calls(directory):
        fs.makedirs(directory)
        methods.clear()
        fs.pipe(f"{directory}/source", b"data")
        fs.copy(f"{directory}/source", f"{directory}/target")
        return len(methods)

    def record_call(method, *arguments, **options):
        methods.append(method)
        return call(method, *arguments, **options)

    methods, call = [], fs._view._invoke_method
    monkeypatch.setattr(fs._view, "_invoke_method", record_call)
    assert count_calls("a") == count_calls("a/b/c/d/e/f")


def test_copy_get_and_put_take_an_existing_name_literally(fs, tmp_path):
    fs.pipe({"a1": b"other", "a[1]": b"own", "d1/f": b"other", "d[1]/f": b"own"})
    fs.copy("a[1]", "copy")
    fs.copy("d[1]", "tree", recursive=True)
    fs.get("a[1]", str(tmp_path / "b[1]"))
    (tmp_path / "b1").write_bytes(b"other")
    fs.put(str(tmp_path / "b[1]"), "back")
    assert [fs.cat(name) for name in ("copy", "tree/f", "back")] == [b"own"] * 3


@pytest.fixture
def linked_tree(fs):
    fs.pipe({"top/source/real/file": b"inside", "top/other/file": b"outside"})
    fs.symlink("top/source/real", "top/source/inner")
    fs.symlink("top/other", "top/source/outer")
    fs.symlink("top/source", "top/other/cycle")
    fs.symlink("top/source/missing", "top/source/dangling")
    return fs


def test_a_recursive_copy_keeps_links_to_directories(linked_tree):
    for _ in range(2):
        linked_tree.copy("top/source/", "a/b/copy", recursive=True)
    linked_tree.rm("top/source", recursive=True)
    assert linked_tree.cat("a/b/copy/inner/file") == b"inside"
    assert linked_tree.cat("a/b/copy/outer/file") == b"outside"
    assert linked_tree.info("a/b/copy/dangling")["destination"] == "missing"


def test_a_link_that_is_the_source_itself_is_followed(linked_tree):
    linked_tree.copy("top/source/inner", "copy", recursive=True)
    assert (linked_tree.islink("copy"), linked_tree.find("copy")) == (False, ["/copy/file"])


def test_get_and_put_keep_links_to_directories(linked_tree, tmp_path):
    linked_tree.get("top/source", local := tmp_path / "local", recursive=True)
    links = [os.readlink(local / name) for name in ("inner", "outer/cycle", "dangling")]
    assert (links, (local / "outer/file").read_bytes()) == (["real", "..", "missing"], b"outside")
    (tmp_path / "beside").mkdir()
    (tmp_path / "beside/file").write_bytes(b"beside")
    (local / "absolute").symlink_to(tmp_path / "beside")
    linked_tree.put(local, "back", recursive=True)
    contents = [linked_tree.cat(f"back/{name}/file") for name in ("inner", "outer", "absolute")]
    assert (contents, linked_tree.islink("back/inner")) == (
        [b"inside", b"outside", b"beside"],
        True,
    )
