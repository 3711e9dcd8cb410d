"""The options for the kind of source, with each other and with every later step."""

from types import SimpleNamespace

import factories
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_ap

FLIP = np.array([-1, 1, 1])
ON_GRID = factories.CENTRE * [0, 1, 1] + np.array(
    [[0.04, 0.02, 0.02], [0.02, -0.03, 0.04]]
)
OFFSET = np.array([0.0023, -0.0031, 0.0017])


@pytest.fixture(scope="module")
def head():
    info = factories.make_info()
    fwd, cov = (
        factories.forward(info, factories.volume(10.0)),
        mne.make_ad_hoc_cov(info),
    )
    # As a full matrix, it is known to describe the noise and not just assumed to.
    cov = mne.Covariance(np.diag(cov.data), cov.ch_names, [], [], 10**6)
    return SimpleNamespace(info=info, cov=cov, operator=mne_ap.make_ap(info, fwd, cov))


def mirrored(points):
    """Give the left and then the right one of each, for points on the right."""
    return np.stack([points * FLIP, points], axis=1).reshape(-1, 3)


def moments(count, rotating, seed=0):
    """Give ``(count, 3, 12)`` moments of falling size."""
    rng, n_courses = np.random.default_rng(seed), 3 if rotating else 1
    drawn = rng.normal(size=(count, 3, n_courses)) @ rng.normal(
        size=(count, n_courses, 12)
    )
    peaks = np.linalg.norm(drawn, axis=1).max(axis=1)
    return drawn * (60e-9 * 0.75 ** np.arange(count) / peaks)[:, None, None]


def simulate(head, points, truth, noise=0.0, seed=0):
    fwd = factories.forward(head.info, factories.discrete(points))
    rows, axes = np.arange(len(points)).repeat(3), np.tile(np.eye(3), (len(points), 1))
    return factories.make_evoked(
        head.info, fwd, rows, axes, np.concatenate(truth), noise, seed
    )


def assert_found(fit, points, truth, within=1e-6, share=1e-4):
    assert_allclose(fit.pos, points, atol=within)
    assert_allclose(factories.moments(fit).swapaxes(1, 2), truth, atol=60e-9 * share)


@pytest.mark.parametrize("n_pairs", [1, 2])
@pytest.mark.parametrize("refine", [False, True])
def test_mirrored_sources_rotate(head, n_pairs, refine):
    points = mirrored(ON_GRID[:n_pairs] + refine * OFFSET)
    truth = moments(2 * n_pairs, True)
    options = dict(symmetric=True, rotating=True, refine=refine)
    fit = mne_ap.apply_ap(
        simulate(head, points, truth), head.operator, len(points), **options
    )
    assert_found(fit, points, truth, *(2e-4, 0.02) * refine)
    assert_allclose(fit.pos[::2] * FLIP, fit.pos[1::2], atol=1e-9)


@pytest.mark.parametrize("symmetric", [False, True])
def test_rotating_sources_are_refined_in_a_conductor(head, symmetric):
    points, truth = mirrored(ON_GRID[:1] + OFFSET), moments(2, True)
    evoked = simulate(head, points, truth)
    fit = mne_ap.apply_ap(evoked, head.operator, 2, rotating=True, symmetric=symmetric)
    fit = mne_ap.refine_dipoles(fit, evoked, head.cov, factories.sphere())
    assert_found(fit, points, truth, 5e-5, 0.005)


@pytest.mark.parametrize("rotating", [False, True])
def test_the_mean_of_a_sharp_posterior_is_the_truth(head, rotating):
    points, truth = mirrored(ON_GRID[:1]), moments(2, rotating)
    evoked = simulate(head, points, truth, 0.1)
    start = mne_ap.apply_ap(evoked, head.operator, 2, rotating=rotating, symmetric=True)
    moved = start.record.sources.locations
    fit = mne_ap.sample_posterior(start, evoked, head.operator, position="mean")
    assert_found(fit, points, truth, share=0.02)
    assert fit.record.sources.partners.tolist() == [1, 0]
    assert fit.record.sources.locations.tolist() == moved.tolist()


def test_a_rotating_dipole_goes_to_the_mean_of_a_wide_posterior(head):
    evoked = simulate(head, ON_GRID[:1], moments(1, True), 25, seed=3)
    start = mne_ap.apply_ap(evoked, head.operator, 1, rotating=True, prior="auto")
    fit = mne_ap.sample_posterior(start, evoked, head.operator, position="mean")
    mean = fit.record.posterior.maps[0] @ fit.record.space.positions
    assert np.linalg.norm(fit.pos[0] - mean) < 0.01
    held = mne_ap.apply_ap(evoked, head.operator, 1, rotating=True, known=fit)
    assert_allclose(factories.moments(fit), factories.moments(held), atol=1e-13)


@pytest.mark.parametrize("refine", [False, True])
def test_conditions_share_rotating_sources(head, refine):
    truths = moments(2, True), moments(2, True) * np.array([1.5, 1])[:, None, None]
    evokeds = [simulate(head, ON_GRID, truth) for truth in truths]
    fits = mne_ap.apply_ap_conditions(
        evokeds, head.operator, 2, rotating=True, refine=refine
    )
    for fit, truth in zip(fits, truths, strict=True):
        assert_found(fit, ON_GRID, truth, 1e-5, 1e-3)
    table = fits[1].to_data_frame()
    assert_allclose(table["diff_nAm"], [30, 0], atol=0.1)
    assert table["moved"].tolist() == [False, False]


def test_a_rotating_source_that_moves_between_conditions(head):
    truth, shift = moments(1, True), np.array([0, 0.012, 0])
    evokeds = [simulate(head, ON_GRID[:1] + i * shift, truth, 0.5, i) for i in (0, 1)]
    fits = mne_ap.apply_ap_conditions(
        evokeds, head.operator, 1, rotating=True, refine=True
    )
    row = fits[1].to_data_frame().iloc[0]
    assert row.moved and row.shift_low_mm < 12 < row.shift_high_mm
    assert abs(row.diff_nAm) < 3 * row.diff_se_nAm < 6


@pytest.mark.parametrize("n_given", [1, 2, 4])
def test_mirrored_pairs_start_from_init(head, n_given):
    points, truth = mirrored(ON_GRID), moments(4, False)
    evoked = simulate(head, points, truth)
    free = mne_ap.apply_ap(evoked, head.operator, 4)
    options = dict(
        symmetric=True, init=[free[i] for i in (0, 2, 1, 3)[:n_given]], search="single"
    )
    fit = mne_ap.apply_ap(evoked, head.operator, 4, **options)
    assert_found(fit, points, truth)
    # Given a dipole of each pair, the search begins at the answer.
    assert (fit.history[0] > 99.999) == (n_given > 1)
