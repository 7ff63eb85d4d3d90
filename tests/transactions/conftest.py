import pytest

import pmfs


@pytest.fixture
def pool(pool_path):
    with pmfs.Pool.open(pool_path) as pool:
        yield pool
