"""Queries for files and byte ranges by region.

    index              the public interface, which calls a `backend`
    packed_entries     converts the entries of a query to hits, in Cython
    local              executes the calls, in the library or in the daemon for a client
    snapshot_regions   executes queries on a snapshot
    visible_paths      finds the paths that a caller may see

This module imports none of them, because clients need no engine. The trees are in
`pmfs.fs.regions`.
"""

from pmfs.base.compiled import prefer_compiled_modules

prefer_compiled_modules(__name__, __path__)
