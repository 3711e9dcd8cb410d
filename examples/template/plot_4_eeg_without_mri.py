"""
EEG without an MRI
==================

Electrode positions are enough: fit a layered sphere to them, and fill it with a grid.
"""

# %%
# The data come from the template's cortex and three-layer BEM, so the sphere is a
# wrong model here, as it is for any real head.

import mne

import mne_ap
from mne_ap.simulation import localization_error, make_template_head, simulate_evoked

head = make_template_head("eeg")
sim = simulate_evoked(head.info, head.fwd, n_sources=2, correlation=0.5, snr=5, seed=0)
evoked, cov = sim.evoked, sim.cov

# %%
# From here on only ``evoked`` and ``cov`` are used. Any common reference will do.

sphere = mne.make_sphere_model("auto", "auto", evoked.info)
src = mne.setup_volume_source_space(pos=7.0, sphere=sphere)
fwd = mne.make_forward_solution(evoked.info, None, src, sphere)

fit = mne_ap.alternating_projection(evoked, fwd, cov, n_sources=2)
fig = fit.plot(overlay={"True": sim.dipoles})

# %%
# The difference between these errors is the price of the sphere.

with_bem = mne_ap.alternating_projection(evoked, head.fwd, cov, n_sources=2)
for name, found in (("sphere", fit), ("true BEM", with_bem)):
    print(name, (1000 * localization_error(found, sim.dipoles)).round(1), "mm")
