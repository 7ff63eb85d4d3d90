"""The FUSE server that does no work. `native/bench/empty_server.h` describes it."""

from pmfs.base.children import exit_with_parent
from pmfs.engine import lib
from pmfs.engine.results import check_result


def serve_connection(device_fd: int, parent_pid: int) -> None:
    exit_with_parent(parent_pid)
    check_result(lib.empty_server_run(device_fd))
