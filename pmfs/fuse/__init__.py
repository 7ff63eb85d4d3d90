"""The FUSE protocol.

- `handshake` negotiates the features of the connection with the kernel.
- `session` runs the native workers, and pyfuse3 through `adapter`.
- `metadata` has the handlers that change names and attributes, which use `privileges`.
- `operations` has pyfuse3's handlers. `snapshot_operations` has those for `.snapshots`, which use
  `snapshot_attributes`. `retained_files` keeps the open files of deleted snapshots in the pool.
- `access_probes` records which calls the security modules allow a client of the service.
- `worker_policy` makes the decisions for which the workers call Python.
- `notifications` invalidates the kernel's caches, and `invalidations` does so across a restart.
- `committer` commits a transaction, whose names `changing_names` keeps out of those caches.
- `events` raises inotify events for commits and for the writes of `pmfs run`.
- `write_back` has the kernel write back mapped pages, and `eviction` has it evict them. `drain`
  completes the write-backs before the connection ends.
- `helpers` has the child processes that make the calls which can block.
"""
