"""Runs the same seeded operations on pmfs and on the host's file system, and compares the results.

- directory: a host directory or a mount, with the methods of `pmfs.Pool`
- picker: random arguments, biased towards existing files
- operations: the table of operations; register a new operation there
- containers: the operations that require root
- transactions: transaction operations, and their emulation on the host
- sharing: snapshots, clones, growth and direct mappings, and their emulation on the host
- snapshot: the observable state of a tree
- runner: the comparison
- pages, page_subjects: a separate model of page sharing on a full pool, and its interfaces
"""
