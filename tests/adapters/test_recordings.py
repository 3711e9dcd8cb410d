"""Real recordings in the forms that people have them: all give the same fit."""

import factories
import mne
import numpy as np
import pytest
from factories import assert_same_fit, without_projs

from mne_ap import alternating_projection as fit_ap
from mne_ap.simulation import localization_error

GRID = 10.0


@pytest.fixture(scope="module")
def fwd(real):
    return real.sample_forward(GRID, eeg=True)


@pytest.fixture
def evoked(real):
    return real.auditory().crop(0.08, 0.1)


@pytest.fixture
def cov(real):
    return real.sample_cov()


@pytest.fixture(scope="module")
def clean(real, fwd):
    evoked = real.auditory().crop(0.08, 0.1).pick(["meg", "eeg"], exclude="bads")
    return fit_ap(evoked, fwd, real.sample_cov(), 2)


def shuffled(names):
    return np.random.default_rng(0).permutation(names).tolist()


def test_other_channel_types_are_ignored(evoked, fwd, cov, clean):
    assert {"stim", "eog"} <= set(evoked.get_channel_types())
    evoked.set_channel_types({"STI 001": "ecg"}, on_unit_change="ignore")
    assert_same_fit(fit_ap(evoked, fwd, cov, 2), clean)


@pytest.mark.parametrize("which", ["evoked", "fwd", "cov"])
def test_channel_order(evoked, fwd, cov, clean, which):
    if which == "evoked":
        evoked.reorder_channels(shuffled(evoked.ch_names))
    elif which == "fwd":
        fwd = mne.pick_channels_forward(fwd, shuffled(fwd.ch_names), ordered=True)
    else:
        cov = mne.pick_channels_cov(
            cov, shuffled(cov.ch_names), exclude=[], ordered=True
        )
    fit = fit_ap(evoked, fwd, cov, 2)
    assert_same_fit(fit, clean)
    used = clean.residual.ch_names
    assert fit.residual.ch_names == [n for n in evoked.ch_names if n in used]
    scale = np.abs(clean.residual.data).max(axis=1, keepdims=True)
    residual = fit.residual.copy().reorder_channels(clean.residual.ch_names)
    np.testing.assert_allclose(
        residual.data / scale, clean.residual.data / scale, atol=1e-3
    )


@pytest.mark.parametrize("picks", ["grad", "mag", "eeg", "Left"])
def test_subsets_of_the_sensors(real, evoked, fwd, cov, picks):
    evoked = real.one_side(evoked, picks) if picks == "Left" else evoked.pick(picks)
    names = evoked.ch_names
    small = mne.pick_channels_forward(fwd, names), mne.pick_channels_cov(cov, names)
    assert_same_fit(fit_ap(evoked, fwd, cov, 1), fit_ap(evoked, *small, 1))


def test_channels_that_the_forward_lacks(evoked, fwd, cov):
    meg = mne.pick_types_forward(fwd, meg=True)
    with mne.utils.catch_logging() as log:
        fit = fit_ap(evoked, meg, cov, 2, verbose="info")
    assert "Leaving out 59 channel(s) that the forward lacks" in log.getvalue()
    assert_same_fit(fit, fit_ap(evoked.copy().pick("meg"), fwd, cov, 2))
    gappy = mne.pick_channels_forward(fwd, exclude=["MEG 0113"])
    with pytest.warns(RuntimeWarning, match="forward lacks MEG 0113"):
        fit = fit_ap(evoked, gappy, cov, 2)
    assert_same_fit(fit, fit_ap(evoked.drop_channels(["MEG 0113"]), fwd, cov, 2))


@pytest.mark.parametrize("owner", ["evoked", "fwd", "cov"])
def test_bads_of_any_input_may_hold_nan(evoked, fwd, cov, owner):
    bads, fwd = ["MEG 0211", "EEG 010"], fwd.copy()
    expected = fit_ap(evoked.copy().drop_channels(bads), fwd, cov, 2)
    {"evoked": evoked.info, "fwd": fwd["info"], "cov": cov}[owner]["bads"] += bads
    for name in bads:
        evoked.data[evoked.ch_names.index(name)] = np.nan
        fwd["sol"]["data"][fwd.ch_names.index(name)] = np.nan
        row = cov.ch_names.index(name)
        cov.data[row] = cov.data[:, row] = np.nan
    assert_same_fit(fit_ap(evoked, fwd, cov, 2), expected)


def test_projectors_applied_or_not(evoked, fwd, cov):
    evoked.add_proj(mne.compute_proj_evoked(evoked, n_grad=1, n_mag=0, n_eeg=1))
    waiting = fit_ap(evoked, fwd, cov, 2)
    assert_same_fit(waiting, fit_ap(evoked.copy().apply_proj(), fwd, cov, 2))
    projected = evoked.pick(waiting.residual.ch_names).apply_proj().data
    scale = np.abs(projected).max(axis=1, keepdims=True)
    both = waiting.explained.data + waiting.residual.data
    np.testing.assert_allclose(both / scale, projected / scale, atol=1e-5)


