"""
EEG without an MRI
==================

From an EEG average to named brain regions, with no MRI, no forward and no noise
recording. |sample_note|
"""

# %%
# Only the 60 electrodes and their positions are used. Any common reference will do.

import mne

import mne_ap

fname = mne.datasets.sample.data_path() / "MEG" / "sample" / "sample_audvis-ave.fif"
evoked = mne.read_evokeds(fname, "Left Auditory", baseline=(None, 0))
evoked.pick("eeg").crop(0.07, 0.11)

# %%
# Fit the template head to the electrodes. A tone reaches both sides of the brain, so ask
# for a mirrored pair: that halves what the few electrodes have to decide.

head = mne_ap.make_template_head(evoked.info)
fit = mne_ap.alternating_projection(
    evoked, head.fwd, None, 2, prior="auto", symmetric=True
)
where = head.trans, head.subject, head.subjects_dir
fig = fit.plot_mri(*where)

# %%
# A template is off by a centimetre or two, so read a name as "here or next door".

columns = ["mni_x_mm", "mni_y_mm", "mni_z_mm", "peak_nAm", "region"]
fit.to_data_frame(*where)[columns].round()
