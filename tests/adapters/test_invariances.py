import copy
import warnings

import factories
import mne
import numpy as np
import pytest
from factories import assert_same_fit, moments
from hypothesis import given
from hypothesis import strategies as st

import mne_ap

seeds = st.integers(0, 10_000)


def draw(toy, seed):
    rng = np.random.default_rng(seed)
    locations = rng.choice(toy.fwd["nsource"], 2, replace=False)
    orientations = factories.tangential(toy.fwd["source_rr"][locations], seed)
    truth = locations, orientations, factories.courses(2, seed=seed)
    return factories.make_evoked(toy.info, toy.fwd, *truth, noise=1.0, seed=seed)


def fit(toy, evoked, fwd=None, cov=None):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(times the noise level|nearly cancel)")
        return mne_ap.alternating_projection(evoked, fwd or toy.fwd, cov or toy.cov, 2)


@given(seed=seeds)
def test_channel_permutation(toy, seed):
    evoked, rng = draw(toy, seed), np.random.default_rng(seed)
    orders = [rng.permutation(evoked.ch_names).tolist() for _ in range(3)]
    permuted = fit(
        toy,
        evoked.copy().reorder_channels(orders[0]),
        mne.pick_channels_forward(toy.fwd, orders[1], ordered=True),
        mne.pick_channels_cov(toy.cov, orders[2], ordered=True),
    )
    assert_same_fit(permuted, fit(toy, evoked))


@pytest.mark.parametrize("factor", [1e-6, 1e6, -1.0, 3.7])
@given(seed=seeds)
def test_scale_and_sign(toy, factor, seed):
    evoked = draw(toy, seed)
    plain, scaled = (
        fit(toy, evoked),
        fit(toy, mne.EvokedArray(factor * evoked.data, toy.info)),
    )
    np.testing.assert_array_equal(scaled.pos, plain.pos)
    np.testing.assert_allclose(moments(scaled) / factor, moments(plain), atol=1e-12)
    assert all(d.amplitude.max() == np.abs(d.amplitude).max() for d in scaled)


@given(seed=seeds)
def test_time_reversal(toy, seed):
    evoked = draw(toy, seed)
    plain, backward = (
        fit(toy, evoked),
        fit(toy, mne.EvokedArray(evoked.data[:, ::-1], toy.info)),
    )
    np.testing.assert_array_equal(backward.pos, plain.pos)
    np.testing.assert_allclose(moments(backward)[:, ::-1], moments(plain), atol=1e-12)


def test_no_input_is_modified(toy):
    evoked = toy.evoked.copy().set_eeg_reference(projection=True)
    evoked.info["bads"] = ["MEG002"]
    inputs = evoked, toy.fwd.copy(), toy.cov.copy()
    before = copy.deepcopy(inputs)
    found, residual = mne_ap.alternating_projection(*inputs, 2, return_residual=True)
    mne_ap.refine_dipoles(found, evoked, inputs[2], factories.sphere())
    mne_ap.rap_music(*inputs, 2)
    mne_ap.make_ap(evoked.info, *inputs[1:])
    found.get_sources(evoked)
    residual.data[:] = 0
    residual.info["bads"] = ["MEG003"]
    np.testing.assert_array_equal(evoked.data, before[0].data)
    assert not mne.utils.object_diff(evoked.info, before[0].info)
    assert not mne.utils.object_diff(dict(inputs[1]), dict(before[1]))
    assert not mne.utils.object_diff(dict(inputs[2]), dict(before[2]))
