"""Atomic, durable transactions over several files and names.

    transaction   the public interface, which calls a `backend`; `stream` is its file object
    plan          executes the steps, in the library or in the daemon for a client
    draft         a plan's view of the namespace, and the entries that it has read
    staging       a plan's open files: new contents, and the files that it has read

New contents are written to unnamed files, which recovery frees like any other orphan. The commit is
one `Change` that links them. This module imports nothing, because clients need no engine.
"""
