"""The preload library does not consume resources that a program's limits allow it."""

import pytest


@pytest.mark.parametrize(
    ("name", "expected_routes"),
    [
        ("address_limit_before_first_use", {"address_limit": 1}),
        ("address_limit_after_first_use", {"served": 2, "address_limit": 1}),
        ("address_limit_reached", {"served": 1, "address_limit": 2, "long_write": 1}),
        ("descriptor_limit_reached", {"served": 1, "unmapped": 3}),
    ],
)
def test_calls_go_to_the_kernel_at_a_limit(compare_with_kernel, name, expected_routes):
    assert compare_with_kernel(name) == expected_routes


@pytest.mark.parametrize(
    "name", ["data_limit_reached", "data_limit_with_threads", "small_thread_stack"]
)
def test_other_limits_leave_calls_in_the_process(compare_with_kernel, name):
    assert compare_with_kernel(name)["served"]
