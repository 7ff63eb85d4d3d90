"""Seeded races of real threads. Each kind begins with the calls that make it reach its goals."""

import math
import random
from collections.abc import Callable, Iterator
from typing import NamedTuple

from pmfs.crash.model.arguments import KEEP_SIZE, PAGE_BYTES, PUNCH_HOLE, ZERO_RANGE
from pmfs.crash.operation import Operation, Workload, create_race, create_step
from pmfs.crash.workloads.setups import (
    FILE,
    LARGE_POOL_PAGES,
    LOG_SLOTS,
    ONE_FILE,
    OPEN_LOG_SLOTS,
    SHARD_PAGES,
    SMALL_POOL_PAGES,
)
from pmfs.engine.media import Persistence

_FILE_PAGES = 4
_OPENED = (
    *ONE_FILE,
    create_step("write", "/a", 0, _FILE_PAGES * PAGE_BYTES - 100),
    create_step("open_as", "/a", "a"),
)
_SAMPLE_MULTIPLIER = 2

_Threads = list[list[Operation]]


class _CallGenerator:
    """Generates random calls on the file that is open as "a"."""

    def __init__(self, rng: random.Random) -> None:
        self.rng = rng

    def _choose_salt(self) -> int:
        return self.rng.getrandbits(30)

    def _choose_range(self, page: int | None) -> tuple[int, int]:
        """Returns an offset and a size within the file's initial size, and within `page` if
        given."""
        rng = self.rng
        start = (rng.randrange(_FILE_PAGES - 2) if page is None else page) * PAGE_BYTES
        max_bytes = PAGE_BYTES if page is not None else rng.choice((PAGE_BYTES, 2 * PAGE_BYTES))
        if rng.random() < 0.5:
            return start, max_bytes
        skipped = rng.randrange(PAGE_BYTES)
        return start + skipped, rng.randint(1, max_bytes - skipped)

    def overwrite(self, page: int | None = None, alias: str = "a") -> Operation:
        return create_step("write", alias, *self._choose_range(page), self._choose_salt())

    def write_by_client(self, client: int, page: int | None = None) -> Operation:
        return create_step(
            "client_write", client, "a", *self._choose_range(page), self._choose_salt()
        )

    def append_by_client(self, client: int) -> Operation:
        return create_step(
            "client_append", client, "a", self._choose_append_size(), self._choose_salt()
        )

    def _choose_append_size(self) -> int:
        return self.rng.randint(1, self.rng.choice((150, 5000)))

    def append(self) -> Operation:
        return create_step("append", "a", self._choose_append_size(), self._choose_salt())

    def grow(self) -> Operation:
        offset = (_FILE_PAGES - 1) * PAGE_BYTES + self.rng.randrange(3 * PAGE_BYTES)
        return create_step(
            "write", "a", offset, self.rng.randint(1, PAGE_BYTES), self._choose_salt()
        )

    def truncate(self, min_pages: int = 0) -> Operation:
        sizes = (min_pages * PAGE_BYTES, self.rng.randrange(min_pages * PAGE_BYTES, 6 * PAGE_BYTES))
        return create_step("truncate", "a", self.rng.choice(sizes))

    def allocate(self) -> Operation:
        mode = self.rng.choice((0, KEEP_SIZE, KEEP_SIZE | PUNCH_HOLE, ZERO_RANGE))
        return create_step(
            "allocate", "a", mode, self.rng.randrange(5 * PAGE_BYTES), self.rng.randint(1, 9000)
        )

    def change_attribute(self) -> Operation:
        rng = self.rng
        return rng.choice(
            (
                create_step("chmod", "/a", rng.randrange(0o1000)),
                create_step("chown", "/a", rng.randrange(99), 8),
                create_step("utime", "/a", 5, rng.randrange(99)),
                create_step("set_xattr", "/a", b"user.x", rng.randint(1, 200)),
            )
        )

    def change_names(self) -> list[Operation]:
        """Returns namespace operations. At most one thread of a race may run such a list."""
        return self.rng.choice(
            (
                [create_step("link", "/a", "/l"), create_step("unlink", "/a")],
                [create_step("rename", "/a", "/n", 0), create_step("create", "/a", FILE)],
                [create_step("create", "/n", FILE), create_step("rename", "/n", "/a", 0)],
                [
                    create_step(
                        "transact",
                        create_step("write_bytes", "/n", 70),
                        create_step("rename", "/a", "/o"),
                    )
                ],
                [self.change_attribute(), create_step("unlink", "/a")],
            )
        )

    def change_contents(self) -> Operation:
        kinds = (self.overwrite, self.append, self.grow, self.truncate, self.allocate)
        return self.rng.choice(kinds)()


def _write_same_pages(calls: _CallGenerator) -> _Threads:
    return [[calls.overwrite(0), calls.overwrite()] for _ in range(3)]


def _write_own_pages(calls: _CallGenerator) -> _Threads:
    return [[calls.overwrite(page) for _ in range(3)] for page in range(3)]


def _write_own_files(calls: _CallGenerator) -> _Threads:
    return [[calls.overwrite(None, alias) for _ in range(3)] for alias in "ab"]


def _write_once(calls: _CallGenerator) -> _Threads:
    """No thread locks "a" twice, since a waiter on its lock would double the size that its log may
    reach."""
    return [[calls.overwrite(0)], [calls.overwrite(1)], _write_own_files(calls)[1]]


def _append_concurrently(calls: _CallGenerator) -> _Threads:
    return [[calls.append(), calls.append()] for _ in range(2)] + [[calls.grow(), calls.grow()]]


def _truncate_beside_writers(calls: _CallGenerator) -> _Threads:
    writers = [[calls.overwrite(), calls.change_contents()] for _ in range(2)]
    return [*writers, [calls.truncate(), calls.allocate()]]


