"""A log-structured file system for persistent memory, in user space.

    with pmfs.Pool.create("/mnt/pmem/pool", size="1G") as pool, pool.open("log", "wb") as file:
        file.pwrite(b"atomic, and durable on return", 0)

The names in `__all__` are the public interface. Each package below depends only on later ones:

    cli                    the `pmfs` command, one module for each subcommand
    bench, doctor          the implementations of `pmfs bench` and `pmfs doctor`
    crash, check           the crash explorer, and fsck, which reads the format on its own
    daemon                 starting, running and stopping a mount
    fuse, service, run     the daemon's frontends: the kernel, its socket, and `pmfs run`
    fsspec                 the fsspec protocol, and a broker that shares a pool among processes
    library                pools, paths and file objects for Python programs, with no mount
    client, mounts         the client of a running daemon, and the table of mounts
    transactions, regions  two features that the library and the daemon share
    fs                     names, attributes, paths, mkfs and recovery
    pool                   the pool's file or device
    engine                 the binding of the C engine: contents, logs, locks and persistence
    base, errors           helpers
"""

# The imports are lazy, so that `pmfs --help` does not load the engine.
lazy from pmfs.client.regions import spatial_index
lazy from pmfs.client.transaction import transaction
lazy from pmfs.errors import ConflictError, PoolError
lazy from pmfs.fs.snapshots.snapshots import Snapshot
lazy from pmfs.library.file import File
lazy from pmfs.library.listing import DirEntry
lazy from pmfs.library.mapping import Mapping
lazy from pmfs.library.pool import Pool
lazy from pmfs.regions.index import Hit, SpatialIndex
lazy from pmfs.transactions.transaction import Transaction

__version__ = "0.3.0"
__all__ = [
    "ConflictError",
    "DirEntry",
    "File",
    "Hit",
    "Mapping",
    "Pool",
    "PoolError",
    "Snapshot",
    "SpatialIndex",
    "Transaction",
    "spatial_index",
    "transaction",
]
