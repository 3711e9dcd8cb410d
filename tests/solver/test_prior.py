"""The prior's criterion against the Gaussian likelihood, computed directly."""

from itertools import combinations

import numpy as np
import pytest
from factories import log_likelihood, mixture, smooth_gain

from mne_ap.solver.arrangement import make_arrangement
from mne_ap.solver.grid import make_grid
from mne_ap.solver.scan import Prior, Scanner
from mne_ap.solver.search.records import Settings
from mne_ap.solver.search.whole import search

N_TIMES, NOISE, MOMENT = 3, 0.2, 0.02


def scanner_for(gain, n_axes, data, dtype=np.float32):
    grid = make_grid(gain, np.eye(len(gain)), n_axes, dtype=dtype)
    return Scanner(grid, data, prior=Prior(N_TIMES * NOISE**2, N_TIMES * MOMENT))


def noisy(gain, n_axes, n_sources, seed):
    options = dict(noise=0, n_times=N_TIMES, synchronous=seed % 2, seed=seed)
    data = mixture(gain, n_axes, n_sources, **options)[0]
    return data + NOISE * np.random.default_rng(seed).normal(size=data.shape)


@pytest.mark.parametrize("n_axes", [1, 3])
@pytest.mark.parametrize("n_others", [0, 2])
def test_score_is_the_log_likelihood(n_axes, n_others):
    gain = smooth_gain(60, n_axes)
    data, blocks = noisy(gain, n_axes, 3, 0), gain.reshape(24, -1, n_axes)
    scanner = scanner_for(gain, n_axes, data)

    def fields(locations, weights):
        moments = np.einsum("qk,kaq->qa", weights, scanner.grid.moments[..., locations])
        moments /= np.linalg.norm(moments, axis=1, keepdims=True)
        return np.einsum("mqa,qa->mq", blocks[:, locations], moments)

    placed, turned = np.array([5, 40][:n_others], int), np.ones((n_others, n_axes))
    arrangement = make_arrangement(scanner, placed, turned, np.ones(n_others, bool))
    others = fields(placed, turned)
    locations, rough, error = scanner.estimate(arrangement.others(), True)
    exact, weights = scanner.confirm(arrangement.others(), locations, True)
    base = log_likelihood(others, data, NOISE, MOMENT)
    rises = [
        log_likelihood(np.c_[others, field], data, NOISE, MOMENT) - base
        for field in fields(locations, weights).T
    ]
    unit = 2 * NOISE**2 / np.square(data).sum()
    np.testing.assert_allclose(exact / unit, rises, atol=2e-3)
    assert (np.abs(rough - exact) <= error).all()
    assert np.median(error) < 0.01 * np.ptp(exact)
    empty = log_likelihood(others[:, :0], data, NOISE, MOMENT)
    assert (1 - arrangement.misfit) / unit == pytest.approx(base - empty, abs=2e-3)


@pytest.mark.parametrize(("n_sources", "n_locations"), [(2, 60), (3, 20)])
def test_search_equals_enumeration(n_sources, n_locations):
    gain = smooth_gain(n_locations, 1)
    groups, n_differ = list(combinations(range(n_locations), n_sources)), 0
    for seed in range(10):
        data = noisy(gain, 1, n_sources, seed)
        values = [
            log_likelihood(gain[:, group], data, NOISE, MOMENT) for group in groups
        ]
        scanner = scanner_for(gain, 1, data)
        found = search(scanner, n_sources, Settings()).end.key
        assert found == groups[np.argmax(values)]
        plain = search(Scanner(scanner.grid, data), n_sources, Settings())
        n_differ += plain.end.key != found
    assert n_differ, "these cases must tell the prior from least squares"