def _commit_beside_writers(calls: _CallGenerator) -> _Threads:
    writers = [[calls.overwrite(), calls.change_contents()] for _ in range(2)]
    return [*writers, [calls.change_attribute(), *calls.change_names()]]


def _change_names(calls: _CallGenerator) -> _Threads:
    other = [create_step("create", "/x", FILE), create_step("rename", "/x", "/y", 0)]
    return [
        [calls.change_attribute(), *calls.change_names()],
        other,
        [calls.change_contents(), calls.change_contents()],
    ]


def _write_by_clients(calls: _CallGenerator) -> _Threads:
    clients = [[calls.write_by_client(client) for _ in range(3)] for client in range(2)]
    return [
        *clients,
        [calls.overwrite(), calls.rng.choice((calls.change_attribute, calls.append))()],
    ]


def _kill_writing_client(calls: _CallGenerator) -> _Threads:
    # Every write has at least four stores and fences.
    dying_client = [
        calls.write_by_client(0).with_client_death(calls.rng.randrange(8)),
        calls.write_by_client(0),
    ]
    daemon = [calls.overwrite(), calls.truncate(min_pages=_FILE_PAGES - 1)]
    calls.rng.shuffle(daemon)
    return [dying_client, [calls.write_by_client(1), calls.write_by_client(1)], daemon]


def _kill_appending_client(calls: _CallGenerator) -> _Threads:
    dying_client = [
        calls.append_by_client(0).with_client_death(calls.rng.randrange(8)),
        calls.append_by_client(0),
    ]
    return [
        dying_client,
        [calls.append_by_client(1), calls.append_by_client(1)],
        [calls.append(), calls.grow()],
    ]


def _create_long_log(slots: int) -> tuple[Operation, ...]:
    return (create_step("rewrite", "a", 0, 8, slots - 3),)


class _Kind(NamedTuple):
    threads: Callable[[_CallGenerator], _Threads]
    goals: tuple[str, ...] = ()
    setup: tuple[Operation, ...] = ()
    pools: tuple[int, ...] = (SMALL_POOL_PAGES, LARGE_POOL_PAGES, 2 * SHARD_PAGES)
    frequency: float = 4  # the number of races in a round


_LARGE_POOLS = (LARGE_POOL_PAGES, 2 * SHARD_PAGES)
_SECOND_FILE = (create_step("create", "/b", FILE), create_step("open_as", "/b", "b"))
_KINDS = {
    "same-pages": _Kind(_write_same_pages, ("waits",)),
    "own-pages": _Kind(_write_own_pages),
    "own-files": _Kind(_write_own_files, setup=_SECOND_FILE),
    "reuse": _Kind(_write_own_pages, ("queued_writes",), pools=(LARGE_POOL_PAGES,), frequency=2),
    "appends": _Kind(_append_concurrently, ("waits",)),
    "truncation": _Kind(_truncate_beside_writers, ("waits",)),
    "commits": _Kind(_commit_beside_writers),
    "names": _Kind(_change_names, ("waits",), frequency=2),
    # In a small pool a log may not keep dead entries.
    "thorough-cleaning": _Kind(
        _write_own_pages,
        ("thorough_cleanings",),
        _create_long_log(LOG_SLOTS),
        (SMALL_POOL_PAGES,),
        frequency=2,
    ),
    "fast-cleaning": _Kind(
        _write_once,
        ("fast_cleanings",),
        (*_SECOND_FILE, *_create_long_log(OPEN_LOG_SLOTS + 2)),
        _LARGE_POOLS,
        frequency=0.1,  # fsck takes long over such a log
    ),
    "clients": _Kind(
        _write_by_clients, ("client_writes",), (create_step("start_sharing"),), _LARGE_POOLS
    ),
    "deaths": _Kind(
        _kill_writing_client, ("mended_deaths",), (create_step("start_sharing"),), _LARGE_POOLS
    ),
    "appenders": _Kind(
        _kill_appending_client, ("mended_deaths",), (create_step("start_sharing"),), _LARGE_POOLS
    ),
    "deaths-in-new-page": _Kind(
        _kill_writing_client,
        ("mended_deaths",),
        (create_step("start_sharing"), *_create_long_log(LOG_SLOTS + 1)),
        _LARGE_POOLS,
        frequency=2,
    ),
}


def _create_race_workload(seed: int, name: str, index: int) -> Workload:
    kind, rng = _KINDS[name], random.Random(f"{seed} {name} {index}")
    pool_pages = rng.choice(kind.pools)
    cpus = max(pool_pages // SHARD_PAGES, 1)
    threads = [
        [call.on_cpu(rng.randrange(cpus)) for call in thread]
        for thread in kind.threads(_CallGenerator(rng))
    ]
    return Workload(
        f"race-{name}-{index}",
        (*_OPENED, *kind.setup),
        (create_race(*threads), create_step("unmount")),
        goals=("overlaps", *kind.goals),
        persistence=Persistence.MSYNC if index % 4 == 1 else Persistence.DAX,
        data_checksums=index % 3 != 2,
        pool_pages=pool_pages,
        cpus=cpus,
        sample_multiplier=_SAMPLE_MULTIPLIER,
    )


def create_races(seed: int, rounds: int) -> Iterator[Workload]:
    for name, kind in _KINDS.items():
        for index in range(math.ceil(rounds * kind.frequency)):
            yield _create_race_workload(seed, name, index)


def sample_races(seed: int) -> Iterator[Workload]:
    """Yields a race whose threads share an msync, and three kinds that `seed` chooses."""
    yield _create_race_workload(seed, "own-pages", 1)
    for name in random.Random(seed).sample(sorted(_KINDS), 3):
        yield _create_race_workload(seed, name, 0)
