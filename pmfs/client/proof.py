"""Gives a daemon the proof of `pmfs.pool.proof`, which `pmfs.service.pool_access` verifies.

1. `proof.begin` returns the files of the pool. The daemon verifies that the offset is unlocked.
2. The client locks each file that it can open.
3. On `proof.verify` the daemon tests the locks, and the connection keeps the access that they show.
"""

import contextlib
import os
import socket
from collections.abc import Callable

from pmfs.client.protocol import get_peer
from pmfs.pool.proof import get_proof_offset, hold_proof


def prove_pool_access(connection: socket.socket, send_request: Callable[[str], bytes]) -> None:
    """Proves as much access as this process has. `send_request` returns the reply's payload."""
    offset = get_proof_offset(connection.getsockname())
    daemon_descriptors = b"/proc/%d/fd" % get_peer(connection).pid
    with contextlib.ExitStack() as locks:
        # An entry is an absolute path, or the number of one of the daemon's descriptors.
        for entry in send_request("proof.begin").split(b"\0")[:-1]:
            with contextlib.suppress(OSError):
                locks.enter_context(hold_proof(os.path.join(daemon_descriptors, entry), offset))
        send_request("proof.verify")
