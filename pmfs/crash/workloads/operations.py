"""The workloads of each operation: alone, in ordered pairs, and in random sequences."""

import itertools
import random
import stat
from collections.abc import Iterator

from pmfs.crash.model.arguments import (
    EXCHANGE,
    KEEP_SIZE,
    PAGE_BYTES,
    PUNCH_HOLE,
    ZERO_RANGE,
)
from pmfs.crash.operation import Operation, Workload, create_step
from pmfs.crash.workloads.setups import (
    DIRECTORY,
    FILE,
    REMOUNT,
    TREE,
)
from pmfs.fs.namespace import acl

NO_REPLACE = 1

_NO_ID = 0xFFFFFFFF
SAMPLE_ACL = acl.encode(
    [
        (acl.OWNER, 6, _NO_ID),
        (acl.USER, 6, 1000),
        (acl.OWNING_GROUP, 4, _NO_ID),
        (acl.MASK, 6, _NO_ID),
        (acl.OTHER, 0, _NO_ID),
    ]
)

_EVERY_STEP = (
    create_step("read_bytes", "/a"),
    create_step("mkdir", "/t"),
    create_step("write_bytes", "/t/f", 5000),
    create_step("write_bytes", "/a", 70),
    create_step("rename", "/d", "/t/d"),
    create_step("unlink", "/b"),
    create_step("rmdir", "/e"),
)

# Every operation, in each of the forms that take another path through the code.
OPERATIONS: dict[str, tuple[Operation, ...]] = {
    "create": (create_step("create", "/new", FILE),),
    "create-long": (create_step("create", "/d/" + "n" * 255, FILE),),
    "mkdir": (create_step("create", "/e/new", DIRECTORY),),
    "mkfifo": (create_step("create", "/new", stat.S_IFIFO | 0o600),),
    "symlink": (create_step("symlink", "/s", 150),),
    "link": (create_step("link", "/a", "/e/new"),),
    "unlink": (create_step("unlink", "/a"),),
    "unlink-one": (create_step("unlink", "/d/c"),),
    "rmdir": (create_step("rmdir", "/e"),),
    "rename": (create_step("rename", "/a", "/new", NO_REPLACE),),
    "rename-over": (create_step("rename", "/c", "/a", 0),),
    "rename-across": (create_step("rename", "/b", "/d/c", 0),),
    "move-directory": (create_step("rename", "/d", "/e/new", 0),),
    "replace-directory": (create_step("rename", "/d", "/e", 0),),
    "exchange": (create_step("rename", "/a", "/d/c", EXCHANGE),),
    "exchange-directory": (create_step("rename", "/e", "/d/c", EXCHANGE),),
    "chmod": (create_step("chmod", "/d/c", 0o4711),),
    "chown": (create_step("chown", "/a", 7, 8),),
    "utime": (create_step("utime", "/a", -(10**18) - 1, 2**63 + 1),),
    "setxattr": (create_step("set_xattr", "/a", b"user.new", 200),),
    "removexattr": (create_step("remove_xattr", "/a", b"user.old"),),
    "setacl": (create_step("set_acl", "/b", SAMPLE_ACL, 0o660),),
    "first-write": (create_step("write", "/b", 0, 11),),
    "overwrite": (create_step("write", "/a", PAGE_BYTES, PAGE_BYTES),),
    "overwrite-part": (create_step("write", "/a", 3000, 2000),),
    "write-past-end": (create_step("write", "/a", 17_000, 5000),),
    "append": (create_step("append", "/a", 77),),
    "append-across": (create_step("append", "/a", 3000),),
    "shrink": (create_step("truncate", "/a", 4100),),
    "empty": (create_step("truncate", "/a", 0),),
    "extend": (create_step("truncate", "/a", 20_000),),
    "fallocate": (create_step("allocate", "/a", 0, 5000, 15_000),),
    "keep-size": (create_step("allocate", "/b", KEEP_SIZE, 0, 9000),),
    "punch": (create_step("allocate", "/a", KEEP_SIZE | PUNCH_HOLE, 100, 9000),),
    "zero-range": (create_step("allocate", "/a", ZERO_RANGE, 100, 13_000),),
    "tx-write": (
        create_step(
            "transact",
            create_step("write_bytes", "/new", 9),
            create_step("write_bytes", "/c", 4100),
        ),
    ),
    "tx-names": (
        create_step(
            "transact", create_step("rename", "/a", "/e/new"), create_step("rename", "/c", "/a")
        ),
    ),
    "tx-mixed": (create_step("transact", *_EVERY_STEP),),
    "tx-aborted": (
        create_step("abort", create_step("write_bytes", "/a", 100), create_step("unlink", "/b")),
    ),
    "open-close": (create_step("open", "/a"), create_step("close")),
    "remount": REMOUNT,
}


def create_single_workloads() -> Iterator[Workload]:
    for name, steps in OPERATIONS.items():
        yield Workload(name, TREE, steps)


def create_pair_workloads() -> Iterator[Workload]:
    for (first, before), (second, after) in itertools.product(OPERATIONS.items(), repeat=2):
        yield Workload(f"{first}+{second}", TREE, before + after, len(before), may_fail=True)


def _choose_steps(rng: random.Random) -> tuple[Operation, ...]:
    path = rng.choice(("/a", "/c", "/new"))
    offset, size = (
        rng.randrange(6 * PAGE_BYTES),
        rng.choice((rng.randint(1, 99), rng.randint(1, 9000))),
    )
    mode = rng.choice((0, KEEP_SIZE, KEEP_SIZE | PUNCH_HOLE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE))
    choices = [
        create_step("write", path, offset, size),
        create_step("append", path, size),
        create_step("truncate", path, offset),
        create_step("allocate", path, mode, offset, size),
        create_step("link", path, "/" + "n" * rng.randint(1, 255)),
        create_step("clone", path, "/copy"),
        create_step(rng.choice(("create_snapshot", "delete_snapshot")), rng.choice("st")),
    ]
    return (rng.choice(choices),) if rng.random() < 0.5 else rng.choice(list(OPERATIONS.values()))


def create_random_workloads(seed: int, count: int) -> Iterator[Workload]:
    for index in range(count):
        rng = random.Random(f"{seed} {index}")
        steps = tuple(step for _ in range(12) for step in _choose_steps(rng))
        yield Workload(f"random-{index}", TREE, steps, may_fail=True, data_checksums=index % 4 != 3)
