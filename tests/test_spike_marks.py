"""The corrected marks of ``align_spikes`` count samples of the continuous recording."""

import mne
import numpy as np
import pytest

import mne_ap

TRUE = np.arange(1, 13) * 900 + 5000
JITTER = np.tile([-10, 0, 10], 4)


@pytest.mark.parametrize("how", ["as recorded", "decimated", "resampled", "read back"])
def test_marks_land_on_the_spikes(how, tmp_path):
    spikes = np.exp(-np.square((np.arange(5000, 17000)[:, None] - TRUE) / 15)).sum(
        axis=1
    )
    info = mne.create_info(2, 1000.0, "eeg")
    raw = mne.io.RawArray(1e-5 * spikes * [[1], [-1]], info, first_samp=5000)
    events = np.c_[TRUE + JITTER, 0 * TRUE, 0 * TRUE + 1]
    epochs = mne.Epochs(raw.filter(None, 60), events, tmin=-0.2, tmax=0.2)
    if how == "resampled":
        epochs.load_data().resample(400)
    elif how != "as recorded":
        epochs.decimate(5)
    if how == "read back":
        epochs.save(tmp_path / "x-epo.fif")
        epochs = mne.read_epochs(tmp_path / "x-epo.fif")
    aligned = mne_ap.align_spikes(epochs)
    assert aligned.events[:, 0].tolist() == TRUE.tolist()
    assert mne_ap.align_spikes(aligned).events[:, 0].tolist() == TRUE.tolist()
    assert epochs.events[:, 0].tolist() == (TRUE + JITTER).tolist()
