from itertools import combinations
from types import SimpleNamespace

import factories
import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from factories import CENTRE, make_info
from numpy.testing import assert_allclose

import mne_ap
from mne_ap import apply_ap
from mne_ap.result.methods import describe
from mne_ap.solver.arrangement import best_arrangement
from mne_ap.solver.grid import make_grid
from mne_ap.solver.inference.likelihood import Likelihood
from mne_ap.solver.scan import Prior, Scanner
from mne_ap.solver.search.records import Settings
from mne_ap.solver.search.whole import search
from mne_ap.solver.source_kind import Kind

LOCATIONS = np.array([60, 290, 175])
BETWEEN = CENTRE + np.array([[-0.0412, 0.0133, 0.0251], [0.0274, -0.0218, 0.0337]])


def turning(count, n_courses, seed=0):
    """Give moments of falling size that all mix the same few time courses."""
    rng = np.random.default_rng(seed)
    moments = rng.normal(size=(count, 3, n_courses)) @ rng.normal(size=(n_courses, 20))
    peaks = np.linalg.norm(moments, axis=1).max(axis=1)
    return moments * (50e-9 * 0.7 ** np.arange(count) / peaks)[:, None, None]


def simulate(info, fwd, locations, moments, noise=0.0, seed=0):
    rows, axes = np.repeat(locations, 3), np.tile(np.eye(3), (len(locations), 1))
    return factories.make_evoked(
        info, fwd, rows, axes, np.concatenate(moments), noise, seed
    )


def moments_of(fit):
    return factories.moments(fit).swapaxes(1, 2)


def tangential_part(moments, points):
    radial = (points - CENTRE) / np.linalg.norm(points - CENTRE, axis=1, keepdims=True)
    return moments - radial[:, :, None] * (radial[:, None] @ moments)


@pytest.fixture(scope="module")
def case(toy):
    moments = turning(2, 3)
    clean, noisy = (
        simulate(toy.info, toy.fwd, LOCATIONS[:2], moments, noise) for noise in (0, 1)
    )
    fit = apply_ap(clean, toy.operator, 2, rotating=True)
    return SimpleNamespace(moments=moments, clean=clean, noisy=noisy, fit=fit)


@pytest.fixture(scope="module")
def meg():
    info = make_info(n_eeg=0)
    fwd, cov = factories.forward(info, factories.volume(9.0)), mne.make_ad_hoc_cov(info)
    exact = factories.forward(info, factories.discrete(BETWEEN))
    operator = mne_ap.make_ap(info, fwd, cov)
    return SimpleNamespace(info=info, fwd=fwd, operator=operator, exact=exact)


@pytest.mark.parametrize("n_courses", [1, 2, 9])
@pytest.mark.parametrize("prior", [None, "auto"])
def test_noise_free_is_exact(toy, n_courses, prior):
    moments = turning(3, n_courses, seed=n_courses)
    evoked = simulate(toy.info, toy.fwd, LOCATIONS, moments)
    fit = apply_ap(evoked, toy.operator, 3, rotating=True, prior=prior)
    assert_allclose(fit.pos, toy.fwd["source_rr"][LOCATIONS], atol=1e-7)
    assert_allclose(moments_of(fit), moments, atol=1e-12)
    assert factories.amplitudes(fit).min() >= 0


@pytest.mark.parametrize("prior", [None, Prior(0.5, 0.05)])
def test_search_against_brute_force(prior):
    gain = factories.smooth_gain(40, 3)
    grid, blocks = make_grid(gain, np.eye(24), 3), gain.reshape(24, -1, 3)
    pairs = np.array(list(combinations(range(40), 2)))
    for seed in range(4):
        data = factories.mixture(gain, 3, 4, noise=0.3, seed=seed)[0]
        scanner = Scanner(grid, data, None, prior, Kind(rotating=True))
        end = search(scanner, 2, Settings(reduce_rank=False)).end
        if prior is None:
            columns = (blocks[:, pair].reshape(24, 6) for pair in pairs)
            scores = np.array([factories.explained(each, data) for each in columns])
        else:
            scores = Likelihood(scanner, 0.5).of(pairs)
        assert end.key == tuple(pairs[scores.argmax()])
        assert 1 - end.misfit == pytest.approx(scores.max(), rel=1e-5)
    assert best_arrangement(scanner, np.array([[3, 3]]), True).misfit == np.inf


