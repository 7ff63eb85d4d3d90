"""The tests that fsspec publishes for every implementation."""

import tempfile

import pytest
from fsspec.tests import abstract

import pmfs
from tests.support.backends import BACKEND_PARAMETERS, open_filesystem
from tests.support.fsck import assert_fsck_clean
from tests.support.machine import TMPFS


@pytest.fixture(scope="module", params=BACKEND_PARAMETERS)
def shared_fs(request):
    with tempfile.TemporaryDirectory(prefix="pmfs-test-", dir=TMPFS) as scratch:
        pmfs.Pool.create(path := f"{scratch}/pool", "4M").close()
        with open_filesystem(path, request.param) as fs:
            yield fs
        assert_fsck_clean(path)


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, shared_fs):
        yield shared_fs
        shared_fs.rm("/", recursive=True)

    @pytest.fixture
    def fs_path(self):
        return "/"


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass
