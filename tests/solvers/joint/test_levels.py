from functools import reduce

import numpy as np
import pytest

from solvers.joint.layout import Chains
from solvers.joint.levels import LevelMixer


def random_chain(generator, size):
    chain = generator.random((size, size)) * (generator.random((size, size)) < generator.choice([0.2, 1.0]))
    chain[np.arange(size), generator.permutation(size)] += 0.1
    return chain / chain.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("n_sensors", "sizes", "n_suns"),
    [(1, (1, 1), 1), (1, (30, 20), 1), (2, (5, 7), 1), (3, (3, 4), 1), (4, (2, 3), 1), (3, (2,), 5), (2, (1,), 9)],
)
def test_the_levels_move_as_by_the_whole_matrix(n_sensors, sizes, n_suns):
    generator = np.random.default_rng(n_sensors)
    factors = [tuple(random_chain(generator, size) for size in sizes) for _ in range(n_sensors)]
    chains = Chains(np.array([reduce(np.kron, own) for own in factors]), random_chain(generator, n_suns), factors)
    matrix = reduce(np.kron, chains.own, chains.sun)
    table = generator.normal(size=(3, len(matrix)))
    expected = table @ matrix.T
    LevelMixer(chains)(table)
    np.testing.assert_allclose(table, expected, atol=1e-13)
