"""``add_model_error``, and ``symmetric="auto"`` from the outside."""

import pickle
from types import SimpleNamespace

import factories
import matplotlib.pyplot as plt
import mne
import numpy as np
import people
import pytest

import mne_ap
from mne_ap.simulation import localization_error
from mne_ap.solver.inference.prior import NOISE_MARGIN

AUTO = dict(prior="auto", symmetric="auto")
#: A pair, and a single dipole.
PLACES = np.array([[-0.045, 0, 0.06], [0.045, 0, 0.06], [-0.015, -0.045, 0.075]])


def field_of(info, points, sizes, noise):
    fwd = factories.forward(info, factories.discrete(points))
    truth = factories.tangential(points), factories.courses(len(points)) * sizes
    return factories.make_evoked(info, fwd, np.arange(len(points)), *truth, noise)


@pytest.fixture(scope="module")
def mixed():
    info = factories.make_info()
    fwd, cov = factories.forward(info, factories.volume(7.5)), mne.make_ad_hoc_cov(info)
    evoked = field_of(info, PLACES, np.array([[1], [1], [2]]), 0.5)
    operator = mne_ap.make_ap(info, fwd, cov)
    fit = mne_ap.localize(evoked, None, None, fwd=fwd, cov=cov)
    return SimpleNamespace(evoked=evoked, fwd=fwd, cov=cov, operator=operator, fit=fit)


def assert_has_the_pair(fit, tolerance=0.004):
    assert len(fit) == 3
    assert localization_error(fit, PLACES).max() < tolerance
    pair = fit.to_data_frame()["pair"].to_numpy()
    np.testing.assert_array_equal(pair, np.abs(fit.pos[:, 0]) > 0.03)
    one, other = fit.pos[pair == 1]
    np.testing.assert_allclose(one, other * [-1, 1, 1], atol=1e-6)


def test_one_fit_holds_a_pair_and_a_single_dipole(mixed):
    fit = mixed.fit
    assert_has_the_pair(fit)
    chosen, second, *_ = fit.hypotheses
    assert (chosen.n_single, chosen.n_pairs, chosen.log_odds) == (1, 1, 0)
    assert fit.odds == pytest.approx(np.exp(-second.log_odds))
    assert "Dipoles 1 and 2 are a mirrored pair. The odds are" in repr(fit)
    assert f"and 1 mirrored pair against the next best, {second}." in repr(fit)
    peaks = np.abs(factories.amplitudes(fit)).max(axis=1)
    np.testing.assert_allclose(peaks, [56.25e-9, 50e-9, 37.5e-9], rtol=0.1)
    assert (localization_error(PLACES, fit) < fit.radius).all()
    fit.plot_source_count(show=False), plt.close("all")


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("rotating", [False, True])
def test_it_goes_with_the_other_options(mixed, refine, rotating):
    inputs = mixed.evoked, mixed.operator
    fit = mne_ap.apply_ap(*inputs, 3, refine=refine, rotating=rotating, **AUTO)
    assert_has_the_pair(fit)
    mean = mne_ap.sample_posterior(fit, *inputs, n_samples=16, position="mean")
    assert_has_the_pair(mean)
    assert (mean.pos_cov is not None) == refine
    np.testing.assert_allclose(mean.gof, fit.gof, atol=0.1)


def test_known_dipoles_conditions_and_a_conductor(mixed):
    evoked, operator = mixed.evoked, mixed.operator
    held = mne_ap.localize(
        evoked, None, None, fwd=mixed.fwd, cov=mixed.cov, known=mixed.fit[0]
    )
    assert_has_the_pair(held)
    assert str(held.hypotheses[0]) == "1 mirrored pair"
    for fit in mne_ap.apply_ap_conditions([evoked, evoked], operator, "auto", **AUTO):
        assert_has_the_pair(fit)
    assert_has_the_pair(
        mne_ap.refine_dipoles(mixed.fit, evoked, mixed.cov, factories.sphere())
    )


def test_it_is_saved(mixed, tmp_path):
    mixed.fit.save(tmp_path / "one-ap.h5")
    mne_ap.DipoleFits([mixed.fit]).save(tmp_path / "many-ap.h5")
    for fit in (
        mne_ap.read_dipole_fit(tmp_path / "one-ap.h5"),
        *mne_ap.read_dipole_fits(tmp_path / "many-ap.h5"),
        pickle.loads(pickle.dumps(mixed.fit)),
    ):
        assert repr(fit) == repr(mixed.fit)
        assert fit.record.log.provenance.model_error == dict(MEG=0.07, EEG=0.18)
        np.testing.assert_array_equal(
            fit.hypotheses[1].pos, mixed.fit.hypotheses[1].pos
        )


