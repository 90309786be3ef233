"""The distribution that episodes start from, against arithmetic with hundreds of digits."""

import mpmath
import numpy as np
import pytest

import solvers
from ehdd_gym.model import start_distribution


def by_squaring(matrix):
    """Follow the lazy chain for 2**400 slots."""
    with mpmath.workdps(200):
        moves = mpmath.matrix((matrix / 2).tolist())
        for level in range(len(matrix)):
            moves[level, level] = 0
            moves[level, level] = 1 - sum(moves[level, :])
        for _ in range(400):
            moves *= moves
        return [float(sum(moves[:, level]) / len(matrix)) for level in range(len(matrix))]


def random_chain(generator):
    """It may have several closed classes, transient levels, a period, and very rare moves."""
    moves = generator.random((5, 5)) * (generator.random((5, 5)) < generator.uniform(0.1, 0.6))
    moves *= 10.0 ** -generator.choice([0, 0, 17, 25], (5, 5))
    moves += np.diag(moves.sum(axis=1) == 0)
    return moves / moves.sum(axis=1, keepdims=True)


def test_random_chains_alone_and_in_a_batch():
    generator = np.random.default_rng(0)
    chains = np.array([random_chain(generator) for _ in range(12)])
    together = start_distribution(chains)
    for chain, found in zip(chains, together, strict=True):
        np.testing.assert_allclose(found, by_squaring(chain), rtol=1e-11, atol=1e-70)
        np.testing.assert_allclose(start_distribution(chain), found, rtol=1e-13)


def test_two_wells_whose_barrier_is_rarer_than_any_float():
    # Each step towards the middle has a chance of 1e-30, and the first one from the left twice that.
    up, down = np.append(np.full(15, 1e-30), np.full(15, 0.5)), np.append(np.full(15, 0.5), np.full(15, 1e-30))
    up[0] *= 2
    moves = np.diag(up, 1) + np.diag(down, -1)
    order = np.random.default_rng(0).permutation(31)
    found = start_distribution((moves + np.diag(1 - moves.sum(axis=1)))[np.ix_(order, order)])
    assert found[np.argsort(order)][[0, -1]] == pytest.approx([1 / 3, 2 / 3], rel=1e-11)


def test_the_optimum_with_rare_channel_moves():
    moves = 1e-19 * (np.eye(4, k=1) + 1.5 * np.eye(4, k=-1))
    fields = {"n_sensors": 1, "channel_levels": 4, "channel_matrix": moves + np.eye(4)}
    assert solvers.solve_optimal(fields).value == pytest.approx(19.533504, abs=1e-5)
