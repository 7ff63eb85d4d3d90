"""Random transactions among the other operations of the model test."""

import pytest

import pmfs
from tests.support.model.operations import OPERATIONS
from tests.support.model.runner import compare_with_host
from tests.support.model.transactions import TRANSACTION_OPERATIONS

SEEDS = [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 30))]


@pytest.mark.parametrize("seed", SEEDS)
def test_transactions_agree_with_their_steps_on_the_host(pool_path, seed):
    successes = compare_with_host(
        pool_path,
        lambda: pmfs.Pool.open(pool_path),
        seed=seed,
        mounts=2,
        steps=250,
        operations=OPERATIONS | TRANSACTION_OPERATIONS,
    )
    assert all(successes[name] for name in TRANSACTION_OPERATIONS)
