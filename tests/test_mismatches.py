"""Inputs that do not belong together, and data that cannot give the answer."""

from dataclasses import replace

import factories
import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

import mne_ap


def shifted(trans, mm):
    move = mne.transforms.translation(0, mm / 1000, 0)
    return mne.Transform("head", "mri", move @ trans["trans"])


@pytest.mark.parametrize("use", ["table", "series", "plot", "slices", "report", "file"])
def test_another_trans_is_noticed(head, head_fit, use, tmp_path):
    fit, where = head_fit[1], (head.subject, head.subjects_dir)
    if use == "file":
        fit.save(tmp_path / "x-ap.h5")
        fit = mne_ap.read_dipole_fit(tmp_path / "x-ap.h5")
    trans = shifted(head.trans, 8)
    with pytest.warns(RuntimeWarning, match="up to 8 mm elsewhere"):
        if use == "report":
            fit.add_to_report(mne.Report(), trans=trans, subjects_dir=where[1])
        elif use in ("plot", "slices"):
            (fit.plot if use == "plot" else fit.plot_mri)(trans, *where, show=False)
        else:
            (mne_ap.DipoleFits([fit]) if use == "series" else fit).to_data_frame(trans)
    plt.close("all")


def test_own_trans_passes_in_either_direction(head, head_fit):
    own, other = (
        head_fit[1].to_data_frame(trans)["mri_y_mm"]
        for trans in (head.fwd["mri_head_t"], shifted(head.trans, 0.1))
    )
    np.testing.assert_allclose(other - own, 0.1, atol=1e-3)


@pytest.mark.parametrize("kind", ["grid", "refined", "released"])
def test_posterior_refuses_another_forward_on_the_same_grid(toy, kind):
    fit = toy.fit
    if kind == "refined":
        fit = mne_ap.refine_dipoles(fit, toy.evoked, toy.cov, factories.sphere())
    elif kind == "released":
        log = replace(fit.record.log, provenance=None)
        fit = mne_ap.DipoleFit(replace(fit.record, log=log))
    sphere = mne.make_sphere_model(factories.CENTRE + np.array([0, 0.002, 0]), 0.09)
    other = mne_ap.make_ap(
        toy.info, factories.forward(toy.info, factories.volume(), sphere), toy.cov
    )
    with pytest.raises(ValueError, match="another forward"):
        mne_ap.sample_posterior(fit, toy.evoked, other)
    turned = mne.convert_forward_solution(toy.fwd, surf_ori=True)
    same = mne_ap.make_ap(toy.info, turned, toy.cov)
    assert (mne_ap.sample_posterior(fit, toy.evoked, same).radius < 0.03).all()


def test_posterior_warns_of_another_covariance(toy):
    cov = mne.make_ad_hoc_cov(toy.info, dict(mag=1e-13, eeg=2e-7))
    other = mne_ap.make_ap(toy.info, toy.fwd, cov)
    with pytest.warns(RuntimeWarning, match="another covariance"):
        mne_ap.sample_posterior(toy.fit, toy.evoked, other)


def test_n_samples_has_a_limit(toy):
    with pytest.raises(ValueError, match="at most 100000 for 2"):
        mne_ap.sample_posterior(toy.fit, toy.evoked, toy.operator, n_samples=10**9)


@pytest.mark.parametrize("form", ["evoked", "windows", "epochs"])
@pytest.mark.parametrize("kind", ["eeg", "mag"])
def test_offsets_are_noticed(toy, form, kind):
    courses = np.c_[np.zeros((2, 25)), toy.amplitudes]
    truth = toy.locations, toy.orientations, courses
    evoked = factories.make_evoked(toy.info, toy.fwd, *truth, noise=1.0)
    evoked.shift_time(-0.1, relative=False)
    rows = np.array(evoked.get_channel_types()) == kind
    offsets = np.random.default_rng(0).normal(size=(rows.sum(), 1))
    evoked.data[rows] += evoked.data[rows].max() * offsets

    def fit(inst):
        if form == "windows":
            return mne_ap.apply_ap_windows(inst, toy.operator, 1, 0.2, 1)[0]
        if form == "epochs":
            epochs = mne.EpochsArray(inst.data[None], inst.info, tmin=inst.tmin)
            return mne_ap.apply_ap_epochs(epochs, toy.operator, 1)[0]
        return mne_ap.apply_ap(inst, toy.operator, 1)

    with pytest.warns(RuntimeWarning, match=f"{kind} data have offsets"):
        fit(evoked)
    found = fit(evoked.apply_baseline((None, 0)))
    assert np.linalg.norm(found.pos - toy.positions, axis=1).min() < 0.02


def test_few_independent_samples_are_noticed():
    info = factories.make_info(n_eeg=0)
    fwd = factories.forward(info, factories.volume())
    noise = 2e-14 * np.random.default_rng(0).normal(size=(64, 6000))
    raw = mne.io.RawArray(noise, info).filter(None, 10)
    truth = [290], factories.tangential(fwd["source_rr"][[290]]), factories.courses(1)
    evoked = factories.make_evoked(raw.info, fwd, *truth[:2], truth[2] / 5)
    evoked.data += raw.get_data(start=5000, stop=5030)
    short = mne.compute_raw_covariance(raw, tmin=2, tmax=4)
    with pytest.warns(RuntimeWarning, match="only about 45 are independent"):
        fit = mne_ap.alternating_projection(evoked, fwd, short, 1)
    np.testing.assert_allclose(fit.pos, fwd["source_rr"][[290]], atol=1e-6)
    long = mne.compute_raw_covariance(raw, tmin=2, tmax=18)
    factories.assert_same_fit(
        mne_ap.alternating_projection(evoked, fwd, long, 1), fit, 0.1
    )


def test_none_for_eeg_invalidates_radius_and_count(toy):
    operator = mne_ap.make_ap(toy.info, toy.fwd, None)
    fit = mne_ap.apply_ap(toy.evoked, operator, 2)
    for name, call in {
        "auto": lambda: mne_ap.apply_ap(toy.evoked, operator, "auto"),
        "radius": lambda: mne_ap.sample_posterior(fit, toy.evoked, operator),
    }.items():
        with pytest.warns(RuntimeWarning, match=f"{name}.* is not valid with cov=None"):
            call()


def test_a_diagonal_covariance_is_noticed_in_background_from_the_brain(toy):
    gain, evoked = toy.fwd["sol"]["data"], toy.evoked.copy()
    evoked.data += (
        1e-9 * gain @ np.random.default_rng(0).normal(size=(gain.shape[1], 30))
    )
    fit = mne_ap.apply_ap(evoked, toy.operator, 2, prior="auto")
    with pytest.warns(RuntimeWarning, match="radius is not valid"):
        mne_ap.sample_posterior(fit, evoked, toy.operator)
    with pytest.warns(RuntimeWarning, match="region is not valid"):
        mne_ap.refine_dipoles(fit, evoked, None, factories.sphere())


def test_a_location_that_is_nan_is_refused(toy):
    fwd = toy.fwd.copy()
    fwd["source_rr"][3] = np.nan
    with pytest.raises(ValueError, match="locations that are NaN"):
        mne_ap.make_ap(toy.info, fwd, toy.cov)
