"""One dipole too many must not merge with a real one."""

import factories
import mne
import numpy as np
import pytest

import mne_ap

WAYS = {
    "refine=True": dict(refine=True),
    "after the published search": dict(refine=True, search="single"),
    "rotating": dict(refine=True, rotating=True),
    "refine_dipoles": dict(),
}


@pytest.fixture(scope="module")
def cap():
    info = factories.make_info(n_meg=0)
    return info, factories.forward(info, factories.volume(8.0))


@pytest.mark.parametrize("way", WAYS)
def test_amplitudes_stay_true(cap, way):
    info, fwd = cap
    for seed in range(6):
        rng = np.random.default_rng(seed)
        position = factories.CENTRE + rng.normal([[0.03, 0.01, 0.04]], 0.004)
        gain = factories.forward(info, factories.discrete(position))["sol"]["data"]
        noise, truth = factories.background(info, fwd, 1, 11, seed)
        data = np.outer(gain @ [0, 0.6, 0.8], 4e-8 * np.hanning(11)) + noise[0] / 8
        evoked = mne.EvokedArray(data, info, nave=64)
        cov = mne.Covariance(truth, info.ch_names, [], [], 10**6)
        with mne.use_log_level("error"):  # that one of them is spare
            fit = mne_ap.alternating_projection(
                evoked, fwd, cov, 2, prior="auto", **WAYS[way]
            )
            if not WAYS[way]:
                fit = mne_ap.refine_dipoles(fit, evoked, cov, factories.sphere())
        assert np.abs(fit.record.sources.amplitudes).max() < 1e-7
        assert np.linalg.norm(fit.pos - position, axis=1).min() < 0.01
