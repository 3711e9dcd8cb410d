"""
Stronger, or moved?
===================

A tone in one ear drives the opposite auditory cortex harder. Let both conditions share
their dipoles, and ask what differs. |sample_note|
"""

# %%

import matplotlib.pyplot as plt
import mne

import mne_ap

folder = mne.datasets.sample.data_path() / "MEG" / "sample"
names = ["Left Auditory", "Right Auditory"]
evokeds = mne.read_evokeds(folder / "sample_audvis-ave.fif", names, baseline=(None, 0))
evokeds = [evoked.pick("meg").crop(0.07, 0.11) for evoked in evokeds]
cov = mne.read_cov(folder / "sample_audvis-cov.fif")
head = mne_ap.make_template_head(evokeds[0].info, pos=8.0)
operator = mne_ap.make_ap(evokeds[0].info, head.fwd, cov)

# %%
# Each row of the second condition is compared with the first: its amplitude with a standard
# error, and its shift with 95 % limits.

fits = mne_ap.apply_ap_conditions(evokeds, operator, 2, prior="auto")
columns = ["condition", "region", "peak_nAm", "diff_nAm", "diff_se_nAm"]
fits.to_data_frame()[[*columns, "shift_low_mm", "shift_high_mm", "moved"]].round(1)

# %%

fig, axes = plt.subplots(1, 2, sharey=True, figsize=(8, 3), layout="constrained")
for i, ax in enumerate(axes):
    for name, fit in zip(names, fits, strict=True):
        ax.plot(1000 * fit.times, 1e9 * fit[i].amplitude, label=name)
    ax.set(
        title="Left cortex" if fits[0].pos[i, 0] < 0 else "Right cortex",
        xlabel="Time (ms)",
    )
axes[0].set_ylabel("Amplitude (nAm)")
_ = axes[0].legend()
