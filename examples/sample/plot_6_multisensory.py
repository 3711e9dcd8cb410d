"""
Auditory and visual responses at once
=====================================

As in the method's paper, add the responses to two kinds of stimulus, and ask for the
dipoles that were found in each alone. |sample_note|
"""

# %%

from functools import partial

import mne

import mne_ap
from mne_ap.simulation import localization_error

root = mne.datasets.sample.data_path()
meg = root / "MEG" / "sample"
raw = mne.io.read_raw_fif(meg / "sample_audvis_filt-0-40_raw.fif")
events = mne.read_events(meg / "sample_audvis_filt-0-40_raw-eve.fif")
names = {"auditory/left": 1, "auditory/right": 2, "visual": 3}
reject = dict(grad=4000e-13, mag=4e-12)
epochs = mne.Epochs(
    raw, events, names, -0.2, 0.3, picks="meg", reject=reject, preload=True
)
cov = mne.compute_covariance(epochs, tmax=0)
fwd = mne.read_forward_solution(meg / "sample_audvis-meg-eeg-oct-6-fwd.fif")

# %%
# The reference: one dipole for each side's sensors, and one for the visual response.

auditory, visual = (
    epochs[name].average().crop(0.07, 0.11) for name in ("auditory", "visual")
)
reference = list(mne_ap.alternating_projection(visual, fwd, cov, 1, prior="auto"))
for side in ("Left", "Right"):
    areas = [f"{side}-{area}" for area in ("temporal", "parietal", "frontal")]
    sensors = mne.read_vectorview_selection(areas, info=auditory.info)
    reference += mne_ap.alternating_projection(
        auditory.copy().pick(sensors), fwd, cov, 1, prior="auto"
    )

# %%
# Now all three at once, from 50 trials of each kind.


def both_senses(count):
    parts = [epochs[name][:count].average() for name in ("auditory", "visual")]
    return mne.combine_evoked(parts, [1, 1]).crop(0.07, 0.11)


fit = mne_ap.alternating_projection(both_senses(50), fwd, cov, 3, prior="auto")
where = meg / "sample_audvis_raw-trans.fif", "sample", root / "subjects"
fig = fit.plot(*where, overlay={"Reference": reference})

# %%
# With fewer trials the methods part ways. Each line gives the three distances to the
# reference; a *tie* means that the fit knows of another arrangement that is as good.

methods = {
    "prior": partial(mne_ap.alternating_projection, prior="auto"),
    "least squares": mne_ap.alternating_projection,
    "RAP-MUSIC": partial(mne_ap.rap_music, orthonormalize=True),
}
for count in (50, 20, 5):
    for name, method in methods.items():
        fit = method(both_senses(count), fwd, cov, 3)
        errors = 1000 * localization_error(fit, reference)
        print(f"{count} trials, {name}: {errors.round(1)} mm", "(tie)" * fit.tie)
