"""A client detects by itself that it has closed a read-only descriptor of a small file."""

import pytest

EXPECTED_ROUTES = {
    "small_reader_closed": {"served": 1, "arguments": 1},
    "small_reader_replaced_by_another_file": {"served": 2},
    "small_reader_replaced_by_a_writer": {"served": 1, "access_mode": 1},
    "small_reader_replaced_by_a_pipe": {"served": 1, "not_pmfs": 1},
}


@pytest.mark.parametrize("name", EXPECTED_ROUTES)
def test_calls_after_a_raw_close_match_the_kernel(compare_with_kernel, name):
    assert compare_with_kernel(name) == EXPECTED_ROUTES[name]
