"""Workloads of real programs, which check their own results.

Each takes an empty directory, and a `prefix` that goes in front of every command that it starts.
"""

import functools
import os
import random
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_COMMAND_SECONDS = 90
_ACCOUNTS = 50

_SQLITE_OPEN = """
import random, sqlite3, sys
db = sqlite3.connect("bank.db", timeout=60, isolation_level=None)
def value(query):
    return db.execute(query).fetchone()[0]
"""
_SQLITE_CREATE = f"""
assert value("PRAGMA journal_mode = WAL") == "wal"
db.execute("CREATE TABLE account (id INTEGER PRIMARY KEY, balance)")
db.execute("CREATE TABLE transfer (teller, number, receipt, PRIMARY KEY (teller, number))")
db.executemany("INSERT INTO account VALUES (?, 0)", [(n,) for n in range({_ACCOUNTS})])
"""
# Odd-numbered workers read the database through a mapping, and the others with pread.
_SQLITE_TELLER = f"""
teller, transfers = map(int, sys.argv[1:])
rng = random.Random(teller)
db.execute(f"PRAGMA mmap_size = {{teller % 2 << 26}}")
db.execute("PRAGMA wal_autocheckpoint = 40")
for number in range(transfers):
    db.execute("BEGIN IMMEDIATE")
    for amount in (number, -number):
        account = rng.randrange({_ACCOUNTS})
        db.execute("UPDATE account SET balance = balance + ? WHERE id = ?", (amount, account))
    receipt = rng.randbytes(rng.randrange(6000))
    db.execute("INSERT INTO transfer VALUES (?, ?, ?)", (teller, number, receipt))
    db.execute("COMMIT")
    assert value("SELECT sum(balance) FROM account") == 0
"""
_SQLITE_AUDIT = """
for _ in range(2):
    print(value("PRAGMA integrity_check"), value("SELECT count(*) FROM transfer"))
    db.execute("VACUUM")
"""

# Ignores the user's configuration, and any repository that contains the tests.
_GIT_VARIABLES = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    "GIT_AUTHOR_NAME": "test",
    "GIT_AUTHOR_EMAIL": "test@example.invalid",
    "GIT_COMMITTER_NAME": "test",
    "GIT_COMMITTER_EMAIL": "test@example.invalid",
}


@functools.cache
def _get_build_directory():
    return tempfile.TemporaryDirectory(prefix="pmfs-programs-")


@functools.cache
def compile_program(source, *libraries):
    """Compiles the single C file `source` once, and returns the executable."""
    output = Path(_get_build_directory().name, source.stem)
    flags = ["-std=gnu11", "-O2", "-Wall", "-Wextra", "-Werror", "-D_GNU_SOURCE", "-pthread"]
    linked = [f"-l{name}" for name in libraries]
    subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", output, *linked], check=True)
    return output


def run_program(command, directory, prefix=(), env=None):
    """Runs `command`, asserts exit status 0 and no standard error, and returns its output."""
    result = subprocess.run(
        [*prefix, *command],
        cwd=directory,
        env=env,
        capture_output=True,
        text=True,
        timeout=_COMMAND_SECONDS,
        check=False,
    )
    assert (result.returncode, result.stderr) == (0, ""), command
    return result.stdout


def run_sqlite_transfers(directory, prefix=(), *, tellers=3, transfers=60):
    """Runs concurrent transfers between accounts, and asserts that each is atomic and durable."""

    def run_sqlite(script, *arguments):
        command = [sys.executable, "-S", "-c", f"{_SQLITE_OPEN}{script}db.close()"]
        return run_program([*command, *map(str, arguments)], directory, prefix)

    run_sqlite(_SQLITE_CREATE)
    with ThreadPoolExecutor(tellers) as threads:
        list(
            threads.map(
                lambda teller: run_sqlite(_SQLITE_TELLER, teller, transfers), range(tellers)
            )
        )
    assert run_sqlite(_SQLITE_AUDIT) == f"ok {tellers * transfers}\n" * 2


def run_git_workload(directory, prefix=()):
    """Commits a history, clones it by links and by a pack, and repacks and checks all three."""
    env = {key: value for key, value in os.environ.items() if not key.startswith("GIT_")}

    def run_git(repository, *arguments):
        return run_program(
            ["git", "-C", repository, *arguments], directory, prefix, env | _GIT_VARIABLES
        )

    run_git(".", "init", "-q", "--initial-branch=main", "origin")
    origin, rng, contents = directory / "origin", random.Random(0), {}
    (origin / "link").symlink_to("0/0")
    for revision in range(3):
        for number in rng.sample(range(15), 10):
            name = f"{number % 4}/{number}"
            contents[name] = contents.get(name, b"") + rng.randbytes(rng.choice([9, 5000, 70_000]))
            (origin / name).parent.mkdir(exist_ok=True)
            (origin / name).write_bytes(contents[name])
        (origin / name).chmod(0o755)
        run_git("origin", "add", "--all")
        run_git("origin", "commit", "-qm", f"Revision {revision}")

    run_git(".", "clone", "-q", "origin", "linked")
    run_git(".", "clone", "-q", "--no-local", "origin", "packed")
    for repository in ("origin", "linked", "packed"):
        run_git(repository, "gc", "-q", "--prune=now")
        assert run_git(repository, "fsck", "--full", "--strict") == ""
        run_git(repository, "checkout", "-q", "main~2")
        run_git(repository, "checkout", "-q", "main")
        assert run_git(repository, "status", "--porcelain") == ""
        assert {name: (directory / repository / name).read_bytes() for name in contents} == contents
