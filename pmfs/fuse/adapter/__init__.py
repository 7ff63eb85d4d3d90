"""Every way in which pmfs departs from the documented use of pyfuse3.

pyfuse3 expects to own the FUSE device. Here the native workers own it, and relay some requests to
pyfuse3 over a socket. native/fuse/relay/ is the C half of this adapter.

1. A forged INIT (`connection`). `pmfs.fuse.handshake` answers the kernel's INIT. libfuse gets the
   socket as the mount point /dev/fd/N, and reads an INIT from it whose reply the kernel discards.
2. A replaced `trio` (`event_loop`). pyfuse3 reaches trio through its module attribute `trio`. The
   replacement has no lock, and polls for the next request before it yields to the scheduler.
3. Flags in `unique` (native/fuse/relay/). libfuse copies the field from a request to its reply,
   so its top bits tell the workers how to complete the reply. A handler therefore only sets the
   inode number of a live inode, and the workers add its attributes and count the reference.
4. Synchronous handlers (`handlers`). One task runs them in order, and each reply is sent before the
   next handler starts. Any exception becomes an errno, since it would end pyfuse3's loop.

1, 2 and 4 depend on the internals of pyfuse3, so pyproject.toml admits only the versions that the
tests have passed with. Before you admit another, run the tests in tests/fuse with it.
"""
