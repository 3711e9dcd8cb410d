"""``estimate_noise``, against the covariance that the noise was drawn from."""

import factories
import mne
import numpy as np
import pytest
from mne.utils import catch_logging
from scipy import fft, linalg, signal

import mne_ap
from mne_ap.solver.inference.prior import _spectrum_of


def divergence(cov, truth, rows):
    """Give Kullback and Leibler's, a dimension, within the average reference."""
    basis = linalg.null_space(np.ones((1, len(rows))))
    a, b = (basis.T @ x[np.ix_(rows, rows)] @ basis for x in (truth, cov))
    ratios = linalg.eigvalsh(a, b)
    return np.mean(ratios - np.log(ratios) - 1) / 2


def recording(toy, n_trials=20, seed=0):
    """Give epochs with 100 ms of baseline and the toy's response, and the true noise."""
    noise, truth = factories.background(toy.info, toy.fwd, n_trials, 55, seed)
    noise[..., 25:] += toy.clean.data
    return mne.EpochsArray(noise, toy.info, tmin=-0.1), truth


@pytest.mark.parametrize(
    ("form", "most"), [("epochs", 0.01), ("raw", 0.01), ("average", 0.15)]
)
def test_is_close_to_the_truth(toy, form, most, tmp_path):
    inst, truth = recording(toy)
    if form == "average":
        inst = inst.average()
    elif form == "raw":
        noise = factories.background(toy.info, toy.fwd, 1, 2000)[0][0]
        noise[:, 300:400] *= 100
        inst = mne.io.RawArray(noise, toy.info).set_annotations(
            mne.Annotations(1.2, 0.4, "BAD_x")
        )
    before = inst.get_data().copy()
    with catch_logging(verbose="info") as log:
        cov = mne_ap.estimate_noise(inst, toy.fwd)
    assert "% for MEG and" in log.getvalue()
    np.testing.assert_array_equal(inst.get_data(), before)
    assert cov.ch_names == toy.info.ch_names
    assert divergence(cov.data, truth, np.arange(64, 96)) < most
    assert divergence(cov.data, truth, np.arange(64)) < 2 * most
    cov.save(tmp_path / "x-cov.fif")
    for each in (cov, mne.read_cov(tmp_path / "x-cov.fif")):
        fit = mne_ap.alternating_projection(toy.evoked, toy.fwd, each, 2, prior="auto")
        np.testing.assert_allclose(fit.pos, toy.positions, atol=1e-6)


def test_mne_takes_it(toy):
    epochs = recording(toy)[0].set_eeg_reference(projection=True)
    epochs.info["bads"] = ["EEG003"]
    cov = mne_ap.estimate_noise(epochs, toy.fwd)
    assert cov["bads"] == ["EEG003"]
    white = mne.whiten_evoked(
        mne.EvokedArray(epochs.get_data()[0, :, :25], epochs.info), cov
    )
    assert white.get_data("data").std() == pytest.approx(1, abs=0.1)


def test_each_event_loses_its_own_response(toy):
    epochs, truth = recording(toy)
    epochs.get_data(copy=False)[::2, :, 25:] -= 20 * toy.clean.data
    events = np.c_[np.arange(20), np.zeros(20, int), np.arange(20) % 2]
    cov = mne_ap.estimate_noise(
        mne.EpochsArray(epochs.get_data(), toy.info, events, -0.1), toy.fwd
    )
    assert divergence(cov.data, truth, np.arange(64, 96)) < 0.01


