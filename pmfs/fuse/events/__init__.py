"""inotify and fanotify events for the changes that bypass the kernel.

FUSE has no notification that raises one. So `pmfs.fuse.helpers.events` makes a system call through
the mount, and the daemon acknowledges the request without applying it.

    writes    raises IN_MODIFY for the writes that `pmfs run` serves in its own process
    commits   replays the steps of a transaction; `script` answers the helper's requests meanwhile
"""
