"""The fsspec protocol `pmfs`, over `pmfs.Pool`. It needs the extra `pmfs[fsspec]`.

filesystem  the class that fsspec finds through its entry point
instances   its arguments, and fsspec's cache of instances
files       file objects, and staged files that are renamed at the commit
transaction `fs.transaction`
draft       the names as an open transaction sees them
patterns    distinguishes names from glob patterns
copying     what `copy`, `get` and `put` transfer
trees       moving and removing many names
listing     `info` and `ls`
broker      shares one pool among the processes of a user
"""

# The import is lazy, so that the broker process starts without fsspec.
lazy from pmfs.fsspec.filesystem import PoolFileSystem

__all__ = ["PoolFileSystem"]