def test_where_nothing_mirrors_all_are_single(mixed):
    left = mixed.fwd["source_rr"][:, 0] < -0.001
    inputs = mixed.evoked, mixed.fwd, mixed.cov
    fit = mne_ap.alternating_projection(*inputs, 1, label=left, **AUTO)
    assert [str(each) for each in fit.hypotheses] == ["1 single dipole"]
    assert fit.odds is None


def test_a_clean_response_does_not_chase_a_wrong_head(mixed):
    """The electrodes are 3 mm from where the model has them."""
    info, true = (mixed.evoked.copy().pick("eeg").info for _ in range(2))
    for ch, slip in zip(
        true["chs"], np.random.default_rng(0).normal(size=(32, 3)), strict=True
    ):
        ch["loc"][:3] += 0.003 * slip
    plain = mne_ap.make_ap(info, mixed.fwd, mixed.cov)
    radii = []
    for noise in (1e-2, 1e-4):
        evoked = mne.EvokedArray(field_of(true, PLACES[:1], 1, noise).data, info)
        operator = mne_ap.add_model_error(plain, evoked)
        fit = mne_ap.apply_ap(evoked, operator, "auto", refine=True, **AUTO)
        fit = mne_ap.sample_posterior(fit, evoked, operator)
        assert len(fit) == 1
        assert np.linalg.norm(fit.pos - PLACES[0]) < fit.radius[0]
        assert np.abs(fit[0].amplitude).max() == pytest.approx(50e-9, rel=0.15)
        radii.append(fit.radius[0])
    assert radii[1] == pytest.approx(radii[0], rel=0.2)
    assert plain.record.whitener.model_error is None


@pytest.mark.parametrize("size", [0.1, 0.3])
def test_size_is_the_share_of_the_response(mixed, size):
    """With little noise, what is whitened away is the model's error."""
    evoked = field_of(mixed.evoked.copy().pick("mag").info, PLACES[:1], 1, 1e-3).crop(
        0.04, 0.04
    )
    plain = mne_ap.make_ap(evoked.info, mixed.fwd, mixed.cov)
    whitener = mne_ap.add_model_error(plain, evoked, size=size).record.whitener
    variance = whitener.hints(factories.SFREQ, 1).lags[0] * NOISE_MARGIN
    error = np.sqrt(variance * np.square(whitener.colorer).sum())
    assert error / np.linalg.norm(evoked.data) == pytest.approx(size, rel=0.06)


def test_refusals(mixed):
    evoked, operator = mixed.evoked, mixed.operator
    with pytest.raises(ValueError, match='Pass prior="auto" too'):
        mne_ap.apply_ap(evoked, operator, 2, symmetric="auto")
    erring, many = mne_ap.add_model_error(operator, evoked), evoked.copy()
    with pytest.raises(ValueError, match="error already"):
        mne_ap.add_model_error(erring, evoked)
    many.nave = 40
    with pytest.warns(RuntimeWarning, match="these data have 40"):
        mne_ap.apply_ap(many, erring, 1)
    fit = mne_ap.localize(
        evoked, None, None, 3, fwd=mixed.fwd, cov=mixed.cov, prior=None
    )
    assert fit.prior is None and not fit.hypotheses


def test_real_auditory_responses_are_pairs_near_heschls_gyri(real):
    cases = [x for x in people.responses(least_snr=7) if "auditory" in x.file]
    with mne.use_log_level("error"):  # a noisy one is not placed
        fits = [mne_ap.localize(case.read(), *case.window) for case in cases]
    distances = [people.distance(people.mni_of(fit), cases[0].targets) for fit in fits]
    assert len(cases) >= 5 and np.median(distances) < 20
    assert np.median([fit.hypotheses[0].n_pairs for fit in fits]) == 1


def test_real_meg_and_eeg_together_give_two_dipoles(real):
    fit = mne_ap.localize(
        real.auditory_55(), 0.07, 0.11, fwd=real.sample_forward(10.0, True)
    )
    assert len(fit) == 2
    assert localization_error(fit, real.AUDITORY_55).max() < 0.012
    assert fit.explained_variance["grad"] > 80 > fit.gof
