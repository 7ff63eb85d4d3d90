"""A listing is a point-in-time copy, so iteration terminates even if the directory changes."""

import itertools

from tests.support.library import write_file

NAMES = [f"{number:03}" for number in range(300)]


def test_scandir_yields_each_entry_once_despite_renames(pool):
    for name in NAMES:
        write_file(pool, name)
    visited = []
    for entry in itertools.islice(pool.scandir("/"), 2 * len(NAMES)):
        visited.append(entry.name)
        pool.rename(entry.path, f"{entry.path}x")
    assert sorted(visited) == NAMES
    assert sorted(pool.listdir("/")) == [f"{name}x" for name in NAMES]


def test_walk_terminates_despite_directory_renames(pool):
    for name in NAMES:
        pool.mkdir(name)
    visited = []
    for path, _, _ in itertools.islice(pool.walk("/"), 1, 2 * len(NAMES)):
        visited.append(path[1:])
        pool.rename(path, f"{path}x")
    assert sorted(visited) == NAMES
