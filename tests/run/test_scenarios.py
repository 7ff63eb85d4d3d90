"""The C programs of scenarios/ behave identically with and without `pmfs run`."""

import signal

import pytest

from tests.support.mounts import run_pmfs

# The fallbacks that any call can take when it races with other calls.
RACE_ROUTES = {"busy", "stale_lease", "no_pages"}

EXPECTED_ROUTES = {
    "call_variants": {"served": 16},
    "long_transfers": {"served": 4},
    "offsets_and_flags": {"served": 5, "flags": 2},
    "file_offset": {"served": 9},
    "file_offset_after_failures": {"arguments": 7},
    "file_offset_across_exec": {"served": 1, "shared": 2},
    "bad_descriptors": {
        "served": 2,
        "access_mode": 3,
        "arguments": 3,
        "not_pmfs": 2,
        "no_resources": 1,
    },
    "bad_numbers": {"served": 1, "arguments": 11},
    "bad_buffers": {"served": 2, "arguments": 9},
    "bad_buffers_with_a_handler": {"served": 2, "arguments": 9},
    "buffer_is_a_mapping_of_the_file": {"served": 2, "page_cached": 1},
    "size_limit_by_ulimit": {"served": 1, "size_limit": 1},
    "other_build": {"other_build": 1},
    "reuse": {"served": 48},
    "reused_as_pipe": {"served": 1, "not_pmfs": 1},
    "duplicates": {"served": 3, "arguments": 1},
    "unshare": {"served": 1, "cloned": 2},
    "close_range_unshare": {"served": 1, "cloned": 2},
    "append": {"served": 6, "growth": 3, "shared": 2},
    "fork_by_syscall": {"served": 2, "cloned": 1},
    "vfork": {"served": 4, "cloned": 1},
    "posix_spawn": {"served": 4},
    "exec": {"served": 3},
    "actions_read_back": {"served": 1},
    "bad_buffer_while_blocked": {"served": 9, "arguments": 10},
    "bad_buffer_after_jump_restores_mask": {"served": 4, "arguments": 4},
    "blocked_fault_signal_stays_pending": {"served": 2, "arguments": 2},
    "bad_buffer_while_ignored": {"served": 2, "arguments": 2, "ignores_faults": 3},
    "bad_buffer_after_one_shot_handler": {"served": 2, "arguments": 2},
}


@pytest.mark.parametrize("name", EXPECTED_ROUTES)
def test_calls_take_expected_routes(compare_with_kernel, name):
    assert compare_with_kernel(name) == EXPECTED_ROUTES[name]


@pytest.mark.parametrize(
    ("name", "call_count"),
    [
        ("fork", 2002),
        ("fork_amid_threads", 1022),
        ("threads", 8002),
        ("more_threads_than_slots_sequentially", 1500),
        ("racing_reuse", 4001),
        ("racing_reuse_by_raw_syscall", 4001),
    ],
)
def test_most_racing_calls_are_served(compare_with_kernel, name, call_count):
    routes = compare_with_kernel(name)
    assert routes.total() == call_count
    assert routes["served"] > call_count // 2
    assert set(routes) <= {"served", *RACE_ROUTES}


@pytest.mark.parametrize(
    "name",
    [
        "shared_offset",
        "shared_offset_amid_failures",
        "shared_appends",
        "shared_offset_at_a_moving_end",
    ],
)
def test_processes_that_share_an_offset_use_each_byte_once(compare_with_kernel, name):
    assert set(compare_with_kernel(name)) == {"shared"}


def test_threads_without_a_slot_use_the_kernel(compare_with_kernel):
    routes = compare_with_kernel("more_threads_than_slots_concurrently")
    assert routes["served"] + routes["no_resources"] == 1100
    assert 900 < routes["served"] <= 1024


@pytest.mark.parametrize(
    "name",
    [
        "handler_io",
        "handler_io_by_signal",
        "handler_io_by_bsd_signal",
        "handler_io_by_sigset",
        "handler_io_by_syscall",
        "handler_io_while_reinstalled",
        "one_shot_handler",
        "alternate_stack",
    ],
)
def test_handler_can_access_the_range_of_the_interrupted_call(compare_with_kernel, name):
    routes = compare_with_kernel(name)
    assert routes["in_handler"] == 600
    assert routes["served"] > 300


@pytest.mark.parametrize(
    "name",
    ["queued_for_the_process", "queued_for_the_thread", "cancellation"],
)
def test_interruptions_keep_the_fast_path(compare_with_kernel, name):
    routes = compare_with_kernel(name)
    assert "served" in routes
    assert set(routes) <= {"served", *RACE_ROUTES}


def test_jump_out_of_handler_leaves_no_lock_held(compare_with_kernel):
    """After the jump, a call from a deeper stack frame than the handler's still counts as
    `in_handler`."""
    routes = compare_with_kernel("jump_out_of_handler")
    assert routes["served"] > 100
    assert set(routes) <= {"served", "in_handler", *RACE_ROUTES}


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("segfault", -signal.SIGSEGV),
        ("segfault_after_one_shot", -signal.SIGSEGV),
        ("segfault_sent", -signal.SIGSEGV),
        ("segfault_handled", signal.SIGSEGV),
        ("fortified_overflow", -signal.SIGABRT),
    ],
)
def test_crash_has_same_status_as_without_library(compare_with_kernel, name, status):
    assert compare_with_kernel(name, status) == {"served": 1}


def test_ignored_fault_signal_sends_calls_to_the_kernel(compare_with_kernel):
    assert compare_with_kernel("segfault_while_ignored", -signal.SIGSEGV) == {"ignores_faults": 1}


def test_file_size_limit_raises_sigxfsz(compare_with_kernel):
    assert compare_with_kernel("size_limit", -signal.SIGXFSZ) == {"served": 2, "size_limit": 3}


def test_a_static_program_uses_the_kernel(scenarios, mount_directory):
    result = run_pmfs(
        "run", "--stats", scenarios.with_name("static"), "one_page", cwd=mount_directory
    )
    assert result.returncode == 0
    (line,) = result.stderr.splitlines()
    assert "static" in line
    assert (mount_directory / "a").read_bytes()[:4097] == b"x" * 4096 + b"a"
