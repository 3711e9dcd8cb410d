"""``prior`` through the public functions."""

import factories
import mne
import numpy as np
import pytest
from factories import assert_same_fit

import mne_ap
from mne_ap import apply_ap
from mne_ap.simulation import localization_error, simulate_evoked


@pytest.mark.parametrize("search", ["single", "pairs"])
@pytest.mark.parametrize("prior", ["auto", 40e-9])
def test_amplitudes_and_gof_stay_least_squares(toy, search, prior):
    fit = apply_ap(toy.evoked, toy.operator, 2, prior=prior, search=search)
    np.testing.assert_allclose(fit.pos, toy.positions)
    assert_same_fit(fit, apply_ap(toy.evoked, toy.operator, 2, known=fit))
    assert fit.history[-1] == pytest.approx(fit.gof, abs=1e-4)
    assert fit.scan_maps()[0].data.max() == pytest.approx(fit.gof, abs=0.01)
    assert 15e-9 < fit.prior < 150e-9 if prior == "auto" else fit.prior == prior
    assert f"prior {1e9 * fit.prior:.3g} nAm" in repr(fit)
    assert toy.fit.prior is None


@pytest.mark.parametrize("search", ["single", "pairs"])
def test_a_given_prior_decides_the_place(toy, search):
    """A deep source of 4 µAm is so unlikely at 40 nAm that a shallower place wins."""
    depths = np.linalg.norm(toy.fwd["source_rr"] - factories.CENTRE, axis=1)
    deep = np.abs(depths - 0.03).argmin()
    truth = [deep], factories.tangential(toy.fwd["source_rr"][[deep]])
    course = 4e-6 * np.hanning(30)[None]
    evoked = factories.make_evoked(toy.info, toy.fwd, *truth, course, noise=100.0)
    cov = mne.make_ad_hoc_cov(toy.info, dict(mag=2e-12, eeg=2e-5))
    operator = mne_ap.make_ap(toy.info, toy.fwd, cov)
    for prior in (None, "auto", 4e-6, 40e-9):
        fit = apply_ap(evoked, operator, 1, prior=prior, search=search)
        outward = np.linalg.norm(fit.pos - factories.CENTRE) - depths[deep]
        assert outward > 0.01 if prior == 40e-9 else abs(outward) < 1e-6


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("n_times", [1, 50])
def test_noise_free_data_stay_exact(toy, head, fixed, n_times):
    info, fwd = (head.info, head.fwd) if fixed else (toy.info, toy.fwd)
    operator = mne_ap.make_ap(info, fwd, None)
    for seed in range(6):
        sim = simulate_evoked(info, fwd, 2, correlation=seed % 2, snr=np.inf, seed=seed)
        evoked = sim.evoked.crop(None, sim.evoked.times[n_times - 1])
        fit = apply_ap(evoked, operator, 2, prior="auto")
        assert localization_error(fit, sim.dipoles).max() < 1e-6
        assert fit.gof == pytest.approx(100, abs=1e-6)


@pytest.mark.filterwarnings("ignore:The .* data are")
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_scale_moves_nothing(toy, factor):
    evoked = simulate_evoked(toy.info, toy.fwd, 3, snr=-8, seed=1).evoked
    fit = apply_ap(evoked, toy.operator, "auto", prior="auto")
    evoked.data *= factor
    scaled = apply_ap(evoked, toy.operator, "auto", prior="auto")
    assert len(fit) > 0
    np.testing.assert_array_equal(scaled.pos, fit.pos)
    assert scaled.prior == pytest.approx(factor * fit.prior, rel=1e-4, abs=0)


def test_every_form_of_fit(toy):
    evoked, operator, options = toy.evoked, toy.operator, dict(prior="auto")
    epochs = mne.EpochsArray([evoked.data], toy.info)
    product = mne.Covariance(
        evoked.data @ evoked.data.T / 30, evoked.ch_names, [], [], 30
    )
    csd = mne.time_frequency.CrossSpectralDensity(
        product.data[np.triu_indices(96)][:, None], evoked.ch_names, [10.0], 30
    )
    for fit in (
        apply_ap(evoked, operator, "auto", **options),
        apply_ap(evoked, operator, 2, init=toy.fit[1], **options),
        apply_ap(evoked, operator, 2, known=toy.fit[0], **options),
        apply_ap(evoked, operator, 2, known=toy.fit, **options),
        apply_ap(evoked.copy().crop(0.04, 0.04), operator, 2, **options),
        mne_ap.apply_ap_epochs(epochs, operator, 2, **options)[0],
        mne_ap.apply_ap_windows(evoked, operator, 2, 0.12, 0.12, **options)[0],
        mne_ap.apply_ap_cov(product, operator, 2, **options),
        mne_ap.apply_ap_csd(csd, operator, 2, **options),
    ):
        assert len(fit) == 2
        assert localization_error(fit, toy.positions).max() < 1e-6
        assert fit.prior > 0


