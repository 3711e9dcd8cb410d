"""``symmetric=True``, against enumeration and known truth."""

import pickle
from itertools import combinations, permutations
from pathlib import Path
from types import SimpleNamespace

import factories
import mne
import numpy as np
import pytest
from scipy import linalg, optimize, special

import mne_ap
from mne_ap.solver.grid import make_grid
from mne_ap.solver.inference.gibbs import sample
from mne_ap.solver.inference.likelihood import Likelihood
from mne_ap.solver.scan import Prior, Scanner
from mne_ap.solver.search.records import Settings
from mne_ap.solver.search.whole import search
from mne_ap.solver.source_kind import Kind, MirrorPairs

# An MRI that is turned and shifted against the head.
TO_MRI = mne.transforms.rotation(0.05, 0.1, -0.15)
TO_MRI[:3, 3] = -TO_MRI[:3, :3] @ factories.CENTRE
TRANS = mne.transforms.Transform("head", "mri", TO_MRI)
FLIP = np.array([-1, 1, 1])


def in_mri(points):
    return mne.transforms.apply_trans(TRANS, points)


def in_head(points):
    return mne.transforms.apply_trans(np.linalg.inv(TO_MRI), np.array(points))


def forward(info, src):
    return mne.make_forward_solution(info, TRANS, src, factories.sphere())


def simulate(info, points, noise=0.0, seed=0, sizes=1.0):
    """Give the field of dipoles at MRI coordinates."""
    fwd = forward(info, factories.discrete(points))
    orientations = factories.tangential(fwd["source_rr"])
    courses = factories.courses(len(points)) * np.reshape(sizes, (-1, 1))
    truth = np.arange(len(points)), orientations, courses
    return factories.make_evoked(info, fwd, *truth, noise=noise, seed=seed)


def both_sides(*points):
    """Give the left and then the right one of each, for points (mm) on the right."""
    return np.array([side for point in points for side in (point * FLIP, point)]) / 1000


@pytest.fixture(scope="module")
def tilted():
    info = factories.make_info()
    src = mne.setup_volume_source_space(pos=15.0, sphere=(0, 0, 0, 0.07), exclude=10)
    fwd, cov = forward(info, src), mne.make_ad_hoc_cov(info)
    operator = mne_ap.make_ap(info, fwd, cov)
    return SimpleNamespace(info=info, fwd=fwd, cov=cov, operator=operator)