def test_gof_is_that_of_mnes_whitener(evoked, fwd, cov, clean):
    whitener, _ = mne.cov.compute_whitener(cov, clean.residual.info, verbose="error")
    left = np.square(whitener @ clean.residual.data).sum(axis=0)
    total = np.square(whitener @ evoked.pick(clean.residual.ch_names).data).sum(axis=0)
    assert clean.gof == pytest.approx(100 * (1 - left.sum() / total.sum()), rel=1e-5)
    np.testing.assert_allclose(clean[1].gof, 100 * (1 - left / total), rtol=1e-5)


@pytest.mark.parametrize("kind", ["full", "diagonal", "ad hoc"])
@pytest.mark.parametrize(
    "reference", ["average", ["EEG 030"], ["EEG 017", "EEG 024"], None]
)
def test_eeg_references(evoked, fwd, cov, reference, kind):
    evoked.pick("eeg")
    cov = {
        "full": cov,
        "diagonal": cov.copy().as_diag(),
        "ad hoc": mne.make_ad_hoc_cov(evoked.info),
    }[kind]
    expected = fit_ap(evoked, fwd, cov, 1)
    direct, cov["projs"] = without_projs(evoked), []
    if reference is None:  # still on the recording reference, whose signal is in all
        direct.data += 5e-6 * np.sin(np.arange(len(direct.times)))
    else:
        direct.set_eeg_reference(reference)
    assert_same_fit(fit_ap(direct, fwd, cov, 1), expected)


def test_covariance_of_rereferenced_eeg(evoked, fwd, cov):
    evoked.pick("eeg", exclude="bads")
    expected = fit_ap(evoked, fwd, cov, 1)
    change = np.eye(len(evoked.ch_names))
    change[:, evoked.ch_names.index("EEG 030")] -= 1
    noise = (
        change
        @ mne.pick_channels_cov(cov, evoked.ch_names, ordered=True).data
        @ change.T
    )
    cov = mne.Covariance(noise, evoked.ch_names, [], [], 1000)
    direct = without_projs(evoked).set_eeg_reference(["EEG 030"])
    assert_same_fit(fit_ap(direct, fwd, cov, 1), expected)
    assert_same_fit(
        fit_ap(direct.set_eeg_reference(projection=True), fwd, cov, 1), expected
    )


@pytest.mark.parametrize("nave", [1, 400])
def test_nave_changes_nothing(evoked, fwd, cov, clean, nave):
    evoked.nave = nave
    fit = fit_ap(evoked, fwd, cov, 2)
    assert_same_fit(fit, clean)
    assert fit.residual.nave == nave


def test_difference_wave(real, evoked, fwd, cov, clean):
    visual = real.sample_conditions()[2].copy().crop(0.08, 0.1)
    difference = mne.combine_evoked(
        [mne.combine_evoked([evoked, visual], [1, 1]), visual], [1, -1]
    )
    assert_same_fit(fit_ap(difference, fwd, cov, 2), clean)


@pytest.mark.parametrize("grade", [0, 1, 2, 3])
def test_ctf_compensation(real, grade):
    evoked, cov, sphere = real.ctf()
    src = mne.setup_volume_source_space(pos=8.0, sphere=(0, 0, 0.04, 0.09))
    raw = mne.io.RawArray(evoked.data, evoked.info).apply_gradient_compensation(grade)
    other = mne.EvokedArray(raw.get_data(), raw.info, evoked.tmin).crop(0.035, 0.035)
    fwd = mne.make_forward_solution(other.info, None, src, sphere)
    assert (
        localization_error(fit_ap(other, fwd, cov, 1), [[-0.0529, 0, 0.0946]]) < 0.008
    )
    if grade != 3:
        with pytest.raises(
            ValueError, match=f"grade 3, but the forward was made for grade {grade}"
        ):
            fit_ap(evoked, fwd, cov, 1)


def test_weak_direction_of_a_bem(real, fwd, cov):
    meg = mne.pick_types_forward(fwd, meg=True)
    info = real.auditory().pick("meg").info
    locations = [
        np.linalg.norm(meg["source_rr"] - p, axis=1).argmin()
        for p in 0.9 * real.AUDITORY
    ]
    oblique = np.array([[0.6, 0, 0.8], [0.8, 0.6, 0]])
    evoked = factories.make_evoked(info, meg, locations, oblique, factories.courses(2))
    for search in ("single", "pairs"):
        fit = fit_ap(evoked, meg, cov, 2, search=search)
        np.testing.assert_allclose(
            factories.amplitudes(fit), factories.courses(2), atol=4e-12
        )
        np.testing.assert_allclose([d.ori[0] for d in fit], oblique, atol=1e-4)
    reduced = fit_ap(evoked, meg, cov, 2, reduce_rank=True)
    assert np.abs(reduced[1].ori[0] @ oblique[1]) < 0.9
