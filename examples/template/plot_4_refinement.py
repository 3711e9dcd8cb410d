"""
Off the grid, with confidence limits
====================================

A coarse grid finds the arrangement; :func:`mne_ap.refine_dipoles` then moves all the
dipoles together to the best fit between its points.
"""

# %%
# Simulate two sources that are not on the grid, in a sphere under the template helmet.

import mne
import numpy as np

import mne_ap
from mne_ap.simulation import localization_error, simulate_evoked

info = mne_ap.make_template_head().info
sphere = mne.make_sphere_model((0, 0.01, 0.045), 0.09)
points = dict(
    rr=np.array([[-0.0473, 0.0121, 0.0668], [0.0412, -0.0156, 0.0834]]),
    nn=np.array([[0.0, 1.0, 0.0], [0.6, 0.8, 0.0]]),
)
true_fwd = mne.make_forward_solution(
    info, None, mne.setup_volume_source_space(pos=points), sphere
)
true_fwd = mne.convert_forward_solution(true_fwd, force_fixed=True)
sim = simulate_evoked(info, true_fwd, 2, correlation=0.9, snr=0, lowpass=40, seed=0)

# %%
# Fit on a 10 mm grid, and refine.

src = mne.setup_volume_source_space(pos=10.0, sphere=sphere)
fwd = mne.make_forward_solution(info, None, src, sphere)
fit = mne_ap.alternating_projection(sim.evoked, fwd, sim.cov, 2)
refined = mne_ap.refine_dipoles(fit, sim.evoked, sim.cov, sphere)

for name, found in (("grid", fit), ("refined", refined)):
    print(name, (1000 * localization_error(found, sim.dipoles)).round(1), "mm")
print(refined)

# %%
# ``conf_mm`` is the longest half-axis of the 95 % ellipsoid, whose outline the figure
# draws. It covers noise only: an error of the head model comes on top.

fig = refined.plot(overlay={"True": sim.dipoles})
print({name: float(values[0]) for name, values in refined[0].conf.items()})
