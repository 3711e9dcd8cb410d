"""A known source in cleaned data, with every kind of covariance."""

from types import SimpleNamespace

import factories
import mne
import numpy as np
import pytest
from factories import assert_same_fit, without_projs

import mne_ap
from mne_ap.adapters.noise.subspace import data_subspace

N_NOISE, N_SIGNAL = 3000, 400


@pytest.fixture(scope="module")
def scene(real):
    """Noise, then noise and two sources, in the sample subject's MEG."""
    info = without_projs(real.auditory().pick("meg")).info
    info["bads"] = []
    sphere = mne.make_sphere_model(factories.CENTRE, None)
    fwd = factories.forward(info, factories.volume(10.0), sphere)
    locations = [
        np.linalg.norm(fwd["source_rr"] - p, axis=1).argmin() for p in real.AUDITORY
    ]
    positions = fwd["source_rr"][locations]
    amplitudes = np.hstack([np.zeros((2, N_NOISE)), factories.courses(2, N_SIGNAL)])
    truth = locations, factories.tangential(positions), amplitudes
    data = factories.make_evoked(info, fwd, *truth, noise=1.0).data
    return SimpleNamespace(
        raw=mne.io.RawArray(data, info), fwd=fwd, positions=positions
    )


@pytest.fixture(scope="module", params=["ica", "interpolated", "maxwell", "projected"])
def cleaned(request, scene):
    raw = scene.raw.copy()
    level = np.sqrt(mne.make_ad_hoc_cov(raw.info).data)[:, None]
    rng = np.random.default_rng(0)
    with mne.use_log_level("error"):
        if request.param == "ica":
            artefacts = (
                20
                * level
                * rng.normal(size=(306, 2))
                @ rng.laplace(size=(2, raw.n_times))
            )
            raw.apply_function(lambda data: data + artefacts, channel_wise=False)
            ica = mne.preprocessing.ICA(2, random_state=0).fit(raw)
            return ica.apply(raw, exclude=[0, 1]), 304
        if request.param == "interpolated":
            raw.info["bads"] = ["MEG 0113", "MEG 1512", "MEG 2441"]
            return raw.interpolate_bads(origin=(0, 0, 0.04), mode="fast"), 303
        if request.param == "maxwell":
            raw = mne.preprocessing.maxwell_filter(raw, origin=(0, 0, 0.04))
            return raw, mne.compute_rank(raw, "info")["meg"]
    # Most of each source's field goes, so a lead field that is not cut cannot fit.
    kept = np.linalg.qr(rng.normal(size=(306, 70)))[0]
    return raw.apply_function(
        lambda x: level * kept @ kept.T @ (x / level), channel_wise=False
    ), 70


def split(raw, kind):
    evoked = mne.EvokedArray(raw.get_data(start=N_NOISE), raw.info)
    cov = mne.Covariance(
        np.cov(raw.get_data(stop=N_NOISE)), raw.ch_names, [], [], N_NOISE
    )
    if kind == "regularized":
        cov = mne.cov.regularize(cov, raw.info, rank="full")
    elif kind == "diagonal":
        cov = cov.as_diag()
    elif kind == "ad hoc":
        cov = mne.make_ad_hoc_cov(raw.info)
    elif kind == "float32":
        cov["data"] = cov.data.astype(np.float32).astype(float)
    return evoked, cov


def assert_recovered(fit, scene):
    np.testing.assert_allclose(fit.pos, scene.positions)
    truth = factories.courses(2, N_SIGNAL)[
        :, np.round(fit.times * fit.residual.info["sfreq"]).astype(int)
    ]
    scale = (factories.amplitudes(fit) * truth).sum(axis=1) / np.square(truth).sum(
        axis=1
    )
    np.testing.assert_allclose(scale, 1, atol=0.1)


@pytest.mark.parametrize(
    "kind", ["full", "float32", "regularized", "diagonal", "ad hoc"]
)
def test_cleaned_data(scene, cleaned, kind):
    raw, rank = cleaned
    evoked, cov = split(raw, kind)
    operator = mne_ap.make_ap(evoked.info, scene.fwd, cov)
    fit = mne_ap.apply_ap(evoked, operator, 2)
    assert_recovered(fit, scene)
    if kind in ("full", "float32"):
        assert operator.rank == rank
    elif raw.info["proc_history"]:
        assert operator.rank == 80
    if kind == "ad hoc":
        assert_same_fit(
            fit,
            mne_ap.alternating_projection(evoked, scene.fwd, cov, 2),
        )


@pytest.mark.parametrize("kind", ["full", "regularized", "ad hoc"])
def test_short_window_with_a_stated_rank(scene, cleaned, kind):
    raw, rank = cleaned
    evoked, cov = split(raw, kind)
    inputs = evoked.crop(0.27, 0.37), scene.fwd, cov, 2
    if kind == "ad hoc" and not raw.info["proc_history"]:
        with pytest.raises(ValueError, match="cannot be honoured.*full covariance"):
            mne_ap.alternating_projection(*inputs, rank=dict(meg=rank))
    else:
        assert_recovered(
            mne_ap.alternating_projection(*inputs, rank=dict(meg=rank)),
            scene,
        )


@pytest.mark.parametrize("left_out", ["one bad", "mag"])
def test_channels_left_out_after_cleaning(scene, cleaned, left_out):
    evoked, cov = split(cleaned[0], "full")
    if left_out == "mag":
        evoked.pick("grad")
    else:
        evoked.info["bads"] = ["MEG 2443"]
    inputs = evoked.crop(0.27, 0.37), scene.fwd, cov, 2
    if cleaned[1] == 70 and not evoked.info["proc_history"]:
        with pytest.warns(RuntimeWarning, match="cannot be cut to match"):
            mne_ap.alternating_projection(*inputs)
    else:
        assert_recovered(mne_ap.alternating_projection(*inputs), scene)


def test_rank_as_mne_computes_it(real):
    evoked, cov = real.auditory().crop(0.08, 0.1), real.sample_cov()
    inputs = evoked, real.sample_forward(10.0, eeg=True), cov, 2
    expected = mne_ap.alternating_projection(*inputs)
    for rank in (mne.compute_rank(cov, info=evoked.info), "info", "full"):
        assert_same_fit(mne_ap.alternating_projection(*inputs, rank=rank), expected)
    with pytest.raises(ValueError, match="above the rank of the covariance"):
        mne_ap.alternating_projection(*inputs, rank=dict(mag=102))


def test_data_that_are_limited_in_time_keep_all_dimensions():
    rng = np.random.default_rng(0)
    spectrum = np.zeros((100, 151), complex)
    spectrum[:, 1:31] = rng.normal(size=(100, 30)) + 1j * rng.normal(size=(100, 30))
    assert data_subspace(np.fft.irfft(spectrum), 2) is None
    noise = rng.normal(size=(100, 70))
    epochs = noise.reshape(100, 7, 10)
    for limited in (
        np.hstack([noise[:, start : start + 30] for start in range(0, 40, 4)]),
        np.hstack([noise, noise[:, 20:], noise]),
        np.array([np.interp(np.arange(0, 69, 0.25), range(70), row) for row in noise]),
        (epochs - epochs.mean(axis=2, keepdims=True)).reshape(100, -1),
    ):
        assert data_subspace(limited, 2) is None
    assert (
        data_subspace(rng.normal(size=(100, 3)) @ rng.normal(size=(3, 300)), 1) is None
    )
    assert (
        len(data_subspace(rng.normal(size=(100, 60)) @ rng.normal(size=(60, 300)), 2))
        == 60
    )
