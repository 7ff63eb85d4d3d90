"""The clients of a running daemon. They import no cffi, trio or pyfuse3, and so start quickly.

protocol        the frames on a daemon's socket; `connection` finds the socket and exchanges them
proof           proves to the daemon that this process can open the pool
access_probes   proves to the daemon which calls the security modules allow
control         the requests that control a mount, which `unmount` uses
directory       a connection for requests in one directory, for `transaction`, `regions` and `pool`
"""