def array_problem(n_pairs, n_axes, n_sources, seed):
    gain = factories.smooth_gain(2 * n_pairs, n_axes, seed=seed)
    data = factories.mixture(gain, n_axes, n_sources, noise=0.3, seed=seed)[0]
    locations = np.arange(2 * n_pairs).reshape(-1, 2)
    around = (np.arange(n_pairs)[:, None] + np.arange(-2, 3)) % n_pairs
    pairs = MirrorPairs(locations, around, np.arange(2 * n_pairs) // 2)
    return gain, data, pairs, make_grid(gain, np.eye(len(gain)), n_axes)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n_pairs", [1, 2])
@pytest.mark.parametrize("with_prior", [False, True])
def test_fixed_pairs_equal_enumeration(seed, n_pairs, with_prior):
    gain, data, pairs, grid = array_problem(25, 1, 2 * n_pairs, seed)
    noise, moment, n_times = 0.3 * data.std(), 0.02, data.shape[1]
    prior = Prior(noise**2 * n_times, moment * n_times) if with_prior else None

    def merit(chosen):
        columns = gain[:, np.ravel(chosen)]
        if with_prior:
            return factories.log_likelihood(columns, data, noise, moment)
        return factories.explained(columns, data)

    best = max(combinations(pairs.locations, n_pairs), key=merit)
    scanner = Scanner(grid, data, prior=prior)
    found = search(scanner.of_kind(Kind(pairs=pairs)), 2 * n_pairs, Settings()).end
    assert found.key == tuple(np.ravel(best))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("with_prior", [False, True])
def test_free_pair_equals_enumeration(seed, with_prior):
    gain, data, pairs, grid = array_problem(12, 3, 2, seed)
    blocks = gain.reshape(len(gain), -1, 3)
    noise, moment, n_times = 0.3 * data.std(), 0.02, data.shape[1]
    prior = Prior(noise**2 * n_times, moment * n_times) if with_prior else None

    def cost(x, pair):
        moments = x.reshape(2, 3) / np.linalg.norm(x.reshape(2, 3), axis=1)[:, None]
        columns = (blocks[:, pair] * moments).sum(axis=2)
        if with_prior:
            return -factories.log_likelihood(columns, data, noise, moment)
        return 1 - factories.explained(columns, data)

    starts = np.random.default_rng(0).normal(size=(2, 6))
    costs = [
        min(optimize.minimize(cost, x, (pair,), tol=1e-3).fun for x in starts)
        for pair in pairs.locations
    ]
    scanner = Scanner(grid, data, prior=prior)
    found = search(
        scanner.of_kind(Kind(pairs=pairs)), 2, Settings(reduce_rank=False)
    ).end
    assert found.key == tuple(pairs.locations[np.argmin(costs)])
    if not with_prior:
        assert found.misfit == pytest.approx(min(costs), abs=1e-3)


@pytest.mark.parametrize("prior", [None, "auto"])
@pytest.mark.parametrize("n_sources", [4, "auto"])
def test_two_pairs_are_found_in_the_frame_of_the_mri(tilted, prior, n_sources):
    truth = both_sides([45, 0, 30], [15, -45, 30])
    evoked = simulate(tilted.info, truth, noise=0.3)
    fit = mne_ap.apply_ap(
        evoked, tilted.operator, n_sources, symmetric=True, prior=prior
    )
    np.testing.assert_allclose(in_mri(fit.pos), truth, atol=1e-6)
    np.testing.assert_allclose(
        factories.amplitudes(fit), factories.courses(4), atol=3e-9
    )
    assert fit.record.sources.partners.tolist() == [1, 0, 3, 2]
    if n_sources == "auto":
        assert fit.source_count.n_sources.tolist() == [0, 2, 4, 6]


def test_known_dipole_stays_single_and_the_plane_is_saved(tilted, tmp_path):
    truth = np.r_[both_sides([45, 0, 30]), [[0.015, -0.045, 0.03]]]
    evoked = simulate(tilted.info, truth, noise=0.1, sizes=[1, 0.5, 1])
    known = mne_ap.apply_ap(evoked, tilted.operator, 3)[1]
    fit = mne_ap.apply_ap(evoked, tilted.operator, 3, symmetric=True, known=known)
    fit.save(tmp_path / "x-ap.h5")
    fit = mne_ap.read_dipole_fit(tmp_path / "x-ap.h5")
    fit = mne_ap.refine_dipoles(fit, evoked, tilted.cov, factories.sphere())
    assert "mirrored in MRI x = 0" in repr(fit)
    assert fit.record.sources.partners.tolist() == [1, 0, -1]
    found = in_mri(fit.pos)
    np.testing.assert_allclose(found, truth, atol=5e-4)
    np.testing.assert_allclose(found[0], found[1] * FLIP, atol=1e-9)


@pytest.mark.parametrize("prior", [None, "auto"])
def test_refinement_makes_an_uneven_grid_exact(tilted, prior):
    truth = both_sides([41, 7, 33])
    points = tilted.fwd["source_rr"]
    points = in_mri(points) + np.random.default_rng(0).normal(0, 0.002, points.shape)
    fwd = forward(tilted.info, factories.discrete(points))
    evoked = simulate(tilted.info, truth, noise=0.1)
    fit = mne_ap.alternating_projection(
        evoked, fwd, tilted.cov, 2, symmetric=True, prior=prior
    )
    fit = mne_ap.refine_dipoles(fit, evoked, tilted.cov, factories.sphere())
    found = in_mri(fit.pos)
    np.testing.assert_allclose(found, truth, atol=3e-4)
    np.testing.assert_allclose(found[0], found[1] * FLIP, atol=1e-9)


def test_confidence_is_that_of_the_pair(tilted):
    """The weak dipole borrows its partner's precision, and the limits cover."""
    truth, squares = both_sides([41, 7, 33]), []
    reflection = TO_MRI[:3, :3].T @ np.diag(FLIP) @ TO_MRI[:3, :3]
    for seed in range(20):
        evoked = simulate(tilted.info, truth, noise=2.0, seed=seed, sizes=[1, 0.3])
        fit = mne_ap.apply_ap(evoked, tilted.operator, 2, symmetric=True)
        fit = mne_ap.refine_dipoles(fit, evoked, tilted.cov, factories.sphere())
        mirrored = reflection @ fit.pos_cov[0] @ reflection
        np.testing.assert_allclose(fit.pos_cov[1], mirrored, atol=1e-12)
        error = fit.pos[1] - in_head(truth)[1]
        squares.append(error @ np.linalg.solve(fit.pos_cov[1], error))
    assert 1.7 < np.mean(squares) < 4.5  # chi-squared with three degrees of freedom


def test_without_an_mri_the_plane_is_the_heads(toy):
    fit = mne_ap.apply_ap(toy.evoked, toy.operator, 2, symmetric=True)
    np.testing.assert_allclose(fit.pos[0], fit.pos[1] * FLIP, atol=1e-7)
    assert "mirrored in head x = 0" in repr(fit)
    assert "mirrored" not in repr(toy.fit)
    with pytest.warns(RuntimeWarning, match="need not mirror"):  # nor does the truth
        sampled = mne_ap.sample_posterior(fit, toy.evoked, toy.operator)
    assert "takes the mirror as exact" in repr(sampled)


def test_a_mirrored_posterior_equals_enumeration():
    gain, data, pairs, grid = array_problem(12, 3, 2, 0)
    blocks, (n_dims, n_times) = gain.reshape(len(gain), -1, 3), data.shape
    noise, moment = 3 * data.std(), 0.02
    held = np.random.default_rng(0).normal(size=(1, n_dims))
    rest = linalg.null_space(held).T
    exact = np.full((12, 12), -np.inf)
    for both in permutations(range(12), 2):
        columns = rest @ blocks[:, pairs.locations[list(both)]].reshape(n_dims, -1)
        exact[both] = factories.log_likelihood(columns, rest @ data, noise, moment)
    exact = special.softmax(exact)
    scanner = Scanner(grid, data, held, Prior(n_times * noise**2, n_times * moment))
    likelihood = Likelihood(scanner.of_kind(Kind(pairs=pairs)), scanner.noise / n_times)
    (given,) = likelihood.conditionals(np.array([[3, 7]]), 0)
    np.testing.assert_allclose(given, exact[:, 7] / exact[:, 7].sum(), atol=1e-4)
    draws = sample(likelihood, np.tile([0, 1], (8, 1)), 100, np.random.default_rng(0))
    assert (draws[..., 1::2] == draws[..., ::2] + 1).all()
    shares = np.bincount(draws.ravel() // 2, minlength=12) / draws.size
    assert 0.02 < exact.max() < 0.3
    np.testing.assert_allclose(shares, exact.sum(axis=0), atol=0.02)


def test_every_input_form_takes_it(toy):
    evoked, operator = toy.evoked, toy.operator
    epochs = mne.EpochsArray(evoked.data[None], evoked.info)
    cov = mne.Covariance(evoked.data @ evoked.data.T, evoked.ch_names, [], [], 30)
    expected = mne_ap.apply_ap(evoked, operator, 2, symmetric=True).pos
    for fit in (
        mne_ap.apply_ap_epochs(epochs, operator, 2, symmetric=True)[0],
        mne_ap.apply_ap_windows(evoked, operator, 2, 0.12, 1, symmetric=True)[0],
        mne_ap.apply_ap_cov(cov, operator, 2, symmetric=True),
    ):
        np.testing.assert_allclose(np.sort(fit.pos, 0), np.sort(expected, 0))


def test_a_source_at_the_midline_is_named(tilted):
    points = [[x, y, 0.045] for x in (-0.02, -0.005, 0, 0.005, 0.02) for y in (0, 0.01)]
    fwd = forward(tilted.info, factories.discrete(points))
    evoked = simulate(tilted.info, [[0, 0, 0.045]], noise=0.1)
    with pytest.warns(RuntimeWarning, match="one source at the midline"):
        fit = mne_ap.alternating_projection(evoked, fwd, tilted.cov, 2, symmetric=True)
    np.testing.assert_allclose(np.abs(in_mri(fit.pos)[:, 0]), 0.005, atol=1e-6)


def test_a_head_off_the_plane_is_named(tilted):
    points = [[x, 0, 0.03] for x in (-0.03, -0.01, 0.01, 0.03, 0.05)]
    fwd = forward(tilted.info, factories.discrete(points))
    evoked = simulate(tilted.info, both_sides([30, 0, 30]), noise=0.1)
    with pytest.warns(RuntimeWarning, match="10 mm from the plane x = 0 of the MRI"):
        mne_ap.alternating_projection(evoked, fwd, tilted.cov, 2, symmetric=True)


def test_refusals(toy, cortex):
    def fit(n_sources=2, operator=toy.operator, symmetric=True, **options):
        mne_ap.apply_ap(toy.evoked, operator, n_sources, symmetric=symmetric, **options)

    with pytest.raises(ValueError, match="3 is odd"):
        fit(3)
    with pytest.raises(ValueError, match="less 1 known, is odd"):
        fit(known=toy.fit[0])
    with pytest.raises(TypeError, match='True, False or "auto"'):
        fit(symmetric="x")
    fwd = factories.forward(toy.info, cortex)
    left = mne.Label(np.arange(120), hemi="lh")
    with pytest.raises(ValueError, match="both sides"):
        fit(operator=mne_ap.make_ap(toy.info, fwd, toy.cov, label=left))
    old = Path(__file__).parent / "result" / "version1-operator.pickle"
    with pytest.raises(ValueError, match="Make it again"):
        fit(operator=pickle.loads(old.read_bytes()))


@pytest.mark.parametrize("radial", [0.0, 1.0])
def test_a_weak_direction_is_kept_only_by_the_dipole_that_has_it(radial):
    *_, pairs, _ = array_problem(25, 3, 2, 0)
    rng = np.random.default_rng(0)
    gain = (rng.normal(size=(60, 50, 3)) * [1, 1, 0.1]).reshape(60, -1)
    grid = make_grid(gain, np.eye(60), 3)
    left, right = grid.take(np.array([8, 9]))
    fields = np.column_stack([left[0] + 0.1 * radial * left[2], right[1]])
    data = fields @ rng.normal(size=(2, 20)) + 0.01 * rng.normal(size=(60, 20))
    found = search(Scanner(grid, data).of_kind(Kind(pairs=pairs)), 2, Settings()).end
    assert found.key == (8, 9)
    assert found.use_weak.tolist() == [bool(radial), False]


@pytest.mark.parametrize("n_single", [1, 2])
@pytest.mark.parametrize("has_weak", [0, 1, 2])
def test_weak_directions_where_single_dipoles_and_pairs_mix(n_single, has_weak):
    """Each dipole is tested for its own weak direction, not for another source's."""
    *_, pairs, _ = array_problem(25, 3, 2, 0)
    rng = np.random.default_rng(0)
    gain = (rng.normal(size=(60, 50, 3)) * [1, 1, 0.1]).reshape(60, -1)
    grid, truth = make_grid(gain, np.eye(60), 3), [8, 9, 21, 34][: 2 + n_single]
    bases = grid.take(np.array(truth))
    fields = bases[:, 0].copy()
    fields[has_weak] += 0.1 * bases[has_weak, 2]
    data = fields.T @ rng.normal(size=(len(truth), 20))
    data += 0.01 * rng.normal(size=data.shape)
    kind = Kind(pairs=pairs, n_single=n_single)
    found = search(Scanner(grid, data).of_kind(kind), len(truth), Settings()).end
    assert found.key == tuple(truth)
    assert found.locations[found.use_weak].tolist() == [truth[has_weak]]


def test_partners_are_adjacent_and_the_left_comes_first(tilted):
    """By strength alone the order would be: right, single, left."""
    truth = np.r_[both_sides([45, 0, 30]), [[0.015, -0.045, 0.03]]]
    evoked = simulate(tilted.info, truth, noise=0.1, sizes=[0.5, 2, 1.5])
    fit = mne_ap.apply_ap(evoked, tilted.operator, 3, symmetric="auto", prior="auto")
    later = (
        mne_ap.sample_posterior(fit, evoked, tilted.operator, position="mean"),
        mne_ap.refine_dipoles(fit, evoked, tilted.cov, factories.sphere()),
    )
    for each in fit, *later:
        np.testing.assert_allclose(in_mri(each.pos), truth, atol=2e-3)
        table = each.to_data_frame()
        assert table.pair.tolist() == [1, 1, 0]
        assert table.peak_nAm.argsort().tolist() == [0, 2, 1]
