import os

import pytest

import pmfs
from pmfs.client.regions import RemoteRegions


@pytest.fixture
def pool(pool_path):
    with pmfs.Pool.open(pool_path) as pool:
        yield pool


class MountAdapter:
    """Provides the methods of `pmfs.Pool` on the mount that contains the working directory."""

    open = staticmethod(open)

    def __getattr__(self, name):
        return getattr(os, name)

    def transaction(self):
        return pmfs.transaction(".")

    def spatial_index(self, name, dimensions=None):
        return pmfs.spatial_index(".", name, dimensions)

    def spatial_indexes(self):
        return list(map(os.fsdecode, RemoteRegions(".").list_names()))

    def find(self, box, directory="."):
        paths = RemoteRegions(".").find(box, os.fsencode(directory))
        return [os.fsdecode(path or b".") for path in paths]


@pytest.fixture(params=["library", "mount"])
def fs(request, monkeypatch):
    """A library pool, or an adapter for an empty directory on a mount with no named index."""
    if request.param == "library":
        return request.getfixturevalue("pool")
    monkeypatch.chdir(request.getfixturevalue("mount_directory"))
    fs = MountAdapter()
    for name in fs.spatial_indexes():
        fs.spatial_index(name).drop()
    return fs
