"""The system's mounts. Nothing here connects to a daemon, which may be dead.

- `table` finds mounts in the kernel's mount table, and `pools` finds the mount of a pool's file.
- `fusermount` mounts and unmounts, for root through `system_calls`.
- `liveness` detects a mount whose daemon has died.
- `mappers` finds the processes that map or hold a file.
- `closing` waits for a daemon that has been unmounted and is closing its pool.
"""
