"""
Both auditory cortices, from raw files to the cortex
====================================================

A tone activates both auditory cortices at nearly the same time. Fit the two together,
and compare with MNE's RAP-MUSIC. |sample_note|
"""

# %%
# Average the tones, and take the noise from before them.

import mne

import mne_ap

root = mne.datasets.sample.data_path()
meg, subjects_dir = root / "MEG" / "sample", root / "subjects"
trans = meg / "sample_audvis_raw-trans.fif"

raw = mne.io.read_raw_fif(meg / "sample_audvis_filt-0-40_raw.fif")
events = mne.read_events(meg / "sample_audvis_filt-0-40_raw-eve.fif")
reject = dict(grad=4000e-13, mag=4e-12)
epochs = mne.Epochs(
    raw, events, [1, 2], -0.2, 0.3, picks="meg", reject=reject, preload=True
)
cov = mne.compute_covariance(epochs, tmax=0)
average = epochs.average()

# %%
# Make a forward on the cortex. Free orientations forgive a coarse source space.

src = mne.setup_source_space(
    "sample", "ico4", subjects_dir=subjects_dir, add_dist=False
)
bem = subjects_dir / "sample" / "bem" / "sample-5120-bem-sol.fif"
fwd = mne.make_forward_solution(average.info, trans, src, bem, eeg=False, mindist=5)

# %%
# Fit the window round the peak.

evoked = average.copy().crop(0.07, 0.11)
fit = mne_ap.alternating_projection(evoked, fwd, cov, n_sources=2)
music = mne.beamformer.rap_music(evoked, fwd, cov, n_dipoles=2)
fig = fit.plot(trans, "sample", subjects_dir, overlay={"MNE's rap_music": music})

# %%
# Read the title before you trust the figure. A *tie* means that another arrangement fits
# as well, within noise. A deep dipole of hundreds of nAm is a second warning sign: it
# can stand in for background activity. Only what you know beforehand settles a tie.
# Tones reach the sides of the brain, so search more than 30 mm from the midline.

sides = []
for hemi, part in zip(("lh", "rh"), src, strict=True):
    lateral = abs(part["rr"][part["vertno"], 0]) > 0.03
    sides.append(mne.Label(part["vertno"][lateral], hemi=hemi))
fit = mne_ap.alternating_projection(evoked, fwd, cov, n_sources=2, label=sides)
fig = fit.plot(trans, "sample", subjects_dir, overlay={"MNE's rap_music": music})

# %%
# Where are they? The table names the region if the subject has a parcellation.

fit.to_data_frame(trans, "sample", subjects_dir).round(2).T

# %%
# The fitted dipoles also give time courses outside the window, or in single trials.

fig = fit.get_sources(average).plot(
    picks="misc",
    scalings=dict(misc=1e9),
    units=dict(misc="nAm"),
    titles=dict(misc="Dipoles"),
)

# %%
# To turn the cortex in 3D, call ``fit.plot_3d(trans, "sample", subjects_dir)``; to keep
# the fit, ``fit.save("auditory-ap.h5")``.
