"""Cleaning changes the data: the fit must be that of the recording it stands for."""

import factories
import mne
import numpy as np
import pytest
from factories import assert_same_fit

import mne_ap
from mne_ap import alternating_projection as fit_ap
from mne_ap.adapters.sensors.channels import with_entries
from mne_ap.simulation import localization_error

N_SIGNAL = 30


@pytest.fixture(scope="module")
def cap():
    """40 electrodes in correlated noise; a shallow source in the first samples."""
    points = factories.CENTRE + 0.09 * factories.fibonacci(40, -0.3)
    info = mne.create_info([f"E{i:02d}" for i in range(40)], factories.SFREQ, "eeg")
    montage = mne.channels.make_dig_montage(
        dict(zip(info.ch_names, points, strict=True)), coord_frame="head"
    )
    info.set_montage(montage)
    fwd = factories.forward(info, factories.volume())
    rng, gain = np.random.default_rng(0), fwd["sol"]["data"].astype(float)
    data = 1e-9 * gain @ rng.normal(size=(gain.shape[1], 2000))
    data += 1e-6 * rng.normal(size=data.shape)
    location = np.linalg.norm(fwd["source_rr"] - points[25], axis=1).argmin()
    field = gain[:, 3 * location : 3 * location + 3] @ [0.6, 0, 0.8]
    data[:, :N_SIGNAL] = data[:, :N_SIGNAL] / 10 + field[:, None] * factories.courses(1)
    return mne.io.RawArray(data, info), fwd, fwd["source_rr"][[location]]


def split(raw, kind="full"):
    evoked = mne.EvokedArray(raw.get_data(stop=N_SIGNAL), raw.info)
    if kind == "ad hoc":
        return evoked, mne.make_ad_hoc_cov(raw.info)
    noise = np.cov(raw.get_data(start=N_SIGNAL))
    if kind == "float32":
        noise = noise.astype(np.float32).astype(float)
    return evoked, mne.Covariance(
        noise, raw.ch_names, [], [], raw.n_times - N_SIGNAL - 1
    )


def fit_raw(raw, fwd, kind="full"):
    evoked, cov = split(raw, kind)
    return fit_ap(evoked, fwd, cov, 1)


def marked(raw, bads):
    raw = raw.copy()
    raw.info["bads"] = list(bads)
    return raw


@pytest.mark.parametrize("kind", ["full", "float32", "ad hoc"])
@pytest.mark.parametrize("bads", [[25], [0], [2, 17, 25, 30, 33]])
def test_interpolated_electrodes_count_as_bad(cap, bads, kind):
    raw = marked(cap[0], [f"E{i:02d}" for i in bads])
    filled = raw.copy().interpolate_bads().set_eeg_reference()
    fits = []
    for evoked, cov in (split(raw, kind), split(filled, kind)):
        fit = mne_ap.apply_ap(evoked, mne_ap.make_ap(evoked.info, cap[1], cov), 1)
        fits.append((fit, mne_ap.refine_dipoles(fit, evoked, cov, factories.sphere())))
    assert_same_fit(fits[1][0], fits[0][0])
    np.testing.assert_allclose(fits[1][1].pos, fits[0][1].pos, atol=1e-5)
    residual = fits[1][0].residual
    assert residual.ch_names == raw.ch_names
    assert np.abs(residual.data).max() < 2 * np.abs(fits[0][0].residual.data).max()


def test_interpolation_by_another_method_and_then_a_selection(cap):
    raw, fwd, _ = cap
    data = raw.get_data()
    data[25] = data[[17, 20, 30, 33]].mean(axis=0)
    filled = mne.io.RawArray(data, raw.info)
    assert_same_fit(fit_raw(filled, fwd), fit_raw(marked(raw, ["E25"]), fwd))
    expected = fit_raw(marked(raw, ["E25", "E17"]), fwd)
    assert_same_fit(fit_raw(marked(filled, ["E17"]), fwd), expected)


@pytest.mark.parametrize("kind", ["full", "ad hoc"])
@pytest.mark.parametrize("step", ["none", "filter", "reference"])
def test_stuck_electrodes_count_as_bad(cap, step, kind):
    raw, fwd, _ = cap
    data = raw.get_data()
    data[[20, 25]] = [[2e-4], [-1e-4]]
    stuck = mne.io.RawArray(data, raw.info)
    if step != "none":
        stuck.filter(1, None)
    expected = fit_raw(marked(stuck, ["E20", "E25"]), fwd, kind)
    if step == "reference":
        stuck.set_eeg_reference()
    with pytest.warns(RuntimeWarning, match="E20, E25.*no weight"):
        assert_same_fit(fit_raw(stuck, fwd, kind), expected)