@pytest.mark.parametrize("refine", [False, True])
def test_weak_direction_follows_reduce_rank(meg, refine):
    """Two spheres' fields, added, have a third direction that is weak."""
    src = factories.volume(10.0)
    fwd = factories.forward(meg.info, src)
    shifted = mne.make_sphere_model(CENTRE + np.array([0, 0.004, 0]), None)
    fwd["sol"]["data"] += factories.forward(meg.info, src, shifted)["sol"]["data"]
    operator = mne_ap.make_ap(meg.info, fwd, mne.make_ad_hoc_cov(meg.info))
    at = [np.linalg.norm(fwd["source_rr"] - BETWEEN[0], axis=1).argmin()]
    moments = turning(1, 3)

    def fitted(noise, reduce_rank):
        evoked = simulate(meg.info, fwd, at, moments, noise)
        options = dict(rotating=True, refine=refine, reduce_rank=reduce_rank)
        return moments_of(apply_ap(evoked, operator, 1, **options))

    for reduce_rank in ("auto", False):
        assert_allclose(fitted(0, reduce_rank), moments, atol=1e-10)
    for noise, reduce_rank, rank in [(0, True, 2), (3, "auto", 2), (3, False, 3)]:
        assert np.linalg.matrix_rank(fitted(noise, reduce_rank)[0], 1e-15) == rank


@pytest.mark.parametrize("n_courses", [1, 4])
def test_refined_is_exact_but_for_the_silent_direction(meg, n_courses):
    moments = tangential_part(turning(2, n_courses), BETWEEN)
    radial = 1e-7 * (BETWEEN - CENTRE)[:, :, None]
    evoked = simulate(meg.info, meg.exact, [0, 1], moments + radial)
    fit = apply_ap(evoked, meg.operator, 2, rotating=True, refine=True)
    order = np.argsort(fit.pos[:, 0])
    assert_allclose(fit.pos[order], BETWEEN, atol=2e-4)
    assert_allclose(moments_of(fit)[order], moments, atol=5e-10)
    held = apply_ap(evoked, meg.operator, 2, rotating=True, refine=True, known=fit[1])
    assert_allclose(held.pos, fit.pos, atol=2e-5)
    assert not held.pos_cov[1].any()


def test_limits_are_those_of_the_scatter(meg):
    moments, errors, limits = tangential_part(turning(1, 4), BETWEEN[:1]), [], []
    distances = []
    for seed in range(40):
        evoked = simulate(meg.info, meg.exact, [0], moments, 2, seed)
        fit = apply_ap(evoked, meg.operator, 1, rotating=True, refine=True)
        miss = fit.pos[0] - BETWEEN[0]
        distances.append(miss @ np.linalg.solve(fit.pos_cov[0], miss))
        errors.append(fit[0].amplitude - np.linalg.norm(moments[0], axis=0))
        limits.append(fit[0].conf["qlong"])
    assert 2 < np.mean(distances) < 4  # chi-squared of three dimensions
    assert 0.9 < (np.abs(errors) < limits).mean() < 0.985
    assert fit[0].nfree[0] == 62


def test_a_needless_source_is_told(meg):
    evoked = simulate(meg.info, meg.exact, [0], turning(1, 3), 1)
    with pytest.warns(RuntimeWarning, match=r"Dipole\(s\) \[\d\] explain no more"):
        apply_ap(evoked, meg.operator, 2, rotating=True, refine=True)


def test_cancelling_sources_are_named(meg):
    near = np.linalg.norm(meg.fwd["source_rr"] - CENTRE - [0, 0, 0.045], axis=1)
    moments = turning(1, 3) * np.array([1, -1])[:, None, None]
    evoked = simulate(meg.info, meg.fwd, np.argsort(near)[:2], moments)
    with pytest.warns(RuntimeWarning, match="Dipoles 0 and 1 nearly cancel"):
        apply_ap(evoked, meg.operator, 2, rotating=True)


def test_all_of_a_fit_follows_the_turning(toy, case):
    fit, moments = case.fit, case.moments
    scale = np.abs(fit.explained.data).max(axis=1, keepdims=True)
    assert np.abs(fit.residual.data / scale).max() < 1e-5
    other = turning(2, 6, seed=5)
    evoked = simulate(toy.info, toy.fwd, LOCATIONS[:2], other)
    assert np.abs(fit.subtract(evoked).data / scale).max() < 1e-5
    courses = fit.get_sources(evoked)
    assert courses.ch_names[2:4] == ["DIP000z", "DIP001x"]
    assert_allclose(courses.data, np.concatenate(other), atol=1e-12)
    assert_allclose(factories.active(fit.to_stc(True))[1], moments, atol=1e-12)
    lengths = np.linalg.norm(moments, axis=1)
    assert_allclose(factories.active(fit.to_stc())[1], lengths, atol=1e-12)

    table, sizes = fit.to_data_frame(), np.linalg.svd(moments, compute_uv=False) ** 2
    assert_allclose(table["peak_nAm"], [50, 35], rtol=1e-4)
    off_axis = 100 * sizes[:, 1:].sum(axis=1) / sizes.sum(axis=1)
    assert_allclose(table["turning_percent"], off_axis, rtol=1e-4)
    assert "2 rotating dipoles" in repr(fit)
    assert "rotating=True" in describe(fit.record)["Dipoles"]

    forward = toy.operator.record
    gains = forward.white_gain(np.arange(toy.fwd["nsource"]))
    white = forward.whitener.matrix @ fit.record.recording.data
    second = gains[LOCATIONS[1]]
    expected = [100 * factories.explained(np.r_[g, second].T, white) for g in gains]
    assert_allclose(fit.scan_maps()[0].data[:, 0], expected, atol=0.01)
    alone = expected[LOCATIONS[1]]
    assert table["adds_gof"][0] == pytest.approx(100 - alone, abs=1e-3)


