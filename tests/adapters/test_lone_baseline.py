"""The noise of an average, which only its baseline shows."""

from functools import cache

import factories
import mne
import numpy as np
import pytest
from scipy import signal

import mne_ap
from mne_ap.solver.grid import make_grid
from mne_ap.solver.inference.prior import NoiseHints, weigh


def smooth_average(toy, ch_type, baseline, lowpass, seed):
    """Give an average of slow background alone, with its baseline subtracted."""
    noise = factories.background(toy.info, toy.fwd, 1, 600, seed)[0][0]
    noise += 0.5 * signal.lfilter([0.44], [1, -0.9], noise[:, ::-1])
    average = mne.EvokedArray(noise, toy.info, tmin=-1.2).pick(ch_type)
    average.filter(None, lowpass).crop(-baseline, 0.3)
    return average.apply_baseline((None, 0))


@pytest.mark.parametrize("ch_type", ["eeg", "meg"])
@pytest.mark.parametrize(("baseline", "lowpass"), [(0.05, 40), (0.2, 20), (0.5, 100)])
def test_unseen_noise_is_whitened_and_has_no_dipole(toy, ch_type, baseline, lowpass):
    levels, counts = [], []
    for seed in range(4):
        average = smooth_average(toy, ch_type, baseline, lowpass, seed)
        cov = mne_ap.estimate_noise(average, toy.fwd)
        operator = mne_ap.make_ap(average.info, toy.fwd, cov)
        later = average.copy().crop(0.07)
        whitener = mne.cov.compute_whitener(cov, later.info, pca=True, verbose="error")[
            0
        ]
        levels.append(np.square(whitener @ (later.data)).mean())
        fit = mne_ap.apply_ap(later.crop(None, 0.13), operator, "auto", prior="auto")
        counts.append(len(fit))
    assert 0.5 < np.median(levels) < 2
    assert counts == [0] * 4


def test_the_waveform_is_as_noisy_in_the_baseline_as_in_another(toy):
    own, other = (smooth_average(toy, "meg", 0.2, 30, seed) for seed in (0, 1))
    own.data[:, 60:90] += 5 * toy.clean.data[:64]
    fit = mne_ap.localize(own, 0.04, 0.16, 2, fwd=toy.fwd)
    seen, unseen = (
        fit.get_sources(x).crop(None, -0.004).data.std() for x in (own, other)
    )
    assert 0.5 < unseen / seen < 2


@pytest.mark.parametrize("tmin", [-0.4, 0])
def test_the_baseline_on_record_is_the_noise(toy, tmin):
    noise = factories.background(toy.info, toy.fwd, 1, 130)[0][0]
    noise[:, 80:110] += 10 * toy.clean.data
    spike = mne.EvokedArray(noise, toy.info, tmin, baseline=(None, tmin + 0.2))
    assert "from 51 samples" in mne_ap.estimate_noise(spike, toy.fwd)["method"]
    fit = mne_ap.localize(spike, tmin + 0.32, tmin + 0.43, fwd=toy.fwd, refine=False)
    np.testing.assert_allclose(fit.pos, toy.positions, atol=1e-6)


def test_a_mean_over_the_whole_epoch_is_no_baseline(toy):
    noise = factories.background(toy.info, toy.fwd, 1, 60)[0][0]
    average = mne.EvokedArray(noise, toy.info, -0.1, baseline=(None, None))
    assert "from 25 samples" in mne_ap.estimate_noise(average, toy.fwd)["method"]


def test_no_dipole_comes_with_the_reason(toy):
    fit = mne_ap.localize(
        smooth_average(toy, "eeg", 0.2, 40, 0), 0.07, 0.13, fwd=toy.fwd
    )
    reached = 100 * fit.source_count.gain[1] / fit.source_count.needed[1]
    assert f"best has {max(reached, 0):.0f} % of the evidence" in repr(fit)
    assert "pass the epochs" in repr(fit)


def test_joined_windows_favour_no_difference():
    """Weighting must not tell the difference of two windows from its negative."""
    gain, rng = factories.smooth_gain(40, 1), np.random.default_rng(0)
    grid = make_grid(gain, np.eye(len(gain)), 1)
    mean, half = rng.normal(size=(2, len(gain), 7)) + 9 * gain[None, :, :1] / gain.std()
    hints, found = NoiseHints(0.8 ** np.arange(7), n_windows=2), []
    for change in half, -half:
        data = np.hstack(
            [2 * mean + change, mean - 2 * change]
        )  # of 4 trials, and of 1
        columns = weigh(grid, data, data.T[:0], None, hints=hints).columns
        found.append(columns @ columns.T)
    np.testing.assert_allclose(*found, rtol=1e-6, atol=1e-9 * found[0].max())


@cache
def resting(real):
    eeg = real.RealEEG("bci2000_64_open")
    return eeg, factories.forward_in_own_sphere(eeg.raw.info, 12.0)


def test_a_saved_covariance_finds_no_dipole_in_noise_either(real, tmp_path):
    eeg = real.RealEEG("rest_30")
    fwd, counts = factories.forward_in_own_sphere(eeg.raw.info, 12.0), []
    for seed in range(6):
        average = eeg.case(0, seed, (np.zeros((1, 3)), np.zeros((30, 1))))[0].average()
        mne_ap.estimate_noise(average, fwd).save(tmp_path / f"{seed}-cov.fif")
        cov = mne.read_cov(tmp_path / f"{seed}-cov.fif")
        counts.append(len(mne_ap.localize(average, 0.07, 0.13, fwd=fwd, cov=cov)))
    assert np.count_nonzero(counts) <= 1


@pytest.mark.filterwarnings("ignore:.*do not place them")
def test_blinks_after_a_short_baseline_are_no_dipoles(real):
    eeg, fwd = resting(real)
    nobody = np.zeros((1, 3)), np.zeros((64, 1))
    averages = (eeg.case(0, seed, nobody, tmin=-0.1)[0].average() for seed in range(8))
    assert sum(len(mne_ap.localize(x, 0.07, 0.14, fwd=fwd)) > 0 for x in averages) <= 1


def test_halves_of_the_same_trials_do_not_differ(real):
    (eeg, fwd), sizes = resting(real), []
    for seed in range(10):
        epochs = eeg.case(0, seed, (np.zeros((1, 3)), np.zeros((64, 1))))[0]
        halves = [epochs[first::2].average() for first in (0, 1)]
        operator = mne_ap.make_ap(
            epochs.info, fwd, mne_ap.estimate_noise(halves[0], fwd)
        )
        windows = [half.crop(0.07, 0.13) for half in halves]
        with mne.use_log_level("error"):  # the dipole is one of noise, and says so
            fits = mne_ap.apply_ap_conditions(windows, operator, 1, prior="auto")
        row = fits.to_data_frame().iloc[1]
        sizes.append(abs(row.diff_nAm / row.diff_se_nAm))
    assert np.sum(np.array(sizes) > 2) <= 2


def test_six_trials_show_a_clear_response(real):
    average = real.sample_conditions()[3].copy().pick("meg")
    fit = mne_ap.localize(average, 0.07, 0.11, fwd=real.sample_forward(10.0))
    assert len(fit) == 1
    assert fit.pos[0, 0] < 0 and fit.pos[0, 1] < -0.04  # the left occipital lobe