def test_dead_meg_channel_in_every_kind_of_fit(toy):
    dead, bad = toy.evoked.copy(), marked(toy.evoked, ["MEG040"])
    dead.data[40] *= 1e-12
    expected = fit_ap(bad, toy.fwd, toy.cov, 2)
    product = mne.Covariance(dead.data @ dead.data.T, dead.ch_names, [], [], 30)
    epochs = mne.EpochsArray([dead.data], dead.info)
    for call in (
        lambda: mne_ap.apply_ap(dead, toy.operator, 2),
        lambda: mne_ap.apply_ap_epochs(epochs, toy.operator, 2)[0],
        lambda: mne_ap.apply_ap_cov(product, toy.operator, 2),
    ):
        with pytest.warns(RuntimeWarning, match="flat.*MEG040"):
            assert call().gof == pytest.approx(expected.gof)


def test_dead_electrodes_in_a_refinement(toy):
    def refined(evoked):
        fit = fit_ap(evoked, toy.fwd, toy.cov, 2)
        return mne_ap.refine_dipoles(fit, evoked, toy.cov, factories.sphere())

    dead = toy.evoked.copy()
    dead.data[[80, 85]] *= 1e-12
    expected = refined(marked(toy.evoked, ["EEG016", "EEG021"]))
    with pytest.warns(RuntimeWarning, match="flat.*EEG016, EEG021"):
        assert refined(dead).gof == pytest.approx(expected.gof)


@pytest.mark.parametrize("kind", ["full", "ad hoc"])
def test_a_sole_zero_electrode_may_be_the_reference_or_dead(cap, kind):
    raw, fwd, truth = cap
    expected = fit_raw(marked(raw, ["E25"]), fwd, kind)
    np.testing.assert_allclose(expected.pos, truth)
    data = raw.get_data()
    for zeroed in (data - data[25], data * (np.arange(40) != 25)[:, None]):
        assert_same_fit(fit_raw(mne.io.RawArray(zeroed, raw.info), fwd, kind), expected)


@pytest.mark.parametrize("entry", [1.0, np.inf, np.nan])
@pytest.mark.parametrize("position", [(0, 0, 0), (0, 0.01, 0.04)])
def test_electrode_that_is_not_on_the_scalp(cap, position, entry):
    raw = cap[0].copy()
    raw.info["chs"][7]["loc"][:3] = position
    # MNE's formula is singular between a source and the centre, and rounding decides
    # whether the gain is finite there. Every machine must try each outcome.
    with np.errstate(divide="ignore", invalid="ignore"):
        fwd = factories.forward(raw.info, factories.volume())
    gain = fwd["sol"]["data"]
    gain[7] = np.nan_to_num(gain[7], posinf=0, neginf=0)
    gain[7, 0] = entry
    with pytest.raises(ValueError, match="E07 has no position.*Mark"):
        fit_raw(raw, fwd)
    np.testing.assert_allclose(fit_raw(marked(raw, ["E07"]), fwd).pos, cap[2])


@pytest.mark.parametrize("rank", [None, dict(eeg=5)])
def test_few_components(cap, rank):
    raw, fwd, truth = cap
    rng = np.random.default_rng(1)
    maps = np.c_[raw.get_data()[:, 15], 3e-8 * fwd["sol"]["data"][:, 100:900:200]]
    courses = rng.normal(size=(5, 2000)) / 20
    courses[0, :N_SIGNAL] += 1
    evoked, cov = split(mne.io.RawArray(maps @ courses, raw.info))
    with pytest.warns(RuntimeWarning, match="rank 5 in 40 channels.*make_ad_hoc_cov"):
        fit = fit_ap(evoked, fwd, cov, 1, rank=rank)
    assert_same_fit(fit, fit_ap(evoked, fwd, mne.make_ad_hoc_cov(raw.info), 1))
    np.testing.assert_allclose(fit.pos, truth)
    evoked, cov = split(raw)
    with pytest.warns(RuntimeWarning, match="too few dimensions"):
        fit_ap(evoked, fwd, cov, 1, rank=dict(eeg=5))


@pytest.mark.parametrize("n_samples", [10, 30, 44])
def test_covariance_from_few_samples(cap, n_samples):
    raw, fwd, truth = cap
    evoked, cov = split(raw.copy().crop(0, raw.times[N_SIGNAL + n_samples - 1]))
    with pytest.warns(RuntimeWarning, match="too few for.*regularization"):
        fit = fit_ap(evoked, fwd, cov, 1)
    np.testing.assert_allclose(fit.pos, truth)
    regularized = mne.cov.regularize(cov, raw.info, rank="full")
    np.testing.assert_allclose(fit_ap(evoked, fwd, regularized, 1).pos, truth)


