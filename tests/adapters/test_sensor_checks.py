"""What a recording's own noise shows of its sensors, its units and its cleaning."""

from types import SimpleNamespace

import factories
import mne
import numpy as np
import pytest

import mne_ap


@pytest.fixture(scope="module")
def scene():
    """Trials of one dipole in the brain's background, under 64 MEG and 48 EEG sensors."""
    info = factories.make_info(n_eeg=48)
    fwd = factories.forward(info, factories.volume())
    position = fwd["source_rr"][[290]]
    course = np.r_[np.zeros(35), 4e-8 * np.hanning(11), np.zeros(14)]
    truth = [290], factories.tangential(position), course[None]
    gain = fwd["sol"]["data"]
    rng, level = np.random.default_rng(0), np.sqrt(mne.make_ad_hoc_cov(info).data)
    noise = 1e-9 * gain @ rng.normal(size=(40, gain.shape[1], 60))
    noise += level[:, None] * rng.normal(size=noise.shape)
    data = noise + factories.make_evoked(info, fwd, *truth).data

    def trials(ch_type, change=lambda x: x):
        epochs = mne.EpochsArray(data, info, tmin=-0.1).pick(ch_type)
        return mne.EpochsArray(change(epochs.get_data()), epochs.info, tmin=-0.1)

    def assert_found(epochs, **options):
        fit = mne_ap.localize(epochs, 0.04, 0.08, fwd=fwd, refine=False, **options)
        assert len(fit) == 1
        assert np.linalg.norm(fit.pos - position) < 0.008
        assert fit[0].amplitude.max() == pytest.approx(4e-8, rel=0.2)

    return SimpleNamespace(fwd=fwd, trials=trials, assert_found=assert_found)


def covariance(epochs, fwd, own):
    if own:
        return mne_ap.estimate_noise(epochs, fwd)
    return mne.compute_covariance(epochs, tmax=0, verbose="error")


@pytest.mark.parametrize("own", [True, False])
@pytest.mark.parametrize(
    "order", [np.r_[24:48:2, 25:48:2, :24], np.r_[:12, 30:42, 24:30, 12:24, 42:48]]
)
def test_swapped_cables_are_named(scene, order, own):
    epochs = scene.trials("eeg", lambda x: x[:, order])
    with pytest.warns(RuntimeWarning, match="channels EEG0.* not of their neighbours"):
        mne_ap.make_ap(epochs.info, scene.fwd, covariance(epochs, scene.fwd, own))


@pytest.mark.parametrize("n_times", [8, 12, 25, 100])
def test_independent_noise_is_no_wrong_cable(scene, n_times):
    info, rng = scene.trials("eeg").info, np.random.default_rng(n_times)
    for _ in range(4):
        noise = 1e-6 * rng.uniform(0.3, 3, (48, 1)) * rng.normal(size=(48, n_times + 1))
        cov = mne_ap.estimate_noise(
            mne.EvokedArray(noise, info, -n_times / 250), scene.fwd
        )
        assert "bridged" not in cov["method"]


@pytest.mark.parametrize("own", [True, False])
def test_a_bridge_is_named_and_does_no_harm(scene, own):
    def bridge(data):
        own_noise = 2e-8 * np.random.default_rng(1).normal(size=data[:, :2].shape)
        data[:, [2, 7]] = data[:, [2, 7]].mean(axis=1, keepdims=True) + own_noise
        return data

    epochs = scene.trials("eeg", bridge)
    with pytest.warns(RuntimeWarning, match="EEG002/EEG007 record all but the same"):
        scene.assert_found(epochs, cov=covariance(epochs, scene.fwd, own))


def test_a_real_average_with_shuffled_channels_is_named(real):
    evoked = mne.read_evokeds(real.folder() / "responses/erpcore/s01-ave.fif", 0)
    fwd = factories.forward_in_own_sphere(evoked.info, 20.0)
    mne_ap.estimate_noise(evoked, fwd)
    evoked.data = np.random.default_rng(0).permutation(evoked.data)
    with pytest.warns(RuntimeWarning, match="not of their neighbours"):
        mne_ap.estimate_noise(evoked, fwd)


@pytest.mark.parametrize("lowpass", [20, 100])
@pytest.mark.parametrize("snr", [3, 30, 200])
def test_a_strong_simulated_response_is_no_wrong_cable(scene, lowpass, snr):
    info, rng = scene.trials("eeg").info, np.random.default_rng(snr)
    gain = scene.fwd["sol"]["data"][64:]
    for count in (1, 2, 3):
        fields = gain[:, rng.choice(gain.shape[1], count)]
        lags = np.arange(-50, 150) - rng.uniform(20, 60, (count, 1))
        data = 1e-6 * snr * fields / fields.std() @ np.exp(-((lags / 6) ** 2))
        data += 1e-6 * rng.normal(size=data.shape)
        average = mne.EvokedArray(data, info, -0.2).filter(None, lowpass)
        assert "mne_ap_warnings" not in mne_ap.estimate_noise(average, scene.fwd)


