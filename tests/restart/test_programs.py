"""Kills the daemon at random under real programs, none of which may see an error."""

import contextlib
import os
import random
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

import pmfs
from tests.support.fsck import assert_fsck_clean
from tests.support.mounts import create_environment, create_pmfs_command, mount_pool
from tests.support.polling import wait_until
from tests.support.users import needs_root

KILL_COUNT, MAX_SECONDS_BETWEEN_KILLS, TIMEOUT_SECONDS = 200, 0.6, 1500
NATIVE = Path(pmfs.__file__).parents[1] / "native"
POSTGRES_DIRECTORIES = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
PATH = os.pathsep.join([*map(str, POSTGRES_DIRECTORIES), os.environ["PATH"]])
PROGRAMS = ("initdb", "pgbench", "redis-server", "redis-cli", "fio", "tar", "cc")

# Each script runs in its own directory of the mount. It creates $READY once it is set up, repeats
# its work until $STOP exists, and then checks the result. The sockets are in $SOCKETS.
SCRIPTS = {
    "postgres": """
        export PGHOST=$SOCKETS PGDATA=$PWD/data PGDATABASE=postgres
        initdb -k -A trust >/dev/null
        start() {
            pg_ctl -s -w -l "$SOCKETS/postgres.log" start -o "-h '' -k $SOCKETS" \
                -o "-c shared_buffers=16MB -c max_wal_size=64MB"
        }
        start
        trap 'pg_ctl -s stop -m immediate' EXIT
        pgbench -iq -s 1 2>/dev/null
        touch "$READY"
        count=0
        until [ -e "$STOP" ]; do pgbench -n -c 2 -t 100 >/dev/null; count=$((count + 200)); done
        if grep -E 'ERROR|FATAL|PANIC' "$SOCKETS/postgres.log"; then exit 1; fi
        pg_ctl -s stop -m immediate
        start
        sums='(select sum(abalance) from pgbench_accounts) = sum(delta)'
        [ "$(psql -Atc "select count(*), $sums from pgbench_history")" = "$count|t" ]
        pg_amcheck --install-missing --heapallindexed --parent-check
    """,
    "redis": """
        call() { redis-cli -e -s "$SOCKETS/redis" "$@"; }
        start() {
            redis-server --port 0 --unixsocket "$SOCKETS/redis" --appendonly yes \
                --appendfsync always --auto-aof-rewrite-min-size 64kb >>"$SOCKETS/redis.log" &
            until call ping >/dev/null 2>&1; do sleep 0.1; done
        }
        start
        trap 'kill -KILL $!' EXIT
        touch "$READY"
        count=0
        until [ -e "$STOP" ]; do call -r 500 incr counter >/dev/null; count=$((count + 500)); done
        if grep -iE 'error|fail to' "$SOCKETS/redis.log"; then exit 1; fi
        kill -KILL $!
        wait $! 2>/dev/null || true
        start
        [ "$(call get counter)" = $count ]
    """,
    "tar": """
        tar -C "$NATIVE" -cf archive .
        touch "$READY"
        until [ -e "$STOP" ]; do
            mkdir tree && tar -C tree -xf archive && diff -r "$NATIVE" tree && rm -r tree || exit
        done
    """,
    "build": """
        cp -r "$NATIVE" source
        build() { TMPDIR=. cc -D_GNU_SOURCE -Isource -shared -fPIC source/sync/*.c -o "$1"; }
        build expected.so
        touch "$READY"
        until [ -e "$STOP" ]; do build actual.so; cmp expected.so actual.so; done
    """,
    "fio": """
        touch "$READY"
        until [ -e "$STOP" ]; do
            fio --name=shared --filename=shared --rw=randwrite --size=8m --offset_increment=8m \
                --numjobs=2 --verify=crc32c --verify_fatal=1 --verify_state_save=0 \
                --randrepeat=0 --fallocate=truncate --disk_util=0 >/dev/null
        done
    """,
}

pytestmark = [
    pytest.mark.slow,
    pytest.mark.timeout(TIMEOUT_SECONDS),
    needs_root,
    pytest.mark.skipif(
        not all(shutil.which(program, path=PATH) for program in PROGRAMS),
        reason=f"it needs {', '.join(PROGRAMS)}",
    ),
]


@contextlib.contextmanager
def start_script(name, prefix, directory, scratch):
    """Runs a script as nobody, since PostgreSQL refuses to run as root."""
    shutil.chown(directory.parent, "nobody")
    os.mkdir(directory), shutil.chown(directory, "nobody")
    variables = {"READY": scratch / name, "STOP": scratch / "stop", "SOCKETS": scratch}
    variables |= {"NATIVE": NATIVE, "PATH": PATH, "HOME": scratch}
    as_nobody = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"]
    with (
        open(scratch / f"{name}.output", "w") as output,
        subprocess.Popen(
            [*as_nobody, *prefix, "bash", "-ec", SCRIPTS[name]],
            cwd=directory,
            env=create_environment(**{key: str(value) for key, value in variables.items()}),
            stdout=output,
            stderr=output,
            start_new_session=True,
        ) as process,
    ):
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)


@pytest.mark.parametrize("prefix", [[], create_pmfs_command("run")], ids=["mount", "run"])
def test_programs_run_through_random_kills(scratch_dir, prefix):
    pmfs.Pool.create(pool := scratch_dir / "pool", "700M").close()
    shutil.chown(pool, "nobody"), shutil.chown(scratch_dir, "nobody")
    options, generator = ("--user", "nobody", "-o", "allow_other"), random.Random(0)
    with mount_pool(pool, *options, seconds=TIMEOUT_SECONDS) as mount:
        with contextlib.ExitStack() as stack:
            processes = {
                name: stack.enter_context(
                    start_script(name, prefix, mount.path / name, scratch_dir)
                )
                for name in SCRIPTS
            }
            for name, process in processes.items():
                wait_until(lambda: process.poll() or (scratch_dir / name).exists(), 300)  # noqa: B023
            for _ in range(KILL_COUNT):
                time.sleep(generator.uniform(0, MAX_SECONDS_BETWEEN_KILLS))
                status = mount.restart()
            (scratch_dir / "stop").touch()
            outcomes = {
                name: (process.wait(), (scratch_dir / f"{name}.output").read_text())
                for name, process in processes.items()
            }
        assert outcomes == dict.fromkeys(SCRIPTS, (0, ""))
        assert status["restart_count"] == KILL_COUNT
    assert_fsck_clean(pool)
