"""The allocator state that a clean close saves, so that the next open need not read the logs."""

from pmfs.engine.engine import Engine
from pmfs.engine.inode import LogRoot
from pmfs.engine.record_logs import RecordLog
from pmfs.errors import create_damage_error
from pmfs.fs.namespace.inode_allocator import InodeAllocator


def save_space(engine: Engine, numbers: InodeAllocator) -> LogRoot:
    """Writes the state to pages that it lists as free, and returns the root of that log.

    The caller must issue the fence.
    """
    deep_pages = engine.get_stats()["deep_record_pages"].to_bytes(4, "little")
    records = [engine.save_space(), numbers.encode(), deep_pages]
    if shares := engine.save_shares():
        records.append(shares)
    return engine.append_records(RecordLog(), records, may_use_reserve=True).root


def load_space(engine: Engine, root: LogRoot) -> InodeAllocator:
    """Loads the state at `root` into `engine`, and returns the inode allocator.

    Raises EIO if the state is damaged.
    """
    records, _ = engine.read_records(root)
    shares = records.pop() if len(records) == 4 else b""
    if len(shares) % 12:
        raise create_damage_error()
    if [len(record) % 8 for record in records] != [0, 0, 4] or len(records[2]) != 4:
        raise create_damage_error()
    extents, in_use, deep_pages = records
    engine.load_space(extents, int.from_bytes(deep_pages, "little"))
    engine.load_shares(shares)
    return InodeAllocator.decode(engine, in_use)
