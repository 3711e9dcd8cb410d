"""
How many sources?
=================

``n_sources="auto"`` adds dipoles while each explains more than a scan of noise would.
That works for synchronous sources too, which leave only one large eigenvalue.
"""

# %%

import mne_ap
from mne_ap.simulation import simulate_evoked

head = mne_ap.make_template_head(fixed=True)
sim = simulate_evoked(head.info, head.fwd, n_sources=3, correlation=1.0, seed=0)
fit = mne_ap.alternating_projection(sim.evoked, head.fwd, sim.cov, "auto")
print(fit)

# %%
# Look at the margin: a gain close to what was needed is a doubtful source.

fig = fit.plot_source_count()

# %%
# Noise alone gives an empty fit, even when a filter has made it smooth.

sim = simulate_evoked(head.info, head.fwd, snr=-100, lowpass=40, seed=0)
print(mne_ap.alternating_projection(sim.evoked, head.fwd, sim.cov, "auto"))
