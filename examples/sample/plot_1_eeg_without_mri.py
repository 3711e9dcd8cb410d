"""
EEG without an MRI
==================

From EEG epochs to named regions in one call, with no forward and no covariance.
|sample_note|
"""

# %%
# Cut out the responses to tones. Keep the whole epochs: they show the noise too.

import matplotlib.pyplot as plt
import mne

import mne_ap

folder = mne.datasets.sample.data_path() / "MEG" / "sample"
raw = mne.io.read_raw_fif(folder / "sample_audvis_filt-0-40_raw.fif")
events = mne.read_events(folder / "sample_audvis_filt-0-40_raw-eve.fif")
epochs = mne.Epochs(
    raw, events, dict(left=1, right=2), -0.2, 0.3, picks="eeg", reject=dict(eeg=150e-6)
)

# %%
# A tone reaches both sides of the brain. The data say how many sources there are, and
# which of them are mirrored pairs; ``n_sources`` and ``symmetric`` would settle that.

fit = mne_ap.localize(epochs, 0.08, 0.11)
print(fit)

# %%
# **Report the radius with the position.** It holds the source in most cases, the
# template's error included. MEG puts this person's sources on the superior temporal gyri,
# near MNI (±57, -31, 5): farther out than EEG on a template does.

fig = fit.plot_mri()

# %%
# A single name would claim too much, so each dipole has a list of regions.

fit.region_probabilities().query("probability > 0.05").round(2)

# %%
# For MNE's own views of the cortex, spread the dipoles into a smooth map. Its width is for
# display, and says nothing of the sources' size. This needs the ``viz3d`` extra.

stc = fit.to_surface_stc() * 1e9  # nAm
brain = stc.plot(
    subjects_dir=fit.subjects_dir,
    hemi="split",
    initial_time=stc.get_peak()[1],
    size=(900, 400),
    time_viewer=False,
)
fig, ax = plt.subplots(figsize=(9, 4), layout="constrained")
ax.imshow(brain.screenshot())
ax.set_axis_off()
brain.close()

# %%
# The overview has the time courses, and what the dipoles leave of the data.

fig = fit.plot()
