"""No pool contents make a reader crash, hang or exhaust memory, and repair always produces a usable
pool."""

import subprocess
import sys
from pathlib import Path

import pytest


def run_fuzzer(first_seed, count):
    command = [sys.executable, "-m", "tests.check.fuzz", str(first_seed), str(count)]
    child = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    seeds = child.stdout.split()
    replay = f"replay with: python -m tests.check.fuzz {seeds[-1] if seeds else first_seed} 1"
    assert child.returncode == 0, f"{child.stderr}\n{replay}"
    assert len(seeds) == count


def test_fuzzer_passes_120_seeds():
    run_fuzzer(0, 120)


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("first_seed", range(1000, 9000, 2000))
def test_fuzzer_passes_2000_seeds(first_seed):
    run_fuzzer(first_seed, 2000)
