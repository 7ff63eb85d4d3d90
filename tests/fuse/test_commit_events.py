"""A commit raises the inotify events that its steps would raise as system calls."""

import os
import signal
import threading
from pathlib import Path

import pytest

import pmfs
from tests.support.inotify import watch_paths
from tests.support.mounts import create_older_linux_patch, mount_pool

WATCHED_PATHS = (".", "a", "b", "a/empty", "a/file", "a/other", "a/linked")
STEPS = {
    "rename": [("rename", "a/file", "a/new")],
    "move": [("rename", "a/file", "b/new")],
    "replace": [("rename", "a/file", "a/other")],
    "unlink": [("unlink", "a/file")],
    "rmdir": [("rmdir", "a/empty")],
    "swap": [
        ("rename", "a/file", "t"),
        ("rename", "a/other", "a/file"),
        ("rename", "t", "a/other"),
    ],
    "rotate": [("rename", "b", "old"), ("mkdir", "b"), ("rename", "a/file", "b/file")],
    "remove tree": [("rename", "b/child", "child"), ("unlink", "b/link"), ("rmdir", "b")],
    "into moved": [("rename", "a/file", "b/file"), ("rename", "b", "c"), ("unlink", "c/child")],
    "transient": [("mkdir", "t"), ("rmdir", "t")],
}


def create_tree(root):
    for name in "a/empty", "b":
        (root / name).mkdir(parents=True)
    for name in "a/file", "a/other", "a/linked", "b/child":
        (root / name).write_text(name)
    (root / "b/link").symlink_to("child")
    os.link(root / "a/linked", root / "hardlink")


def list_tree(root):
    return {str(path.relative_to(root)): path.lstat().st_mode for path in root.rglob("*")}


def commit_steps(root, steps):
    with pmfs.transaction(root) as tx:
        for function, *paths in steps:
            getattr(tx, function)(*paths)


def split_events(events):
    """Returns the ordered events and, as a set, the DELETE_SELF events, which the kernel defers
    until the last reference to the inode is dropped."""
    inode_events = {event for event in events if event.startswith("DELETE_SELF")}
    return [event for event in events if event not in inode_events], inode_events


@pytest.mark.parametrize("steps", STEPS.values(), ids=STEPS)
def test_events_match_those_of_the_system_calls(mount_directory, steps):
    results = []
    for root in mount_directory / "system calls", mount_directory / "transaction":
        create_tree(root)
        with watch_paths(root, *WATCHED_PATHS) as watcher:
            if root.name == "transaction":
                commit_steps(root, steps)
            else:
                for function, *paths in steps:
                    getattr(os, function)(*(root / path for path in paths))
            events = split_events(watcher.read_events())
        cookies = [cookie for cookie in watcher.cookies if cookie]
        results.append((events, [*map(cookies.index, cookies)], list_tree(root)))
    assert results[0][0][0]
    assert results[1] == results[0]


def test_written_files_are_created_or_moved_to_their_names(mount_directory):
    create_tree(mount_directory)
    with watch_paths(mount_directory, ".", "a", "a/file") as watcher:
        with pmfs.transaction(mount_directory) as tx:
            tx.write_bytes("a/file", b"replaced")
            tx.write_bytes("new", b"new")
            assert watcher.read_events() == []
        assert split_events(watcher.read_events()) == (
            ["MOVED_TO a/file", "ATTRIB a/file", "CREATE new", "MODIFY new", "CLOSE_WRITE new"],
            {"DELETE_SELF a/file"},
        )
    assert [(mount_directory / name).read_bytes() for name in ("new", "a/file")] == [
        b"new",
        b"replaced",
    ]


