"""Everyday jobs of unmodified programs, as lines for the shell.

Each runs in an empty directory. `$COUNT` is its size, `$PYTHON` this interpreter, and `$TREE` an
archive of `$COUNT` source files.
"""

import shlex
from typing import NamedTuple

MOUNT, RUN, TMPFS = "pmfs", "pmfs run", "tmpfs"


class Job(NamedTuple):
    title: str
    counts: tuple[int, int]  # in a quick run and in a full one
    command: str  # only this is timed
    check: str  # fails unless the work was done
    tmpfs_goal: float | None = None  # for the speed under `pmfs run`
    prepare: str = ""
    programs: tuple[str, ...] = ()


_NAMES = """
names = [f"file-{number}" for number in range(count)]
for name in names:
    os.close(os.open(name, os.O_CREAT | os.O_WRONLY))
for name in names:
    os.rename(name, name + "~")
for name in names:
    os.unlink(name + "~")
"""
_DELIVERY = """
inbox = os.open("new", os.O_RDONLY)
for number in range(count):
    message = os.open(f"tmp/{number}", os.O_CREAT | os.O_WRONLY, 0o600)
    os.write(message, b"m" * 3000)
    os.fsync(message)
    os.close(message)
    os.rename(f"tmp/{number}", f"new/{number}")
    os.fsync(inbox)
"""
_TREE_FILES = (40, 2000)
_UNTAR = 'tar xf "$TREE"'
_IS_EMPTY = 'test -z "$(ls -A)"'


def _create_python_command(body: str) -> str:
    program = f"import os\ncount = int(os.environ['COUNT']){body}"
    return f'"$PYTHON" -I -S -c {shlex.quote(program)}'


def _create_size_check(block_bytes: int) -> str:
    return f'test "$(stat -c %s data)" = $((COUNT * {block_bytes}))'


def _create_line_check(command: str) -> str:
    return f'test "$({command} | wc -l)" = "$COUNT"'


def _create_sqlite_job(title: str, journal: str, tmpfs_goal: float | None = None) -> Job:
    start = f"pragma journal_mode={journal}; pragma synchronous=full; create table t(a, b);"
    row = "insert into t values(random(), randomblob(200));"
    return Job(
        title,
        (30, 1500),
        f"{{ echo '{start}'; yes '{row}' | head -n $COUNT; }} | sqlite3 -init /dev/null -bail db",
        _create_line_check("sqlite3 -init /dev/null db 'select a from t'"),
        tmpfs_goal,
        programs=("sqlite3",),
    )


JOBS = {
    "names": Job(
        "create, rename, unlink",
        (80, 4000),
        _create_python_command(_NAMES),
        _IS_EMPTY,
    ),
    "untar": Job(
        "untar",
        _TREE_FILES,
        f"{_UNTAR} && sync -f .",
        _create_line_check("find tree -type f"),
        programs=("tar",),
    ),
    "grep": Job(
        "grep -r",
        _TREE_FILES,
        "grep -rc 'no file has this line' tree; test $? = 1",
        _create_line_check("grep -rc import tree"),
        prepare=_UNTAR,
        programs=("tar",),
    ),
    "remove": Job(
        "rm -rf",
        _TREE_FILES,
        "rm -rf tree && sync -f .",
        _IS_EMPTY,
        prepare=_UNTAR,
        programs=("tar",),
    ),
    "maildir": Job(
        "maildir delivery",
        (40, 2000),
        _create_python_command(_DELIVERY),
        _create_line_check("find new -type f -size 3000c"),
        prepare="mkdir tmp new",
    ),
    "sqlite": _create_sqlite_job("SQLite, rollback journal", "delete"),
    "sqlite-wal": _create_sqlite_job("SQLite, WAL", "wal", tmpfs_goal=0.8),
    "append": Job(
        "synchronous 4 KiB appends",
        (200, 20_000),
        "dd if=/dev/zero of=data bs=4k count=$COUNT oflag=dsync status=none",
        _create_size_check(4096),
        tmpfs_goal=1.5,
    ),
    "read": Job(
        "4 KiB reads",
        (2, 128),
        "dd if=data bs=4k status=none && dd if=data bs=4k status=none",
        _create_size_check(1 << 20),
        tmpfs_goal=1,
        prepare="dd if=/dev/zero of=data bs=1M count=$COUNT status=none",
    ),
    "stream": Job(
        "1 MiB appends",
        (8, 256),
        "dd if=/dev/zero of=data bs=1M count=$COUNT conv=fsync status=none",
        _create_size_check(1 << 20),
    ),
    "lines": Job(
        "sed, line by line",
        (10_000, 500_000),
        "sed s/before/after/ text > edited",
        _create_line_check("grep after edited"),
        tmpfs_goal=0.7,
        prepare="seq -f 'This is line %.0f of a log, as it stood before the edit.' $COUNT > text",
    ),
}
