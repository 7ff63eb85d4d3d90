"""Child processes that make the calls on which a thread of the daemon must not block.

A call on the daemon's own mount, or a notification that waits for a request, can sleep
uninterruptibly until the daemon replies. If the daemon were killed, a thread in such a call would
keep the FUSE connection open, and the mount would hang.

    notifier   writes the notifications that can block to the FUSE device, and uses
               `size_notification` to detect that a blocked one has raised the kernel's size
    events     makes the system calls that raise inotify events, for `pmfs.fuse.events`
    sync       writes back a file's dirty pages, for `pmfs.fuse.write_back`
    channel    the message format, and the request loop of `events` and `sync`
    process    the daemon's side: starts, calls and restarts a helper

Every module but `process` runs in a helper, and imports neither trio nor the engine.
"""