def test_one_meg_type_in_another_unit(real):
    evoked = real.auditory_55().pick("meg").apply_function(lambda x: x / 100, "grad")
    with pytest.warns(RuntimeWarning, match="far out of proportion"):
        mne_ap.estimate_noise(evoked, real.sample_forward(10.0))


def test_real_caps_pass_and_a_real_bridge_is_found(real):
    for name in real.RealEEG.NAMES[2:]:
        raw = real.RealEEG(name).raw
        fwd = factories.forward_in_own_sphere(raw.info, 20.0)
        pairs = mne.preprocessing.compute_bridged_electrodes(raw)[0]
        names = ["/".join(sorted(np.take(raw.ch_names, pair))) for pair in pairs]
        found = mne_ap.estimate_noise(raw, fwd)["method"].partition("as one: ")[2]
        assert found == ", ".join(names)
        assert bool(found) == (name == "eegmat_19_a")


@pytest.mark.parametrize("ch_type", ["eeg", "meg"])
def test_channels_marked_bad_after_cleaning(scene, ch_type):
    def clean(data):
        gone = np.linalg.svd(np.hstack(list(data[..., :25])), full_matrices=False)[0]
        return data - gone[:, :3] @ gone[:, :3].T @ data

    epochs = scene.trials(ch_type, clean)
    epochs.info["bads"] = epochs.ch_names[5:40:12]
    scene.assert_found(epochs)


@pytest.mark.parametrize("kept", [18, 22])
def test_few_principal_components_are_followed(scene, kept):
    def reduce(data):
        data = data - data.mean(axis=1, keepdims=True)
        axes = np.linalg.svd(np.hstack(list(data)), full_matrices=False)[0][:, :kept]
        return axes @ axes.T @ data

    epochs = scene.trials("eeg", reduce)
    cov = mne_ap.estimate_noise(epochs, scene.fwd)
    assert mne_ap.make_ap(epochs.info, scene.fwd, cov).rank == kept


@pytest.mark.parametrize("ch_type", ["eeg", "meg"])
def test_offsets_show_without_a_baseline(scene, ch_type):
    size = 3 * scene.trials(ch_type).get_data().std()
    offsets = np.random.default_rng(0).normal(
        0, size, (scene.trials(ch_type).info["nchan"], 1)
    )
    with pytest.warns(RuntimeWarning, match="offsets that no source"):
        mne_ap.estimate_noise(
            scene.trials(ch_type, lambda x: x + offsets).crop(0), scene.fwd
        )
    sustained = scene.trials(ch_type).average().data[:, [40]]
    scene.assert_found(scene.trials(ch_type).crop(0))
    mne_ap.estimate_noise(
        scene.trials(ch_type, lambda x: x + sustained).crop(0), scene.fwd
    )


@pytest.mark.parametrize("own", [True, False])
@pytest.mark.parametrize(
    ("ch_type", "factor", "word"),
    [("eeg", 1e3, "large"), ("eeg", 1e-6, "small"), ("meg", 1e15, "large")],
)
def test_data_and_noise_in_the_same_wrong_unit(scene, ch_type, factor, word, own):
    epochs = scene.trials(ch_type, lambda x: factor * x)
    with pytest.warns(RuntimeWarning, match=f"far too {word}"):
        cov = covariance(epochs, scene.fwd, own)
        mne_ap.alternating_projection(epochs.average(), scene.fwd, cov, 1)


@pytest.mark.parametrize("own", [True, False])
def test_the_diagonal_of_a_measured_covariance_cannot_count(scene, own):
    epochs = scene.trials("eeg")
    cov = covariance(epochs, scene.fwd, own).as_diag()
    with pytest.warns(RuntimeWarning, match="not valid with cov=None or a diagonal"):
        mne_ap.alternating_projection(
            epochs.average().crop(0.05, 0.07), scene.fwd, cov, "auto"
        )


def test_events_without_a_repeat_count_too(scene):
    epochs = scene.trials("eeg")
    events = np.c_[np.arange(40), np.zeros(40, int), np.r_[1, 1:40]]
    items = mne.EpochsArray(epochs.get_data(), epochs.info, events, -0.1)
    assert "from 40 trials" in mne_ap.estimate_noise(items, scene.fwd)["method"]
    scene.assert_found(items)