def test_label(toy, cortex):
    fwd = factories.forward(toy.info, cortex, force_fixed=True)
    sim = simulate_evoked(toy.info, fwd, 1, snr=10, seed=0)
    hemi = "lh" if sim.dipoles[0].pos[0, 0] < 0 else "rh"
    label = mne.Label(np.arange(120), hemi=hemi)
    fit = mne_ap.alternating_projection(
        sim.evoked, fwd, None, 1, label=label, prior="auto"
    )
    assert localization_error(fit, sim.dipoles) < 1e-6


@pytest.mark.parametrize("noise", [0, 1])
def test_refinement_keeps_the_prior(toy, noise):
    points = toy.positions + np.array([[0.004, -0.003, 0.002], [0.002, 0.005, -0.004]])
    truth = [0, 1], factories.tangential(points), factories.courses(2)
    fwd = factories.forward(toy.info, factories.discrete(points))
    evoked = factories.make_evoked(toy.info, fwd, *truth, noise)
    fit = apply_ap(evoked, toy.operator, 2, prior="auto")
    refined = mne_ap.refine_dipoles(fit, evoked, None, factories.sphere())
    np.testing.assert_allclose(refined.pos, points, atol=2e-3 if noise else 5e-5)
    assert refined.prior == fit.prior


def test_a_tight_prior_draws_a_refined_dipole_towards_the_sensors(toy):
    evoked = simulate_evoked(toy.info, toy.fwd, 1, snr=-3, seed=4).evoked.pick("mag")
    radii = []
    for prior in (None, 1e-9):
        fit = mne_ap.alternating_projection(evoked, toy.fwd, None, 1, prior=prior)
        refined = mne_ap.refine_dipoles(fit, evoked, None, factories.sphere())
        radii.append(np.linalg.norm(refined.pos - factories.CENTRE))
    assert radii[1] > radii[0] + 0.002


def test_a_spare_dipole_is_named(toy):
    with pytest.warns(RuntimeWarning, match="likelier without one of the dipoles"):
        apply_ap(toy.evoked, toy.operator, 4, prior="auto")


def test_table_says_what_each_dipole_adds(toy):
    alone = [apply_ap(toy.evoked, toy.operator, 1, known=one).gof for one in toy.fit]
    np.testing.assert_allclose(
        toy.fit.to_data_frame()["adds_gof"], toy.fit.gof - np.array(alone[::-1])
    )


@pytest.mark.parametrize("prior", [50, 0, -1e-9, True, "yes", np.nan])
def test_bad_prior(toy, prior):
    with pytest.raises(ValueError, match="typical amplitude in Am, such as 50e-9"):
        apply_ap(toy.evoked, toy.operator, 2, prior=prior)


@pytest.mark.parametrize(
    ("window", "limit"),
    [((0.09, 0.09), 0.006), ((0.07, 0.11), 0.006), ((0.05, 0.15), 0.0065)],
)
def test_auditory_cortices(real, window, limit):
    evoked = real.auditory_55().pick("meg").crop(*window)
    inputs = evoked, real.sample_forward(), real.sample_cov(), 2
    fit = mne_ap.alternating_projection(*inputs, prior="auto")
    assert localization_error(fit, real.AUDITORY_55).mean() < limit
    assert np.abs(factories.amplitudes(fit)).max() < 90e-9
    assert "Try prior" not in repr(fit)


def test_least_squares_names_the_prior(real):
    evoked = real.auditory_55().pick("meg").crop(0.07, 0.11)
    inputs = evoked, real.sample_forward(), real.sample_cov(), 2
    assert "prior" not in repr(mne_ap.alternating_projection(*inputs))
    inflated = mne_ap.alternating_projection(*inputs, reduce_rank=False)
    assert "Dipole(s) [0] are very strong" in repr(inflated)
    assert 'prior="auto"' in repr(inflated)
