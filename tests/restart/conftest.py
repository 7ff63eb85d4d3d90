import functools

import pytest

from tests.support import kill_points
from tests.support.supervision import Steps


@pytest.fixture(scope="session")
def mount_with_kill_points(tmp_path_factory):
    """`kill_points.mount_with_kill_points`, without its first parameter."""
    library = kill_points.build_library(tmp_path_factory.mktemp("kill-points"))
    return functools.partial(kill_points.mount_with_kill_points, library)


@pytest.fixture
def steps(scratch_dir):
    return Steps(scratch_dir)
