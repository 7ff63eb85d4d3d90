"""`pmfs run`. The preload library, built from native/preload, is installed beside this file.

- `environment` finds that library and adds it to a program's environment.
- `saved_state` reads the environment and signal dispositions that the `pmfs` executable saved.
- `supervisor` runs a program as a child for `--stats`, which prints the `counters`.
- `sharing` lets clients use the daemon's engine, and recovers from their deaths.
- `fence_agent` outlives a killed daemon, and releases the pool once no client is in an operation.
"""
