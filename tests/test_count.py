"""``n_sources="auto"`` on small caps and coarse grids."""

import factories
import mne
import numpy as np
import pytest

import mne_ap


@pytest.mark.parametrize("n_electrodes", [19, 32])
@pytest.mark.parametrize("n_sources", [0, 1, 2])
@pytest.mark.parametrize("prior", [None, "auto"])
def test_synchronous_sources_off_the_grid(n_electrodes, n_sources, prior):
    info = factories.make_info(0, n_electrodes)
    fwd = factories.forward(info, factories.volume(12.0))
    operator = mne_ap.make_ap(info, fwd, mne.make_ad_hoc_cov(info))
    counts = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        sides = np.array([[-0.045, 0, 0.02], [0.045, 0, 0.02]])
        points = factories.CENTRE + sides + rng.uniform(-0.008, 0.008, (2, 3))
        courses = np.outer(np.arange(2) < n_sources, 5e-8 * np.hanning(25))
        truth = factories.forward(info, factories.discrete(points)), [0, 1]
        orientations = factories.tangential(points, seed)
        evoked = factories.make_evoked(info, *truth, orientations, courses, 1.0, seed)
        counts.append(len(mne_ap.apply_ap(evoked, operator, "auto", prior=prior)))
    assert counts == [n_sources] * 5
