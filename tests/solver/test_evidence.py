"""Single dipoles beside mirrored pairs, against dense Gaussian likelihoods."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from factories import fibonacci, log_likelihood
from scipy import linalg, special

from mne_ap.adapters.space.midplane import Midplane, mirror_pairs
from mne_ap.solver.grid import make_grid
from mne_ap.solver.inference.evidence import choose_kind
from mne_ap.solver.inference.gibbs import sample
from mne_ap.solver.inference.likelihood import Likelihood
from mne_ap.solver.scan import Prior, Scanner
from mne_ap.solver.search.records import Settings
from mne_ap.solver.source_kind import Kind

N, MOMENT, FLIP = 8, 0.05, np.diag([-1.0, 1, 1])
#: A pair's moments in head coordinates: each is like the other's mirror image.
PAIR_ROOT = np.linalg.cholesky(
    np.block([[np.eye(3), 0.7 * FLIP], [0.7 * FLIP, np.eye(3)]])
)


def problem(truth, noise, seed=0):
    """Locations ``i`` and ``N + i`` mirror each other; each has its own axes."""
    rng = np.random.default_rng(seed)
    left = rng.uniform([-0.6, -0.4, -0.4], [-0.15, 0.4, 0.4], (N, 3))
    points = np.r_[left, left @ FLIP]
    offsets = fibonacci(24)[:, None] - points
    gain = offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3
    axes = np.linalg.qr(rng.normal(size=(2 * N, 3, 3)))[0]
    turned = np.einsum("cnx,nax->cna", gain, axes).reshape(24, -1)
    grid = make_grid(turned, np.eye(24), 3, dtype=np.float64)
    pairs = mirror_pairs(
        Midplane(np.eye(3)[0], 0, "MRI"), points, axes, grid.visible[0]
    )
    data = gain[:, truth, 2].sum(axis=1, keepdims=True) * MOMENT**0.5
    data = data + noise * rng.normal(size=data.shape)
    scanner = Scanner(grid, data, prior=Prior(noise**2, MOMENT), kind=Kind(pairs=pairs))

    def exact(singles, mirrored):
        locations = [*singles, *(j for i in mirrored for j in (i, N + i))]
        if len(set(locations)) < len(locations):
            return -np.inf
        root = linalg.block_diag(np.eye(3 * len(singles)), *[PAIR_ROOT] * len(mirrored))
        columns = gain[:, locations].reshape(24, -1) @ root
        nothing = log_likelihood(columns[:, :0], data, noise, MOMENT)
        return log_likelihood(columns, data, noise, MOMENT) - nothing

    def choose(count=None, **settings):
        options = Settings(model_error=0, grid_error=False, **settings)
        return choose_kind(scanner, options, count, None, 1.0, points)

    return SimpleNamespace(scanner=scanner, exact=exact, choose=choose, points=points)


def test_a_single_dipole_and_a_pair_equal_enumeration():
    case = problem([2, 5, N + 5], 0.4)
    table = [case.exact([i], [j]) for i, j in product(range(2 * N), range(N))]
    table = np.reshape(table, (2 * N, N))
    scanner = case.scanner.of_kind(case.scanner.kind.mixing(1, 1))
    likelihood, state = Likelihood(scanner, scanner.noise), np.array([[3, 6]])
    assert likelihood.of(state)[0] == pytest.approx(table[3, 6])
    np.testing.assert_allclose(likelihood.scans(state, 0)[0], table[:, 6], atol=1e-6)
    np.testing.assert_allclose(likelihood.scans(state, 1)[0], table[3], atol=1e-6)

    draws = sample(likelihood, state.repeat(8, 0), 100, np.random.default_rng(0))
    chances = special.softmax(table)
    assert chances.max() < 0.5
    for column, exact in enumerate((chances.sum(axis=1), chances.sum(axis=0))):
        drawn = draws[..., column].ravel()
        shares = np.bincount(drawn, minlength=len(exact)) / len(drawn)
        np.testing.assert_allclose(shares, exact, atol=0.02)


def test_the_odds_of_one_source_are_those_of_the_mean_likelihoods():
    case = problem([1, N + 1], 0.3)
    odds = {(len(x.singles), len(x.pairs)): x.log_odds for x in case.choose()[1]}
    single = special.logsumexp([case.exact([i], []) for i in range(2 * N)], b=0.5 / N)
    pair = special.logsumexp([case.exact([], [i]) for i in range(N)], b=1 / N)
    assert odds[0, 1] - odds[1, 0] == pytest.approx(pair - single)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("singles", "pairs"),
    [([], []), ([3], []), ([], [4]), ([1, N + 6], []), ([N + 2], [5]), ([], [0, 7])],
)
def test_the_true_kind_is_chosen(singles, pairs, seed):
    truth = singles + [j for i in pairs for j in (i, N + i)]
    case = problem(truth, 0.005, seed)
    for count in {None, len(truth) or None}:
        outcome, (best, *_), _ = case.choose(count)
        assert (sorted(best.singles), sorted(best.pairs)) == (singles, pairs)
        assert outcome.end.key == tuple(sorted(truth))


def test_near_dipoles_count_as_one_source_unless_they_add_much(monkeypatch):
    case = problem([0, 1], 0.005)
    apart = np.linalg.norm(case.points[0] - case.points[1])
    _, (two, *others), _ = case.choose(least_apart=0.99 * apart)
    assert sorted(two.singles) == [0, 1]
    share = two.log_odds / max(x.log_odds for x in others if len(x.locations) == 1) - 1
    for factor, are_two in ((0.9, True), (1.1, False)):
        monkeypatch.setattr("mne_ap.solver.inference.evidence._IF_NEAR", factor * share)
        key = case.choose(least_apart=1.01 * apart)[0].end.key
        assert ({0, 1} <= set(key)) == are_two


def test_a_silent_partner_does_not_fill_the_number():
    case = problem([3], 0.005)
    assert case.choose(2)[1][0].pairs == ()
