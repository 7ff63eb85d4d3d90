"""The includes between the directories of native/ follow the order of the layers."""

import re
from pathlib import Path

NATIVE_DIRECTORY = Path(__file__).parents[2] / "native"
# A directory may include headers only from the directories in later rows.
LAYERS = [
    {"preload", "bench", "python"},
    {"crash", "launcher", "seccomp"},
    {"fuse"},
    {"engine"},
    {"clients"},
    {"coherence", "dir"},
    {"file", "rtree"},
    {"inode"},
    {"log"},
    {"space"},
    {"restart"},
    {"core"},
    {"media", "sync"},
    {"base", "debug"},
]


def test_each_directory_includes_only_lower_layers():
    layer_indexes = {
        directory: row for row, directories in enumerate(LAYERS) for directory in directories
    }
    includes = {
        (path.relative_to(NATIVE_DIRECTORY).parts[0], directory, path.name)
        for path in NATIVE_DIRECTORY.rglob("*.[ch]")
        for directory in re.findall(r'#include "(\w+)/', path.read_text())
    }
    assert {name for includer, included, _ in includes for name in (includer, included)} == set(
        layer_indexes
    )
    assert not [
        (includer, included, name)
        for includer, included, name in includes
        if includer != included and layer_indexes[includer] >= layer_indexes[included]
    ]
