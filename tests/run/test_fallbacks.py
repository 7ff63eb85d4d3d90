"""A call that falls back to the kernel reaches the daemon as one request, so it is atomic."""

import pytest

from tests.run.programs import start_program, wait_for_success
from tests.support.mounts import MODES, mount_pool

FALLBACK_CASES = [
    *("growth", "vector", "flags", "append", "handler", "unshared", "no_descriptor_left"),
    *("stream", "stream_vector", "long"),
]


def count_requests(mount, case):
    """Runs `case` of fallbacks.c. Returns the daemon's counts of write and read requests for it."""
    path = mount.path / f"fallback-{case}"
    path.touch()
    old_status = mount.get_status()
    with start_program("fallbacks", path, case) as process:
        wait_for_success(process)
    new_status = mount.get_status()
    path.unlink()
    return new_status["writes"] - old_status["writes"], new_status["reads"] - old_status["reads"]


@pytest.mark.parametrize("case", FALLBACK_CASES)
def test_a_mebibyte_is_one_request(shared_mount, case):
    assert count_requests(shared_mount, case) == (3 if case == "long" else 1, 1)


@pytest.mark.parametrize("mode", ["page", "pyfuse3"])
def test_mebibyte_is_one_request_on_unshared_mounts(pool_path, mode):
    with mount_pool(pool_path, *MODES[mode]) as mount:
        assert [count_requests(mount, case)[0] for case in ("growth", "stream_vector")] == [1, 1]


@pytest.mark.parametrize(
    ("name", "served_count"), [("bad_large_buffers", 1), ("long_write_meets_the_size_limit", 0)]
)
def test_large_transfer_results_match_the_kernel(compare_with_kernel, name, served_count):
    assert compare_with_kernel(name)["served"] == served_count


def test_long_vectors_are_written_in_the_process(compare_with_kernel):
    routes = compare_with_kernel("long_vectors")
    assert routes == {"served": 3, "append": 1, "long_read": 1, "arguments": 2}
