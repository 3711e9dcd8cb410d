"""
Quick start
===========

Simulate two correlated sources, fit them, and look at the result.
"""

# %%
# A fit needs an average, a forward and a noise covariance. Here the template head
# supplies the forward, and a simulation the other two.

import mne_ap
from mne_ap.simulation import localization_error, simulate_evoked

head = mne_ap.make_template_head(fixed=True)
sim = simulate_evoked(head.info, head.fwd, n_sources=2, correlation=0.9, seed=0)

fit = mne_ap.alternating_projection(sim.evoked, head.fwd, sim.cov, n_sources=2)
print(fit)
print("Errors (mm):", 1000 * localization_error(fit, sim.dipoles))

# %%
# With the coregistration and the FreeSurfer subject, the figure shows the cortex.
# ``fig.savefig("fit.pdf", dpi=300)`` saves it for a paper.

where = head.trans, head.subject, head.subjects_dir
fig = fit.plot(*where, overlay={"True": sim.dipoles})

# %%
# The same three arguments add MRI and MNI coordinates to the table.

fit.to_data_frame(*where).round(2).T

# %%
# Each item is an ordinary :class:`mne.Dipole`, and the whole converts to a source
# estimate.

print(fit[0])
print(fit.to_stc())
