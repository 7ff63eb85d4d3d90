"""The results of scrubbing an open pool."""

from dataclasses import dataclass, field


@dataclass
class Damage:
    ino: int  # 0 if the damage belongs to no file
    what: str = ""  # the damaged metadata structure; empty for data
    ranges: list[tuple[int, int]] = field(default_factory=list)  # offsets and lengths
    path: str | None = None
    snapshot_paths: list[str] = field(default_factory=list)  # in addition to `path`


@dataclass
class ScrubFindings:
    checked_bytes: int
    repairs: int
    damage: list[Damage]
    busy: list[int]  # inodes that were skipped because a stopped client has them locked
    bad_pages: list[tuple[int, int]]
    unrepaired: int = 0  # pages that a read-only pool has repaired only in its memory
    lost: list[Damage] = field(default_factory=list)  # ranges marked as lost, not counted as damage
