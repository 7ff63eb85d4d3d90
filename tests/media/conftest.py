import pytest

import pmfs
from tests.media.pool_helpers import DATA_A, MIB, write_file


@pytest.fixture
def replicas(scratch_dir):
    """Returns the paths of the two replicas of a closed mirror that contains the file "a"."""
    first, second = scratch_dir / "first", scratch_dir / "second"
    with pmfs.Pool.create(first, 8 * MIB, mirror=second) as pool:
        write_file(pool, "a", DATA_A)
    return first, second
