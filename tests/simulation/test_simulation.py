from itertools import permutations

import factories
import mne
import numpy as np
import pandas as pd
import pytest

import mne_ap
from mne_ap.simulation import (
    METHODS,
    correlated_time_courses,
    displace_head,
    localization_error,
    make_template_head,
    monte_carlo,
    simulate_evoked,
)


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.5, 0.9, 1.0])
@pytest.mark.parametrize("count", [2, 4])
def test_correlation_is_exact(count, correlation):
    courses = correlated_time_courses(count, correlation, seed=0)
    expected = correlation + (1 - correlation) * np.eye(count)
    np.testing.assert_allclose(np.cov(courses, bias=True), expected, atol=1e-10)


def test_time_courses_stay_in_their_band():
    courses = correlated_time_courses(3, 0.5, n_times=4000, seed=0)
    power = np.abs(np.fft.rfft(courses * np.hanning(4000))) ** 2
    assert power[:, 36:124].sum() > 0.999 * power.sum()
    with pytest.raises(ValueError, match="from -0.5 to 1"):
        correlated_time_courses(3, -0.9)


@pytest.mark.parametrize("snr", [-10, 0, 6])
def test_snr_and_truth(toy, snr):
    info = factories.make_info(n_eeg=0)
    sim = simulate_evoked(info, toy.fwd, 3, snr=snr, seed=1)
    positions = np.array([d.pos[0] for d in sim.dipoles])
    fwd = factories.forward(info, factories.discrete(positions))
    truth = [d.ori[0] for d in sim.dipoles], factories.amplitudes(sim.dipoles)
    signal = factories.make_evoked(info, fwd, [0, 1, 2], *truth).data
    noise = sim.evoked.data - signal
    assert 20 * np.log10(
        np.linalg.norm(signal) / np.linalg.norm(noise)
    ) == pytest.approx(snr, abs=1e-4)
    np.testing.assert_allclose(sim.cov.data, np.mean(noise**2), rtol=1e-4)


def test_head_moves_the_way_it_is_told(toy):
    def in_helmet(point, **motion):
        to_head = displace_head(toy.info, **motion)["dev_head_t"]["trans"]
        return mne.transforms.apply_trans(np.linalg.inv(to_head), point)

    np.testing.assert_allclose(
        in_helmet([0, 0, 0], translation=(0, -0.002, 0)), [0, -0.002, 0]
    )
    np.testing.assert_allclose(
        in_helmet([0, 1, 0], rotation=(90, 0, 0)), [0, 0, 1], atol=1e-12
    )
    np.testing.assert_allclose(
        in_helmet([0, 0, 1], rotation=(0, 90, 0)), [1, 0, 0], atol=1e-12
    )
    np.testing.assert_allclose(
        in_helmet([0, 1, 0], rotation=(90, 90, 0)), [1, 0, 0], atol=1e-12
    )
    np.testing.assert_array_equal(toy.info["dev_head_t"]["trans"], np.eye(4))


def test_error_takes_the_best_pairing():
    true, found = np.random.default_rng(0).uniform(-0.07, 0.07, (2, 4, 3))
    best = min(
        np.linalg.norm(found[list(p)] - true, axis=1).sum()
        for p in permutations(range(4))
    )
    assert localization_error(found, true).sum() == pytest.approx(best)
    with pytest.raises(ValueError, match="Fit as many"):
        localization_error(found[:2], true)
    with pytest.raises(ValueError, match="in metres"):
        localization_error(found, 1000 * true)


@pytest.mark.filterwarnings("ignore:.*nearly cancel")
@pytest.mark.usefixtures("eager_workers")
def test_study_equals_the_public_calls_for_any_n_jobs(toy):
    moved = factories.forward(
        displace_head(toy.info, (0.002, 0, 0)), factories.volume()
    )
    options = dict(correlation=0.9, snr=-8, true_fwd=moved, seed=5)
    table = monte_carlo(toy.info, toy.fwd, 21, **options)
    pd.testing.assert_frame_equal(
        table, monte_carlo(toy.info, toy.fwd, 21, n_jobs=2, **options)
    )
    assert len(table) == 21 * len(METHODS)
    sim = simulate_evoked(toy.info, moved, 2, correlation=0.9, snr=-8, seed=[5, 11])
    inputs = sim.evoked, toy.fwd, sim.cov, 2
    for row in table[table.trial == 11].itertuples():
        if row.method in ("pairs", "single"):
            fit = mne_ap.alternating_projection(*inputs, search=row.method)
        else:
            fit = getattr(mne_ap, row.method)(*inputs)
        assert row.error_mm == pytest.approx(
            1000 * localization_error(fit, sim.dipoles).mean()
        )
        assert row.gof == pytest.approx(fit.gof, abs=1e-3)
    with pytest.raises(ValueError, match="methods must be among"):
        monte_carlo(toy.info, toy.fwd, 1, methods=["lcmv"])


def test_pairs_beat_the_published_sweep_on_the_cortex(head):
    methods = ["single", "pairs", "from_truth"]
    table = monte_carlo(head.info, head.fwd, 30, correlation=1, methods=methods, seed=1)
    gof = table.pivot(index="trial", columns="method", values="gof")
    reached = gof.ge(gof["from_truth"] - 1e-4, axis=0).sum()
    assert reached["pairs"] >= 27 > reached["single"]


def test_template_head(head):
    assert head.fwd["sol"]["data"].shape == (306, 15002)
    sensors = mne.transforms.apply_trans(
        head.info["dev_head_t"], [c["loc"][:3] for c in head.info["chs"]]
    )
    scalp = mne.read_bem_surfaces(
        head.subjects_dir / head.subject / "bem/fsaverage5-head.fif"
    )[0]["rr"]
    gaps = np.linalg.norm(
        mne.transforms.apply_trans(head.trans, sensors)[:, None] - scalp, axis=2
    ).min(axis=1)
    assert 0.015 < gaps.min() < gaps.max() < 0.05
    with pytest.raises(ValueError, match='"meg" or "eeg"'):
        make_template_head("ecog")
