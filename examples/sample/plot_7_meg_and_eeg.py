"""
MEG and EEG together
====================

Whitening puts both on one scale, so they are fitted as one data set. EEG sees the
radial currents that MEG misses, but depends more on the head model. |sample_note|
"""

# %%

import mne

import mne_ap

root = mne.datasets.sample.data_path()
meg = root / "MEG" / "sample"
evoked = mne.read_evokeds(
    meg / "sample_audvis-ave.fif", "Left Auditory", baseline=(None, 0)
)
evoked.crop(0.07, 0.11)
fwd = mne.read_forward_solution(meg / "sample_audvis-meg-eeg-oct-6-fwd.fif")
cov = mne.read_cov(meg / "sample_audvis-cov.fif")

# %%
# The channels in the data decide what is used; the forward may have more.

apart = {
    kind.upper(): mne_ap.alternating_projection(
        evoked.copy().pick(kind), fwd, cov, 2, prior="auto"
    )
    for kind in ("meg", "eeg")
}
both = mne_ap.alternating_projection(evoked, fwd, cov, 2, prior="auto")
for fit in (*apart.values(), both):
    print(fit)

# %%

fig = both.plot(
    meg / "sample_audvis_raw-trans.fif", "sample", root / "subjects", overlay=apart
)
