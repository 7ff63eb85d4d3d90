"""The commands fsck, recover, scrub and inspect."""

import json
import os
import re
import signal
import subprocess
import sys

import pytest

from pmfs.check import checker
from pmfs.check.format.layout import PAGE_BYTES
from pmfs.cli import progress
from pmfs.fs.volume import Volume
from tests.check.damage import CASES
from tests.check.forge import Forge
from tests.check.samples import get_sample, read_tree


@pytest.mark.parametrize("flags", [[], ["-n"], ["-f"], ["-p"], ["-a"], ["-fy"]])
def test_fsck_does_not_modify_a_clean_pool(flags, pmfs, pool_file):
    path = pool_file(get_sample().image)
    status, out, err = pmfs("fsck", *flags, path)
    assert (status, err) == (0, "")
    assert out.startswith(f"{path}: clean, ") and out.count("\n") == 1
    assert path.read_bytes() == get_sample().image


def test_crashed_pool_passes_fsck_and_repair_modes_recover_it(pmfs, pool_file):
    path = pool_file(get_sample(crashed=True).image)
    status, out, _ = pmfs("fsck", path)
    assert status == 0 and "recovery" in out
    assert path.read_bytes() == get_sample(crashed=True).image
    status, out, _ = pmfs("fsck", "-p", "--json", path)
    assert (status, json.loads(out)["needs_recovery"]) == (0, False)


@pytest.mark.parametrize("flag", ["-p", "-a", "-y"])
def test_exit_codes_of_a_safe_repair(flag, pmfs, pool_file):
    image = CASES["set_wrong_directory_link_count"].create_forge().image
    path = pool_file(image)
    status, out, _ = pmfs("fsck", path)
    assert status == 4 and re.search(r"/dir:.*\b9\b.*\b3\b", out) and "fsck -p" in out
    assert path.read_bytes() == image
    status, out, _ = pmfs("fsck", flag, path)
    assert status == 1 and "1 problem" in out and "clean" in out
    assert pmfs("fsck", flag, path).status == 0


def test_lossy_repair_requires_yes_flag(pmfs, pool_file):
    path = pool_file(CASES["corrupt_committed_entry"].create_forge().image)
    status, out, _ = pmfs("fsck", "-p", path)
    assert status == 4 and "/overwritten" in out and "fsck -y" in out
    status, out, _ = pmfs("fsck", "-y", "--json", path)
    result = json.loads(out)
    assert (status, result["status"], result["problems"]) == (1, "repaired", [])
    assert {problem["path"] for problem in result["repaired"]} == {"/overwritten"}


@pytest.mark.parametrize("arguments", [[], ["-n", "-y", "x"], ["-py", "x"], ["--what", "x"]])
def test_wrong_usage_exits_with_16(arguments, pmfs):
    status, out, err = pmfs("fsck", *arguments)
    assert (status, out, err.count("\n")) == (16, "", 1)


@pytest.mark.parametrize("flag", ["-n", "-y"])
@pytest.mark.parametrize("contents", [b"", b"some text\n" * 200_000], ids=["", "text"])
def test_non_pool_file_exits_with_8(flag, contents, pmfs, pool_file):
    path = pool_file(contents)
    status, out, err = pmfs("fsck", flag, path)
    assert (status, out, err.count("\n")) == (8, "", 1) and str(path) in err
    assert path.read_bytes() == contents


def test_a_pool_in_use_exits_with_8(pmfs, pool_path):
    with Volume.open(pool_path):
        status, _, err = pmfs("fsck", "-y", pool_path)
    assert status == 8 and str(pool_path) in err and "in use" in err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_exits_with_32(number, pmfs, pool_file, monkeypatch):
    path = pool_file(CASES["remove_names"].create_forge().image)
    with monkeypatch.context() as patch:
        passes = (*checker.PASSES, lambda check_state: os.kill(os.getpid(), number))
        patch.setattr(checker, "PASSES", passes)
        status, _, err = pmfs("fsck", "-y", path)
    assert status == 32 and "interrupted" in err
    assert pmfs("fsck", "-y", path).status == 1


