"""
Dipoles of ICA components
=========================

A component that comes from one patch of brain has the map of a dipole. Fit one to each
map, and screen the components by the variance that it leaves.
"""

# %%
# Simulate EEG: two independent sources, a pair on either side that are active
# together, and one electrode that pops.

import mne
import numpy as np

import mne_ap

head = mne_ap.make_template_head(mne_ap.simulation.make_template_head("eeg").info)
where = head.trans, head.subject, head.subjects_dir
in_mni = mne.head_to_mni(
    head.fwd["source_rr"], head.subject, head.trans, head.subjects_dir
)
gain = head.fwd["sol"]["data"].reshape(64, -1, 3)


def field(mni, orientation):
    return gain[:, np.linalg.norm(in_mni - mni, axis=1).argmin()] @ orientation


maps = [
    field((-40, -20, 55), (0, 1, 0)),
    field((10, -85, 10), (0, -1, 0)),
    field((-50, -20, 5), (0, 0, 1)) + field((50, -20, 5), (0, 0, 1)),
    150 * np.eye(64)[14],
]
rng = np.random.default_rng(0)
data = np.transpose(maps) @ rng.laplace(scale=3e-8, size=(4, 6000))
info = head.info.copy()
raw = mne.io.RawArray(data + rng.normal(scale=3e-7, size=data.shape), info)
raw.filter(2, None).set_eeg_reference()
ica = mne.preprocessing.ICA(4, method="infomax", random_state=0).fit(raw)
fig = ica.plot_components()

# %%
# One dipole a component. Brain sources leave a few percent; above 15 %, a map is usually
# not taken for a dipole's.

operator = mne_ap.make_ap(ica.info, head.fwd, None)
fits = mne_ap.apply_ap_ica(ica, operator, 1)
columns = ["component", "rv_percent", "mni_x_mm", "mni_y_mm", "mni_z_mm", "region"]
table = fits.to_data_frame(*where)
table[columns].round(1)

# %%
# Beware of a deep dipole near the midline: it can stand for a pair on either side. Fit
# that component again, with two mirrored dipoles.

central = table.loc[
    np.hypot(table["mni_x_mm"], table["mni_y_mm"] + 20).idxmin(), "component"
]
pair = mne_ap.apply_ap_ica(ica, operator, 2, picks=int(central), symmetric=True)[0]
fig = pair.plot_mri(*where)
