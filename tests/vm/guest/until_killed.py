"""Writes to a new pool on each named medium, until the host kills the guest."""

import os
import sys
from pathlib import Path

import pmfs.cli
from pmfs.cli.mount import load_daemon
from tests.vm.guest import media, writers


def run_pmfs(*arguments):
    """Runs a pmfs command in a fork, which need not import pmfs again."""
    if (pid := os.fork()) == 0:
        pmfs.cli.main(list(map(str, arguments)))
    if os.waitpid(pid, 0)[1] != 0:
        sys.exit(f"pmfs {arguments[0]} failed")


def main(names):
    load_daemon()
    for name in names:
        medium = media.create_medium(name)
        Path("/mnt", name).mkdir()
        run_pmfs(*medium.mkfs_arguments)
        run_pmfs("mount", medium.pool, f"/mnt/{name}", "--cache", "direct", "--require-durable")
    ledger = media.find_shared_memory()
    processes = [
        writers.start_writers(Path("/mnt", name), ledger, media.ON_NVDIMMS.index(name))
        for name in names
    ]
    pid, status = os.wait()
    sys.exit(f"process {pid} of {processes} ended with status {status}")


if __name__ == "__main__":
    main(sys.argv[1:])
