"""Run by ``.ci/check-install``, in an environment with only the required packages."""

import os
from pathlib import Path

import factories
import mne
import numpy as np

import mne_ap

mne.set_log_level("warning")
assert "site-packages" in mne_ap.__file__
assert (Path(mne_ap.__file__).parent / "py.typed").is_file()

info = factories.make_info()
fwd, cov = factories.forward(info, factories.volume()), mne.make_ad_hoc_cov(info)
sim = mne_ap.simulation.simulate_evoked(info, fwd, 2, correlation=1, snr=np.inf, seed=0)
fit = mne_ap.alternating_projection(sim.evoked, fwd, cov, 2)
assert mne_ap.simulation.localization_error(fit, sim.dipoles).max() < 1e-9
assert fit.plot().axes
operator = mne_ap.make_ap(info, fwd, cov)
epochs = mne.EpochsArray([sim.evoked.data], info)
assert len(mne_ap.apply_ap_epochs(epochs, operator, 2)) == 1
trials = factories.background(info, fwd, 10, 50)[0] + sim.evoked.data
assert (
    len(mne_ap.localize(mne.EpochsArray(trials, info), 0, 0.1, 2, fwd=fwd).radius) == 2
)

os.environ["MNE_AP_CACHE"] = "empty-cache"
for extra, feature in [
    ("hdf5", lambda: fit.save("x-ap.h5")),
    ("hdf5", lambda: mne_ap.read_dipole_fit("x-ap.h5")),
    ("table", fit.to_data_frame),
    ("parallel", lambda: mne_ap.apply_ap_epochs(epochs, operator, 2, n_jobs=2)),
    ("template", mne_ap.make_template_head),
    ("viz3d", lambda: fit.plot_3d("fsaverage")),
]:
    try:
        feature()
    except ImportError as error:
        assert f"'{extra}' extra" in str(error), error
    else:
        raise AssertionError(f"a feature of the {extra} extra ran without it")
print(fit)
