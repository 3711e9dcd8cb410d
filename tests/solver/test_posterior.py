"""The sampler against the enumerated posterior."""

from itertools import permutations

import numpy as np
import pytest
from factories import log_likelihood, mixture, smooth_gain
from scipy import special

from mne_ap.solver.grid import make_grid
from mne_ap.solver.inference.gibbs import sample
from mne_ap.solver.inference.likelihood import Likelihood
from mne_ap.solver.scan import Prior, Scanner

MOMENT = 0.02


def enumerated(gain, n_axes, data, noise):
    """Give the sampler's likelihood, and the chance of each ordered pair by brute force."""
    blocks = gain.reshape(len(gain), -1, n_axes)
    values = np.full((blocks.shape[1],) * 2, -np.inf)
    for pair in permutations(range(len(values)), 2):
        columns = blocks[:, pair].reshape(len(gain), -1)
        values[pair] = log_likelihood(columns, data, noise, MOMENT)
    prior = Prior(data.shape[1] * noise**2, data.shape[1] * MOMENT)
    scanner = Scanner(make_grid(gain, np.eye(len(gain)), n_axes), data, prior=prior)
    return Likelihood(scanner, scanner.noise / data.shape[1]), special.softmax(values)


def shares(draws, count):
    return np.bincount(draws.ravel(), minlength=count) / draws.size


@pytest.mark.parametrize("n_axes", [1, 3])
def test_draws_equal_enumeration(n_axes):
    gain, rng = smooth_gain(30, n_axes), np.random.default_rng(0)
    data = mixture(gain, n_axes, 2, noise=0, n_times=2)[0]
    data += 0.3 * rng.normal(size=data.shape)
    likelihood, exact = enumerated(gain, n_axes, data, 0.3)
    states = np.array([[3, 7], [11, 2]])
    given = exact[:, states[:, 1]].T
    np.testing.assert_allclose(
        likelihood.conditionals(states, 0),
        given / given.sum(1, keepdims=True),
        atol=1e-4,
    )
    assert np.diff(likelihood.of(states)) == pytest.approx(
        np.log(exact[11, 2] / exact[3, 7]), abs=1e-3
    )
    draws = sample(likelihood, np.tile([0, 1], (8, 1)), 150, rng)
    assert exact.max() < 0.3
    np.testing.assert_allclose(shares(draws, 30), exact.sum(axis=0), atol=0.015)


def test_chains_cross_between_arrangements_that_no_single_move_links():
    rng = np.random.default_rng(0)
    gain = rng.normal(size=(24, 12))
    gain[:, 3] = gain[:, 0] + gain[:, 1] - gain[:, 2]
    data = 0.15 * (gain[:, :1] + gain[:, 1:2]) + 0.02 * rng.normal(size=(24, 1))
    likelihood, exact = enumerated(gain, 1, data, 0.02)
    assert min(exact[0, 1], exact[2, 3]) > 0.05 > 1e-9 > exact[:2, 2:].max()
    draws = sample(likelihood, np.array([[0, 1]] * 7 + [[2, 3]]), 100, rng)
    np.testing.assert_allclose(shares(draws, 12), exact.sum(axis=0), atol=0.03)
    assert all(len(np.unique(chain)) >= 4 for chain in draws)
