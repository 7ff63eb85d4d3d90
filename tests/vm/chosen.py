"""Which tests run in the guests. To add one, add its id or its file to TESTS."""

from fnmatch import fnmatchcase

TESTS = [
    "tests/vm/guest/test_media.py",
    "tests/vm/guest/test_volatile_storage.py",
    "tests/vm/guest/test_dirty_pages.py",
    "tests/fuse/test_handles.py",
    "tests/fuse/test_mappings.py",
    "tests/fuse/test_programs.py",
    "tests/fuse/test_write_back.py",
    "tests/restart/test_clients.py::test_offset_follows_an_append_that_the_new_daemon_has_moved",
    "tests/restart/test_direct_mappings.py::test_mapped_pages_stay_pinned_on_a_full_pool",
    "tests/restart/test_every_step.py",
    "tests/restart/test_handover.py",
    "tests/restart/test_held_state.py",
    "tests/vm/guest/test_poison.py",  # last, as it spoils the media
]

UNDER_SYSTEMD = [
    "tests/vm/guest/test_units.py",
    "tests/vm/guest/test_nfs.py",
]

# Patterns of the ids that a kernel cannot run. A skip in a guest is a failure.
UNSUPPORTED_TESTS = {
    "6.1": [
        # Before Linux 6.2, a write waits for the reply to every earlier write to its file.
        "*/test_held_state.py::test_write_is_not_replayed_over_a_newer_one",
        # Before Linux 6.6, a mount with --cache direct refuses shared mappings.
        "*/test_dirty_pages.py::*[[-]direct[]-]*",
        "*/test_mappings.py::*[[-]direct[]-]*",
        "*/test_programs.py::test_sqlite_in_wal_mode*[[]direct[]]",
        "*/test_direct_mappings.py::*",
    ],
}


def is_supported(kernel, test_id):
    return not any(fnmatchcase(test_id, pattern) for pattern in UNSUPPORTED_TESTS.get(kernel, ()))
