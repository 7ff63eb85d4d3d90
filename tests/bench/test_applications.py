"""The suites that run MPI ranks and RocksDB. Only the slow tests need those."""

import importlib.util
import json
import os
import shutil

import pytest

from pmfs.bench import hacc
from pmfs.bench.bench import Bench
from pmfs.bench.suites import checkpoint, rocksdb
from tests.support.mounts import run_pmfs

SIDES = ["pmfs", "pmfs --lock file", "pmfs run", "tmpfs"]
RANKS, PARTICLES = 3, 1001


@pytest.mark.parametrize(
    ("suite", "advice"), [(checkpoint, ["openmpi-bin", "pmfs[mpi]"]), (rocksdb, ["rocksdb-tools"])]
)
def test_a_note_names_the_missing_packages(suite, advice, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    (note,) = suite.run(Bench(tmp_path, tmp_path, [], is_quick=True, progress=lambda *_: None))
    assert all(package in note.text for package in advice)


@pytest.fixture
def checkpoint_path(tmp_path):
    path = tmp_path / "checkpoint"
    hacc.create_file(path, RANKS, PARTICLES)
    for rank in reversed(range(RANKS)):
        hacc.write_checkpoint(path, hacc.generate_variables(rank, PARTICLES))
    return path


def restart(path, rank):
    data = hacc.generate_variables(rank, PARTICLES)
    buffers = {offset: bytearray(len(values)) for offset, values in data.items()}
    hacc.read_checkpoint(path, buffers)
    hacc.verify_checkpoint(data, buffers)


def test_the_ranks_fill_the_file_with_no_gap_or_overlap(checkpoint_path):
    parts = [
        part for rank in range(RANKS) for part in hacc.generate_variables(rank, PARTICLES).values()
    ]
    assert len(set(parts)) == 9 * RANKS
    assert sum(map(len, parts)) == 38 * RANKS * PARTICLES
    assert checkpoint_path.read_bytes()[hacc.HEADER_BYTES :] == b"".join(parts)


def test_a_restart_finds_one_wrong_byte(checkpoint_path):
    content = bytearray(checkpoint_path.read_bytes())
    content[-1] ^= 1
    checkpoint_path.write_bytes(content)
    restart(checkpoint_path, 0)
    with pytest.raises(ValueError, match="variable mask"):
        restart(checkpoint_path, RANKS - 1)


def test_a_restart_finds_a_short_file(checkpoint_path):
    os.truncate(checkpoint_path, hacc.HEADER_BYTES + 1)
    with pytest.raises(EOFError):
        restart(checkpoint_path, 0)


def test_the_rate_of_db_bench_is_that_of_the_mixed_phase():
    fill = "fillseq      :       2.0 micros/op 500000 ops/sec 0.02 seconds\n"
    mixed = "readrandomwriterandom :       8.0 micros/op 125000 ops/sec 0.03 seconds\n"
    assert rocksdb.parse_rate(fill + mixed) == 125000
    with pytest.raises(OSError, match="no rate"):
        rocksdb.parse_rate(fill)


@pytest.mark.slow
@pytest.mark.parametrize(("suite", "program"), [("checkpoint", "mpirun"), ("rocksdb", "db_bench")])
def test_the_real_program_runs_on_every_variant(suite, program, scratch_dir):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    result = run_pmfs("bench", suite, "--quick", "--json", "--pool-dir", scratch_dir)
    assert result.returncode == 0, result.stderr
    *tables, routes = json.loads(result.stdout)["results"]
    if routes["kind"] == "note":
        pytest.skip(routes["text"])
    assert tables
    for table in tables:
        assert list(table["rows"])[:4] == SIDES
        assert all(f["median"] > 0 for row in table["rows"].values() for f in row.values())
    assert any(measurement["median"] for measurement in routes["rows"]["in the process"].values())
    assert not list(scratch_dir.iterdir())