def test_figure_shows_the_path_and_no_residual(case):
    fig = case.fit.plot(show=False)
    lines = [line for ax in fig.axes for line in ax.lines]
    residuals = [line for line in lines if line.get_label() == "Residual"]
    assert residuals
    assert all(np.max(line.get_ydata()) < 1e-2 for line in residuals)
    path = 1000 * case.fit.pos[0, :2, None] + 20 * case.moments[0, :2] / 50e-9
    assert any(
        line.get_xydata().shape == path.T.shape
        and np.allclose(line.get_xydata(), path.T, atol=0.01)
        for line in lines
    )
    plt.close(fig)


def test_files(toy, case, tmp_path):
    case.fit.save(tmp_path / "one-ap.h5")
    fits = mne_ap.DipoleFits([case.fit, toy.fit])
    fits.save(tmp_path / "many-ap.h5")
    many = mne_ap.read_dipole_fits(tmp_path / "many-ap.h5")
    for read in (mne_ap.read_dipole_fit(tmp_path / "one-ap.h5"), many[0]):
        assert_allclose(moments_of(read), case.moments, atol=1e-12)
        courses = read.get_sources(case.clean).data
        assert_allclose(courses, np.concatenate(case.moments), atol=1e-12)
    assert many.to_data_frame()["turning_percent"].isna().tolist() == [0, 0, 1, 1]
    with pytest.warns(RuntimeWarning, match="only the orientation of its peak"):
        case.fit.save(tmp_path / "peaks.dip")


def test_known_and_init(toy, case):
    for given in (
        dict(known=case.fit[1]),
        dict(known=case.fit),
        dict(init=case.fit[1]),
    ):
        fit = apply_ap(case.clean, toy.operator, 2, rotating=True, **given)
        assert_allclose(moments_of(fit), case.moments, atol=1e-12)
    with pytest.warns(RuntimeWarning, match="A known dipole turns"):
        apply_ap(case.clean, toy.operator, 2, known=case.fit[0])
    for name, match in dict(known="same place", init="repeats another").items():
        with pytest.raises(ValueError, match=match):
            twice = {name: [case.fit[0]] * 2}
            apply_ap(case.clean, toy.operator, 2, rotating=True, **twice)


def test_epochs_and_covariance(toy, case):
    one = simulate(toy.info, toy.fwd, LOCATIONS[:1], case.moments[:1])
    epochs = mne.EpochsArray(np.array([one.data, -one.data]), toy.info)
    fits = mne_ap.apply_ap_epochs(epochs, toy.operator, 1, rotating=True)
    assert_allclose(moments_of(fits[1]), -case.moments[:1], atol=1e-12)
    data = case.clean.data
    cov = mne.Covariance(data @ data.T / 20, toy.info["ch_names"], [], [], 1000)
    fit = mne_ap.apply_ap_cov(cov, toy.operator, 2, rotating=True)
    rms = np.sqrt(np.square(case.moments).sum(axis=1).mean(axis=1))
    assert_allclose(np.sort(factories.amplitudes(fit)[:, 0]), np.sort(rms), rtol=1e-4)


def test_localize_and_posterior(toy, case):
    options = dict(fwd=toy.fwd, cov=toy.cov, rotating=True, head_error=None)
    fit = mne_ap.localize(case.noisy, None, None, 2, **options)
    assert [m.data.argmax() for m in fit.posterior_maps()] == list(LOCATIONS[:2])
    assert_allclose(moments_of(fit), case.moments, atol=5e-9)


def test_refusals(toy, case):
    fixed = mne.convert_forward_solution(
        factories.forward(toy.info, factories.discrete(BETWEEN)), force_fixed=True
    )
    data = case.noisy, toy.operator
    for match, call in {
        "needs a number": lambda: apply_ap(*data, "auto", rotating=True),
        "patches": lambda: apply_ap(*data, 2, rotating=True, extent="auto"),
        "takes 3 dimensions": lambda: mne_ap.alternating_projection(
            case.noisy.copy().pick("eeg"), toy.fwd, toy.cov, 11, rotating=True
        ),
        "fixed forward": lambda: mne_ap.alternating_projection(
            case.noisy, fixed, toy.cov, 1, rotating=True
        ),
    }.items():
        with pytest.raises(ValueError, match=match):
            call()
    with pytest.raises(TypeError, match="True or False"):
        apply_ap(*data, 2, rotating="yes")
