"""The suites. Each module has a generator `run(bench)` that yields results."""

SUITES = {
    "everyday": "tar, grep, SQLite and others, against ext4 in memory and tmpfs",
    "engine": "the engine against the bare protocol, a file lock and tmpfs",
    "fxmark": "FxMark's shared-file workloads under each lock",
    "locks": "each lock's latency, memory, atomic instructions and shared lines",
    "mount": "fio through a mount, against other FUSE servers and an empty one",
    "names": "create, stat, rename and unlink through a mount",
    "run": "fio's psync, libaio and posixaio under pmfs run, against tmpfs",
    "mmap": "direct mappings and libpmemobj under pmfs run, against tmpfs",
    "disk": "a pool on a disk, against pwrite and fdatasync there",
    "checkpoint": "MPI ranks write one file and read it back, as HACC-IO does",
    "rocksdb": "RocksDB's db_bench at 9 reads to 1 write",
    "techniques": "deferred frees and the inode cache, against plain locks",
    "tx": "transactions against libpmemobj, a global clock, and fsync with rename",
    "rtree": "the R-tree's techniques, and regions against SQLite and libspatialindex",
    "snapshots": "making and deleting snapshots, overwrites beside them, and shared copies",
    "latency": "percentiles while logs are cleaned; writes and appends to private files",
    "checksums": "what data checksums and a mirror cost",
    "restart": "the pause of a restart, and what supervision and protection keys cost",
    "scale": "how mounting, recovery, fsck and directories grow with the pool",
    "memory": "what the daemon keeps for files that are not open",
}
# The suites that take `--block-size`.
BLOCK_SUITES = ("engine", "fxmark", "mount", "run", "checksums")
