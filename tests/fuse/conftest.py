import pytest

from tests.support import mounts


@pytest.fixture(scope="module", params=mounts.MODES)
def mode(request):
    return request.param


@pytest.fixture(scope="module")
def shared_mount(mode):
    """Overrides the suite's fixture with one mount for each mode."""
    with mounts.mount_shared_pool(*mounts.MODES[mode]) as mount:
        yield mount