def test_a_long_check_shows_progress(pmfs, pool_file, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_S", 0)
    monkeypatch.setattr(progress, "_LOG_INTERVAL_S", 0)
    _, out, err = pmfs("fsck", "--json", pool_file(get_sample().image))
    assert json.loads(out)["status"] == "clean"
    assert "inodes: 0%" in err and "inodes: 9" in err


def test_control_characters_in_names_are_escaped(pmfs, pool_file):
    forge = Forge(get_sample().image)
    forge.set_names("/", {b"a\n\x1b[2J\xff": forge.get_name_record("/fifo")._replace(ino=999)})
    path = pool_file(forge.image)
    for arguments in ["fsck"], ["inspect"]:
        assert r"a\n\x1b[2J\xff" in pmfs(*arguments, path).out
    problems = json.loads(pmfs("fsck", "--json", path).out)["problems"]
    assert os.fsencode(problems[0]["path"]) == b"/a\n\x1b[2J\xff"


def test_checking_needs_no_engine(pool_file):
    script = (
        "import sys; sys.modules['pmfs.engine'] = None\n"
        "from pmfs.cli import main; main(['fsck', sys.argv[1]])"
    )
    child = subprocess.run(
        [sys.executable, "-c", script, pool_file(get_sample().image)], check=False
    )
    assert child.returncode == 0


def test_recover_reports_freed_orphans_and_is_idempotent(pmfs, pool_file):
    path = pool_file(get_sample(crashed=True).image)
    status, out, _ = pmfs("recover", path)
    assert status == 0 and "freed 1" in out
    status, out, _ = pmfs("recover", path)
    assert status == 0 and "clean" in out


def test_recover_recommends_fsck_for_damage(pmfs, pool_file):
    status, out, _ = pmfs(
        "recover", pool_file(CASES["zero_last_entry_in_crashed_pool"].create_forge().image)
    )
    assert status == 4 and "pmfs fsck" in out


@pytest.mark.parametrize("crashed", [False, True])
def test_scrub_names_damaged_files(crashed, pmfs, pool_file):
    forge = Forge(get_sample(crashed=crashed, data_checksums=True).image)
    status, out, _ = pmfs("scrub", pool_file(forge.image))
    assert status == 0 and "intact" in out

    for extent in forge.get_node("/long-log").extents[2:4]:
        forge.flip_byte(extent.first_page * PAGE_BYTES)
    forge.flip_byte(forge.get_node("/dir/short").extents[0].first_page * PAGE_BYTES + 5)
    path = pool_file(forge.image)
    status, out, _ = pmfs("scrub", path)
    assert status == 4 and re.search(r"/long-log:.* 8192 to 16383", out)
    damaged = json.loads(pmfs("scrub", "--json", path).out)["damaged"]
    assert {file["path"]: file["ranges"] for file in damaged} == {
        "/long-log": [{"offset": 8192, "length": 8192}],
        "/dir/short": [{"offset": 0, "length": 30}],
    }
    assert path.read_bytes() == forge.image
    assert {name for name, item in read_tree(path).items() if not item} == {
        "/long-log",
        "/dir/short",
    }


def test_scrub_needs_checksums(pmfs, pool_file):
    status, _, err = pmfs("scrub", pool_file(get_sample().image))
    assert status == 8 and "--no-data-checksums" in err


def test_inspect_shows_every_inode(pmfs, pool_file):
    image, tree = get_sample()
    path, kinds = pool_file(image), set()
    for name, item in tree.items():
        description = json.loads(pmfs("inspect", path, name, "--json").out)
        assert description["inode"]["number"] == item.ino
        kinds |= {entry["kind"] for entry in description["inode"]["log"]["entries"]}
        status, out, _ = pmfs("inspect", path, "--inode", item.ino)
        assert status == 0 and description["superblock"]["uuid"] in out
    assert kinds == {"write", "hole", "map", "record"}


def test_inspect_lists_the_indexes(pmfs, pool_file):
    path = pool_file(get_sample().image)
    out = pmfs("inspect", path).out
    assert "  'chunks'        dimensions=1 entries=24 levels=3 width=6 " in out
    assert "  user.pmfs.box   dimensions=2 entries=13 " in out
    indexes = json.loads(pmfs("inspect", path, "--json").out)["indexes"]
    assert [index["name"] for index in indexes] == ["unused", "chunks", "wide", None, None]


def test_inspect_shows_damage(pmfs, pool_file):
    out = pmfs(
        "inspect", pool_file(CASES["corrupt_committed_entry"].create_forge().image), "overwritten"
    ).out
    assert "       1  damaged" in out and "a log entry is damaged" in out


@pytest.mark.parametrize("target", ["/nothing", "/plain/below"])
def test_inspect_fails_for_a_missing_path(target, pmfs, pool_file):
    status, _, err = pmfs("inspect", pool_file(get_sample().image), target)
    assert (status, err.count("\n")) == (1, 1) and err.startswith(f"pmfs inspect: {target}: ")