@pytest.mark.parametrize("rank", [None, dict(eeg=33)])
def test_components_projected_out_of_a_covariance_or_spectrum(cap, rank):
    raw, fwd, truth = cap
    rng = np.random.default_rng(2)
    field = raw.get_data()[:, 15]
    data = np.outer(field, rng.normal(size=1000)) + 1e-7 * rng.normal(size=(40, 1000))
    artefacts = field[:, None] + field.std() * rng.normal(size=(40, 6))
    basis = np.linalg.qr(np.c_[np.ones(40), artefacts])[0]
    data -= basis @ (basis.T @ data)
    operator = mne_ap.make_ap(raw.info, fwd, mne.make_ad_hoc_cov(raw.info), rank=rank)
    expected = mne_ap.apply_ap(mne.EvokedArray(data, raw.info), operator, 1)
    np.testing.assert_allclose(expected.pos, truth)
    product = (data @ data.T / 1000).astype(np.float32).astype(float)
    fit = mne_ap.apply_ap_cov(
        mne.Covariance(product, raw.ch_names, [], [], 999), operator, 1
    )
    np.testing.assert_allclose(fit.pos, truth)
    assert fit.gof == pytest.approx(expected.gof, rel=1e-5)
    csd = mne.time_frequency.csd_array_fourier(
        [data], factories.SFREQ, fmin=5, fmax=25, ch_names=raw.ch_names
    )
    fit = mne_ap.apply_ap_csd(csd, operator, 1)
    np.testing.assert_allclose(fit.pos, truth)
    assert fit.gof == pytest.approx(expected.gof, abs=1)


def test_a_spectrum_of_few_samples_keeps_all_dimensions(cap):
    raw, fwd, _ = cap
    operator = mne_ap.make_ap(raw.info, fwd, mne.make_ad_hoc_cov(raw.info))
    data = raw.get_data(stop=250)
    csd = mne.time_frequency.csd_array_fourier(
        [data], factories.SFREQ, fmin=0.5, fmax=13.5, ch_names=raw.ch_names
    )
    power, axes = np.linalg.eigh(csd.mean().get_data().real)
    samples = axes[:, -26:] * np.sqrt(power[-26:])
    expected = mne_ap.apply_ap(mne.EvokedArray(samples, raw.info), operator, 1)
    assert mne_ap.apply_ap_csd(csd, operator, 1).gof == pytest.approx(expected.gof)


@pytest.fixture(scope="module")
def filtered(real):
    """The real average and covariance, without and with a Maxwell filter."""
    fname = real.folder() / "sample/left_auditory_55-ave.fif"
    evoked = mne.read_evokeds(fname, 0, proj=False).pick("meg").crop(0.08, 0.1)
    info = with_entries(evoked.info, projs=[], bads=["MEG 2443"])
    noise = mne.pick_channels_cov(real.sample_cov(), info.ch_names, exclude=[]).data
    unit = mne.preprocessing.maxwell_filter(
        mne.io.RawArray(np.eye(306), info), origin=factories.CENTRE, verbose="error"
    )
    return [
        (
            mne.EvokedArray(change @ evoked.data, its_info),
            mne.Covariance(change @ noise @ change.T, info.ch_names, [], [], 15000),
        )
        for change, its_info in ((np.eye(306), info), (unit.get_data(), unit.info))
    ]


@pytest.mark.parametrize(
    ("picks", "count"),
    [
        (["Left"], 1),
        (["Right"], 1),
        (["Left-temporal", "Right-temporal"], 2),
        ("mag", 2),
    ],
)
def test_sensor_selection_after_a_maxwell_filter(real, filtered, picks, count):
    sphere = mne.make_sphere_model(factories.CENTRE, None)
    if picks != "mag":
        picks = mne.read_vectorview_selection(picks, info=filtered[0][0].info)
    fwd = factories.forward(filtered[0][0].info, factories.volume(10.0), sphere)

    def refined(evoked, cov):
        evoked = evoked.copy().pick(picks)
        return mne_ap.refine_dipoles(
            fit_ap(evoked, fwd, cov, count), evoked, cov, sphere
        )

    plain, cleaned = refined(*filtered[0]), refined(*filtered[1])
    assert localization_error(cleaned, plain.pos).max() < 0.005
    evoked, cov = filtered[1]
    own = mne.pick_channels_cov(cov, evoked.copy().pick(picks).ch_names)
    np.testing.assert_allclose(refined(evoked, own).pos, cleaned.pos, atol=1e-4)


def test_ica_is_not_taken_for_interpolation(real):
    averages = real.sample_conditions()
    raw = mne.io.RawArray(np.hstack([e.data for e in averages]), averages[0].info)
    raw.pick("eeg", exclude="bads")
    ica = mne.preprocessing.ICA(25, method="infomax", random_state=0, max_iter=50)
    ica.fit(raw, verbose="error").apply(raw, exclude=list(range(10, 22)))
    evoked, cov = split(raw)
    with mne.utils.catch_logging() as log:
        fit_ap(evoked, real.sample_forward(10.0, eeg=True), cov, 1, verbose="info")
    said = log.getvalue()
    assert "59 EEG channel(s) of rank 46" in said
    assert "no weight" not in said