@pytest.mark.parametrize("cleaning", ["ica", "projector", "interpolated", "dead"])
def test_follows_cleaning(toy, cleaning):
    epochs = recording(toy)[0].pick("eeg")
    data, rank = epochs.get_data(copy=False), 30
    pattern = np.random.default_rng(0).normal(size=32)
    pattern = (pattern - pattern.mean()) / np.linalg.norm(pattern - pattern.mean())
    if cleaning == "ica":
        data -= data.mean(axis=1, keepdims=True)
        data -= pattern[:, None] * (pattern @ data)[:, None]
    elif cleaning == "projector":
        average = mne.EvokedArray(pattern[:, None], epochs.info)
        epochs.add_proj(mne.compute_proj_evoked(average, n_eeg=1))
    elif cleaning == "interpolated":
        epochs.info["bads"] = ["EEG020"]
        epochs.interpolate_bads(origin=factories.CENTRE)
    else:
        data[:, 20] = 1e-5
    cov = mne_ap.estimate_noise(epochs, toy.fwd)
    assert cov["bads"] == ["EEG020"] * (cleaning in ("dead", "interpolated"))
    operator = mne_ap.make_ap(epochs.info, toy.fwd, cov)
    assert operator.rank == rank
    fit = mne_ap.apply_ap(epochs.average().crop(0), operator, 2, prior="auto")
    assert mne_ap.simulation.localization_error(fit, toy.positions).max() < 0.016


def test_follows_a_maxwell_filter(real):
    evoked = real.sample_conditions()[0]
    raw = mne.io.RawArray(
        real.auditory().data, factories.without_projs(evoked).info
    ).pick("meg")
    filtered = mne.preprocessing.maxwell_filter(
        raw, origin=(0, 0, 0.04), verbose="error"
    )
    average = mne.EvokedArray(filtered.get_data(), filtered.info, evoked.tmin)
    fwd = real.sample_forward(10.0)
    operator = mne_ap.make_ap(average.info, fwd, mne_ap.estimate_noise(average, fwd))
    assert 60 < operator.rank <= 80
    fit = mne_ap.apply_ap(average.crop(0.07, 0.11), operator, 2, prior="auto")
    assert mne_ap.simulation.localization_error(fit, real.AUDITORY).max() < 0.02


def test_without_a_baseline_it_is_the_model(toy):
    with pytest.warns(RuntimeWarning, match="model of the brain's background alone"):
        cov = mne_ap.estimate_noise(toy.evoked.copy().crop(0).pick("eeg"), toy.fwd)
    basis = linalg.null_space(np.ones((1, 32)))
    gain = basis.T @ toy.fwd["sol"]["data"][64:]
    model = gain @ gain.T / np.square(gain).sum(axis=1).mean() + 0.1 * np.eye(31)
    found = basis.T @ cov.data @ basis
    np.testing.assert_allclose(found / found.trace(), model / model.trace(), atol=1e-7)


def test_trials_tell_the_noise_in_time(toy):
    noise = factories.background(toy.info, toy.fwd, 40, 300)[0]
    smooth = signal.lfilter([1], [1, -0.8], noise)[..., 100:]
    cov = mne_ap.estimate_noise(mne.EpochsArray(smooth, toy.info), toy.fwd)
    whitener = mne_ap.make_ap(toy.info, toy.fwd, cov).record.whitener
    lags = whitener.hints(factories.SFREQ / 2, nave=10).lags
    np.testing.assert_allclose(lags[:4], 0.64 ** np.arange(4) / 10, atol=0.003)
    cosines = fft.dct(np.eye(9), axis=0, norm="ortho")
    expected = (cosines @ linalg.toeplitz(lags[:9]) @ cosines.T).diagonal()
    np.testing.assert_allclose(_spectrum_of(lags, 9), expected, rtol=1e-9)


def test_refusals(toy):
    epochs = recording(toy, 2)[0]
    with pytest.raises(ValueError, match="tmax must be None or a time in seconds"):
        mne_ap.estimate_noise(epochs, toy.fwd, tmax=100)
    with pytest.raises(ValueError, match="tmin must be below tmax"):
        mne_ap.estimate_noise(epochs, toy.fwd, tmin=0.05, tmax=0)
    with pytest.raises(ValueError, match="all zero"):
        mne_ap.estimate_noise(mne.EpochsArray([toy.clean.data] * 2, toy.info), toy.fwd)
    with pytest.warns(RuntimeWarning, match="SI units"):
        mne_ap.estimate_noise(epochs.copy().apply_function(lambda x: 1e6 * x), toy.fwd)
    epochs.get_data(copy=False)[1, 5, 3] = np.nan
    with pytest.raises(ValueError, match="NaN or infinity in MEG005"):
        mne_ap.estimate_noise(epochs, toy.fwd)
