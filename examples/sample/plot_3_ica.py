"""
Dipoles of ICA components
=========================

A component that comes from one patch of brain has the map of a dipole. Fit one to each
map, and screen the components by the variance that it leaves. |sample_note|
"""

# %%

import mne

import mne_ap

folder = mne.datasets.sample.data_path() / "MEG" / "sample"
raw = mne.io.read_raw_fif(folder / "sample_audvis_filt-0-40_raw.fif")
raw.pick("eeg", exclude="bads").load_data().filter(1, None)
ica = mne.preprocessing.ICA(10, method="infomax", max_iter=100, random_state=0)
fig = ica.fit(raw, decim=3).plot_components()

# %%
# One dipole a component, on a template head. Above 15 %, a map is usually not taken for a
# dipole's. A low value proves no source in the brain: a blink can have one too.

head = mne_ap.make_template_head(ica.info, pos=7.0)
fits = mne_ap.apply_ap_ica(ica, mne_ap.make_ap(ica.info, head.fwd, None), 1)
print(fits)

# %%
# A query of the table selects fits. Beware of a deep dipole near the midline: it can stand
# for a pair on either side, which ``symmetric=True`` would fit.

table = fits.to_data_frame()
dipolar = fits[list(table.query("rv_percent < 15")["fit"])]
fig = dipolar.plot(color="rv_percent")

# %%
# A draft for the paper. ``fits.add_to_report(report)`` adds it with each component's maps.

print(fits.methods_paragraph())
