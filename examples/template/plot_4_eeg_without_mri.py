"""
EEG without an MRI
==================

From an EEG average to named brain regions, with nothing but the electrodes' positions.
"""

# %%
# Simulate a response of both auditory cortices under 64 electrodes. The simulated head has
# another skull and scalp than the template, as any real one has.

import mne
import numpy as np

import mne_ap

subject = mne_ap.simulation.make_template_head("eeg")
in_mni = mne.head_to_mni(
    subject.fwd["source_rr"], subject.subject, subject.trans, subject.subjects_dir
)
gain = subject.fwd["sol"]["data"].reshape(64, -1, 3)
cortices = [np.linalg.norm(in_mni - (x, -20, 5), axis=1).argmin() for x in (-52, 52)]
field = gain[:, cortices].sum(axis=1) @ [0, -0.4, -0.9]
noise = np.random.default_rng(0).normal(scale=2e-7, size=(64, 60))
evoked = mne.EvokedArray(
    np.outer(field, 5e-8 * np.hanning(60)) + noise, subject.info, 0.07
)

# %%
# From here on only ``evoked`` is used; any common reference will do. A tone reaches both
# sides of the brain, so ask for a mirrored pair: that halves what there is to decide.
#
# ``None`` stands for equal noise in all electrodes. Real EEG noise comes from the brain and
# is far from that, so pass ``mne.compute_covariance(epochs, tmax=0)`` whenever you can.

head = mne_ap.make_template_head(evoked.info)
fit = mne_ap.alternating_projection(
    evoked, head.fwd, None, 2, prior="auto", symmetric=True
)
where = head.trans, head.subject, head.subjects_dir

columns = ["mni_x_mm", "mni_y_mm", "mni_z_mm", "peak_nAm", "region"]
fit.to_data_frame(*where)[columns].round()

# %%
# On a real head the template is off by one or two centimetres (:doc:`/heads`), so read a
# name as "here or next door".

fig = fit.plot_mri(*where)
