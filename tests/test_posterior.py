import factories
import mne
import numpy as np
import pytest

import mne_ap
from mne_ap import apply_ap, sample_posterior
from mne_ap.simulation import localization_error, simulate_evoked


@pytest.fixture(scope="module")
def faint(toy):
    evoked = factories.make_evoked(
        toy.info, toy.fwd, toy.locations, toy.orientations, toy.amplitudes / 7, 1.0
    )
    return evoked, apply_ap(evoked, toy.operator, 2, prior="auto")


def test_maps_radius_table_and_file(toy, faint, tmp_path):
    evoked, start = faint
    fit = sample_posterior(start, evoked, toy.operator)
    assert start.radius is None
    factories.assert_same_fit(fit, start)
    for stc, pos, radius in zip(fit.posterior_maps(), fit.pos, fit.radius, strict=True):
        inside = np.linalg.norm(toy.fwd["source_rr"] - pos, axis=1) <= radius
        assert stc.data.sum() == pytest.approx(1)
        assert stc.data[inside].sum() >= 0.95 - 1e-6
    assert (localization_error(toy.positions, fit) < fit.radius).all()
    sharp = sample_posterior(toy.fit, toy.evoked, toy.operator, n_samples=16)
    assert sharp.radius.max() < 0.015 < fit.radius.max()
    np.testing.assert_allclose(fit.to_data_frame()["radius_mm"], 1000 * fit.radius)
    fit.save(tmp_path / "x-ap.h5")
    back = mne_ap.read_dipole_fit(tmp_path / "x-ap.h5")
    np.testing.assert_array_equal(back.radius, fit.radius)
    np.testing.assert_array_equal(back.posterior_maps()[1].data, stc.data)


def test_repeatable(toy, faint):
    first, again, other = (
        sample_posterior(
            faint[1], faint[0], toy.operator, random_state=seed
        ).record.posterior.maps
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert 0 < np.abs(first - other).max() < 0.1


def test_known_and_noise_free_dipoles_have_one_place(toy, faint):
    fit = apply_ap(faint[0], toy.operator, 2, known=toy.fit[0], prior="auto")
    fit = sample_posterior(fit, faint[0], toy.operator)
    assert np.isnan(fit.radius[fit.to_data_frame()["known"]]).tolist() == [True]
    exact = sample_posterior(
        apply_ap(toy.clean, toy.operator, 2), toy.clean, toy.operator
    )
    assert [
        stc.data[i, 0]
        for stc, i in zip(exact.posterior_maps(), toy.locations, strict=True)
    ] == [1, 1]


def test_short_chains_disagree(toy):
    evoked = simulate_evoked(toy.info, toy.fwd, 4, snr=-8, correlation=1, seed=0).evoked
    fit = apply_ap(evoked, toy.operator, 4)
    with pytest.warns(RuntimeWarning, match="placed differently.*more samples"):
        sample_posterior(fit, evoked, toy.operator, n_samples=1)


def test_wrong_inputs(toy, faint):
    coarse = mne_ap.make_ap(
        toy.info, factories.forward(toy.info, factories.volume(25.0)), None
    )
    product = mne.Covariance(np.cov(toy.evoked.data), toy.info["ch_names"], [], [], 30)
    of_product = mne_ap.apply_ap_cov(product, toy.operator, 2)
    for message, arguments in {
        "not what the dipoles were fitted to": (toy.fit, faint[0], toy.operator),
        "other locations or channels": (toy.fit, toy.evoked, coarse),
        "has no samples": (of_product, toy.evoked, toy.operator),
    }.items():
        with pytest.raises(ValueError, match=message):
            sample_posterior(*arguments)
    with pytest.raises(ValueError, match="n_samples must be"):
        sample_posterior(toy.fit, toy.evoked, toy.operator, n_samples=0)
    with pytest.raises(ValueError, match="no posterior"):
        toy.fit.posterior_maps()


def test_auditory_cortices_are_inside(real):
    evoked = real.auditory_55().pick("meg").crop(0.08, 0.1)
    operator = mne_ap.make_ap(evoked.info, real.sample_forward(), real.sample_cov())
    fit = sample_posterior(
        apply_ap(evoked, operator, 2, prior="auto"), evoked, operator
    )
    assert (localization_error(real.AUDITORY_55, fit) < fit.radius).all()
    assert fit.radius.max() < 0.015
