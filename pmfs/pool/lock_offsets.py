"""The byte offsets of every record lock that pmfs takes on a pool's file.

A mark is a one-byte lock: see `record_locks`. The ranges must not overlap, or one kind of mark
would be taken for another. Processes of different releases can share a pool, so a range that has
been released never moves.
"""

# A daemon has the pool open (`pmfs.mounts.closing`).
DAEMON_MARK = 0
# A broker has the pool open (`pmfs.broker`).
BROKER_MARK = 1
# One for each mount, indexed by a CRC-32 of its device and source (`pmfs.mounts.pools`).
MOUNT_MARKS = range(1 << 58, (1 << 58) + (1 << 32))
# The first shows that a fence agent is running. The agent reports a busy client at twice its pid.
AGENT_MARKS = range(1 << 59, (1 << 59) + (1 << 32))
# Tests whether the host file system supports these locks (`pmfs.service.pool_access`).
PROBE_MARK = (1 << 60) - 1
# Four bytes for each connection (`proof`). native/preload has the same first offset.
PROOF_LOCKS = range(1 << 60, (1 << 60) + (1 << 54))
# One for each open file from which direct mappings are made (`mapping_marks`).
MAPPING_MARKS = range(1 << 61, 1 << 62)
# Clients of `pmfs run` can write to the pool (`fencing`). This release sets only the first.
CLIENT_MARKS = range(1 << 62, (1 << 62) + (1 << 61))
