"""Build a small stand-in for MNE's sample dataset, under its real file names.

The averages, covariance, BEM and MRI come from MNE_AP_DATA. The rest is made up: the
cortex is fsaverage5, and each raw trial is a real average plus simulated noise. It
lets the tutorials run without a download; its results are not those of the dataset.
"""

import sys
from pathlib import Path

import mne
import numpy as np
import recordings

N_TRIALS = 55


def make_raw(conditions, cov):
    """Repeat the four averages in turn, in noise, and give the Raw and its events."""
    averages = [evoked.copy().decimate(4).pick(["meg", "eeg"]) for evoked in conditions]
    for evoked in averages:  # repeated in every trial, it would bias the covariance
        evoked.data[:, evoked.times <= 0] = 0
    info, length = averages[0].info, len(averages[0].times)
    data = np.tile(np.hstack([evoked.data for evoked in averages]), N_TRIALS)
    rows = [cov.ch_names.index(name) for name in info["ch_names"]]
    size = np.sqrt(cov.data.diagonal()[rows])
    power, axes = np.linalg.eigh(cov.data[np.ix_(rows, rows)] / np.outer(size, size))
    white = np.random.default_rng(0).standard_normal(data.shape)
    data += (size[:, None] * axes * np.sqrt(power.clip(0))) @ white
    trials = np.arange(4 * N_TRIALS)
    onsets = trials * length + averages[0].time_as_index(0, use_rounding=True)
    return mne.io.RawArray(data, info), np.column_stack(
        [onsets, 0 * trials, trials % 4 + 1]
    )


def main(parent):
    root = Path(parent) / "MNE-sample-data"
    meg, subjects_dir = root / "MEG" / "sample", root / "subjects"
    if (root / "version.txt").exists():
        return
    mne.set_log_level("error")
    meg.mkdir(parents=True, exist_ok=True)
    recordings.write_sample_subject(subjects_dir)
    for n_layers in (1, 3):
        fname = subjects_dir / f"sample/bem/sample{'-5120' * n_layers}-bem-sol.fif"
        mne.write_bem_solution(fname, recordings.sample_bem(n_layers), overwrite=True)
    trans, cov = recordings.sample_trans(), recordings.sample_cov()
    trans.save(meg / "sample_audvis_raw-trans.fif", overwrite=True)
    cov.save(meg / "sample_audvis-cov.fif", overwrite=True)
    conditions = [recordings.auditory_55(), *recordings.sample_conditions()[1:]]
    mne.write_evokeds(meg / "sample_audvis-ave.fif", conditions, overwrite=True)
    # Both ears get the 55-trial average: the right ear's has only six.
    raw, events = make_raw(conditions[:1] * 2 + conditions[2:], cov)
    raw.save(meg / "sample_audvis_filt-0-40_raw.fif", overwrite=True)
    mne.write_events(
        meg / "sample_audvis_filt-0-40_raw-eve.fif", events, overwrite=True
    )
    src = mne.setup_source_space(
        "sample", "ico4", subjects_dir=subjects_dir, add_dist=False
    )
    fwd = mne.make_forward_solution(
        raw.info, trans, src, recordings.sample_bem(3), mindist=5
    )
    fwd.save(meg / "sample_audvis-meg-eeg-oct-6-fwd.fif", overwrite=True)
    (root / "version.txt").write_text("0.7")  # last, as the mark of a whole build


if __name__ == "__main__":
    main(sys.argv[1])
