"""Pools for Python programs. This package does the work that the kernel's VFS does for a mount.

pool        the public methods, modeled on `os`
file        binary file objects
mapping     direct mappings of files
unmapping   releasing the pins of unmapped files
resuming    reopening a closed pool that mapped views still keep in use
snapshots   creating, opening and deleting snapshots
opening     the modes of `open`
listing     `scandir` and `walk`
names       opening, creating, renaming and removing names
status      the result of `stat`
attributes  modes, owners, times and extended attributes
flags       the immutable and append-only flags
backends    regions and transactions, run under the session's lock
session     the lifetime of a volume: threads, garbage collection, exit and fork
base_session  the calls that run in a session, and the descriptions of open files
"""

from pmfs.base.compiled import prefer_compiled_modules

prefer_compiled_modules(__name__, __path__)