@pytest.mark.parametrize(
    ("step", "name_events"),
    [
        (("unlink", "hardlink"), ["DELETE hardlink"]),
        (("rename", "a/file", "hardlink"), ["MOVED_TO hardlink"]),
        (("write_bytes", "hardlink", b"new"), ["MOVED_TO hardlink"]),
    ],
)
def test_watch_persists_while_inode_has_another_link(mount_directory, step, name_events):
    create_tree(mount_directory)
    os.utime(mount_directory / "hardlink", ns=(1, 2))
    with watch_paths(mount_directory, ".", "a/linked") as watcher:
        commit_steps(mount_directory, [step])
        assert watcher.read_events() == [*name_events, "ATTRIB a/linked"]
        status = (mount_directory / "a/linked").stat()
        assert (status.st_nlink, status.st_atime_ns, status.st_mtime_ns) == (1, 1, 2)
        (mount_directory / "a/linked").chmod(0o600)
        assert watcher.read_events() == ["ATTRIB a/linked"]


def test_directory_move_raises_events_on_both_parents(mount_directory, monkeypatch):
    create_tree(mount_directory)
    monkeypatch.chdir(mount_directory / "a/empty")
    with watch_paths(mount_directory, "a", "b") as watcher:
        commit_steps(mount_directory, [("rename", "a/empty", "b/moved")])
        assert watcher.read_events() == ["MOVED_FROM a/empty/", "MOVED_TO b/moved/"]
    assert Path.cwd() == mount_directory / "b/moved"


def test_move_out_of_unused_removed_directory_raises_events(mount_directory):
    create_tree(mount_directory)
    with watch_paths(mount_directory, ".") as watcher:
        commit_steps(mount_directory, STEPS["remove tree"])
        assert watcher.read_events() == ["MOVED_TO child", "DELETE b/"]


@pytest.mark.parametrize("mode", ["direct"], scope="module")
def test_large_commit_reports_each_name_during_concurrent_lookups(mount_directory):
    names = [f"{number:0255}" for number in range(300)]
    for name in "old", "new":
        (mount_directory / name).mkdir()
    for number, name in enumerate(names):
        (mount_directory / "old" / name).mkdir() if number % 2 else (
            mount_directory / "old" / name
        ).touch()
    is_done, errors = threading.Event(), []

    def read_names():
        has_committed = False
        while not is_done.is_set():
            for name in names[::7]:
                was_committed = has_committed
                for directory in "old", "new":
                    try:
                        (mount_directory / directory / name).stat()
                        is_new = directory == "new"
                    except OSError as error:
                        errors.extend([] if isinstance(error, FileNotFoundError) else [error])
                        is_new = directory == "old"
                    errors.extend([(directory, name)] if was_committed and not is_new else [])
                    has_committed |= is_new

    reader = threading.Thread(target=read_names)
    with watch_paths(mount_directory, "new") as watcher:
        reader.start()
        try:
            commit_steps(
                mount_directory, [("rename", f"old/{name}", f"new/{name}") for name in names]
            )
        finally:
            is_done.set()
            reader.join()
        events = watcher.read_events()
    assert errors == []
    assert [event.rstrip("/") for event in events] == [f"MOVED_TO new/{name}" for name in names]


def test_a_kernel_that_revalidates_by_dentry_gets_the_events_of_the_directory(pool_path):
    with mount_pool(pool_path, patch=create_older_linux_patch(41)) as mount:
        create_tree(mount.path)
        with watch_paths(mount.path, "a", "a/file") as watcher:
            commit_steps(mount.path, STEPS["rename"])
            assert watcher.read_events() == ["MOVED_FROM a/file", "MOVED_TO a/new"]


def test_a_commit_is_reported_if_the_helper_dies_before_its_first_reply(
    shared_mount, mount_directory
):
    commit_steps(mount_directory, [("mkdir", "first")])
    helper_pid = shared_mount.stop_child("helpers.events")
    with watch_paths(mount_directory, ".") as watcher:
        committer = threading.Thread(
            target=commit_steps, args=(mount_directory, [("mkdir", "second")])
        )
        committer.start()
        while committer.is_alive() and not (mount_directory / "second").exists():
            committer.join(0.005)
        os.kill(helper_pid, signal.SIGKILL)
        committer.join(30)
        assert watcher.read_events() == ["CREATE second/"]
