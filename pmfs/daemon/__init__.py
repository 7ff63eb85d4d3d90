"""The lifecycle of a mount.

- `launch` prepares the process, and `background` detaches it.
- `daemon` runs from `opening` the pool to closing it. `mounting` sets up a new mount, `monitoring`
  watches the pool's files, and `signals` receives the signals that unmount. `cleanup` frees what a
  previous daemon has left, and `write_errors` finds what its host has failed to write.
- `supervisor` keeps a `held_mount`, and replaces a dead daemon as `restart_policy` allows.
  `supervision` is the daemon's end of their `channel`.
- `restart_request` carries `pmfs restart` to the supervisor, which makes a `handover` to a
  `successor`.
- `options` holds the mount options, and `mount_point` validates the mount point.
- `mounter` mounts and unmounts. For `--user`, `mounter_process` does that as root, and `user` drops
  the daemon's privileges. `oom_score` makes the OOM killer prefer other processes.
- `announcement` has the startup messages, `status` builds the output of `pmfs stat`, `log` sets up
  the log, and `readiness` notifies systemd.
"""
