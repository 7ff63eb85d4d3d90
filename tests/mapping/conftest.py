import pytest

from tests.support.mounts import mount_pool


@pytest.fixture
def mount(pool_path):
    with mount_pool(pool_path) as mount:
        yield mount
