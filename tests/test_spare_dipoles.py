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


def test_a_spare_rotating_pair_on_the_grid(real):
    evoked = mne.read_evokeds(
        real.folder() / "responses/auditory/s01-ave.fif", "standard"
    )
    fwd = mne_ap.make_template_head(evoked.info, pos=10.0).fwd
    cov = mne_ap.estimate_noise(evoked, fwd)
    options = dict(prior="auto", rotating=True, symmetric=True)
    with mne.use_log_level("error"):  # that a pair is spare
        fit = mne_ap.alternating_projection(
            evoked.crop(0.08, 0.12), fwd, cov, 4, **options
        )
    assert fit.record.sources.amplitudes.max() < 1.5e-7


def test_three_dipoles_that_cancel_are_named():
    from mne_ap.pipeline.steps.assemble import cancelling_pairs

    angles = 2 * np.pi * np.arange(3) / 3
    fields = np.c_[np.cos(angles), np.sin(angles), np.full(3, 0.01), np.zeros(3)]
    assert cancelling_pairs(fields[:, None], fields.sum(axis=0)[:, None]) == [(0, 1, 2)]
    assert cancelling_pairs(fields[:, None], fields[:1].T) == []
