"""A fit's warnings, against those that Python saw being raised."""

import html
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import factories
import mne
import numpy as np
import pytest

import mne_ap
from mne_ap.cli import main
from mne_ap.support.messages import collecting, warn

DEAD = "<b>dead"
CANCEL, UNPLACED = "nearly cancel", "do not place them"


def watched(function, *args, **options):
    """Give a function's result, and the distinct warnings that it raised."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args, **options)
    return result, list(dict.fromkeys(str(each.message) for each in caught))


def count(fit, words):
    return sum(words in text for text in fit.warnings)


@pytest.fixture(scope="module")
def faulty(toy):
    """Data with a dead channel, and a covariance that lacks another."""
    evoked = toy.evoked.copy().rename_channels({"MEG003": DEAD})
    evoked.data[3] = 0
    fwd = factories.forward(evoked.info, factories.volume())
    cov = mne.make_ad_hoc_cov(evoked.copy().drop_channels("MEG007").info)
    return evoked, fwd, cov


@pytest.fixture(scope="module")
def warned(faulty):
    fit, raised = watched(mne_ap.alternating_projection, *faulty, 2)
    assert len(raised) == 2
    return fit, raised


def test_a_sound_fit_has_none(toy):
    assert toy.fit.warnings == toy.operator.warnings == []
    assert "Warning" not in repr(toy.fit)


@pytest.mark.parametrize(
    "name", ["alternating_projection", "rap_music", "trap_music", "rap_beamformer"]
)
def test_neither_level_nor_filter_loses_them(faulty, name):
    function = getattr(mne_ap, name)
    fit, raised = watched(function, *faulty, 2)
    assert fit.warnings == raised != []
    assert function(*faulty, 2, verbose="error").warnings == raised
    with warnings.catch_warnings(action="ignore"):
        assert function(*faulty, 2, return_residual=True)[0].warnings == raised


def test_they_still_point_to_the_users_line(faulty):
    with pytest.warns(RuntimeWarning) as caught:
        mne_ap.alternating_projection(*faulty, 2)
    assert {each.filename for each in caught} == {__file__}


def test_they_are_shown_as_text(warned):
    fit, raised = warned
    fit.add_to_report(report := mne.Report())
    assert repr(fit).splitlines()[-2:] == [f"Warning: {text}" for text in raised]
    for page in (fit._repr_html_(), " ".join(report.html)):
        assert DEAD not in page
        assert all(html.escape(text) in page for text in raised)


def test_they_are_saved_and_pickled(toy, warned, tmp_path):
    fit, raised = warned
    fit.save(one := tmp_path / "one-ap.h5")
    mne_ap.DipoleFits([toy.fit, fit]).save(many := tmp_path / "many-ap.h5")
    fits = mne_ap.read_dipole_fits(many)
    assert fits[0].warnings == []
    assert repr(fits) == "<DipoleFits | 2 fits, 4 dipoles, warnings in 1 fit(s)>"
    for back in (mne_ap.read_dipole_fit(one), fits[1], pickle.loads(pickle.dumps(fit))):
        assert back.warnings == raised
        assert back.record.cautions == fit.record.cautions


def test_every_fit_has_those_of_its_operator(faulty):
    evoked, fwd, cov = faulty
    operator, raised = watched(mne_ap.make_ap, evoked.info, fwd, cov)
    operator = pickle.loads(pickle.dumps(operator))
    assert operator.warnings == raised != []
    names, data = evoked.ch_names, evoked.data
    csd = mne.time_frequency.csd_array_fourier(data[None], 250, fmin=5, ch_names=names)
    ica = mne.preprocessing.ICA(2, method="infomax", max_iter=5, random_state=0)
    ica.fit(mne.io.RawArray(data, evoked.info), verbose="error")
    for function, inst, *rest in [
        (mne_ap.apply_ap, evoked),
        (mne_ap.apply_ap_cov, mne.Covariance(data @ data.T, names, [], [], 30)),
        (mne_ap.apply_ap_csd, csd),
        (mne_ap.apply_ap_epochs, mne.EpochsArray([data] * 2, evoked.info)),
        (mne_ap.apply_ap_windows, evoked, 0.06, 0.06),
        (mne_ap.apply_ap_conditions, [evoked, evoked]),
        (mne_ap.apply_ap_ica, ica),
    ]:
        fits, later = watched(function, inst, operator, 1, *rest)
        for fit in fits if isinstance(fits, mne_ap.DipoleFits) else [fits]:
            assert fit.warnings == raised + later
            assert count(fit, DEAD)


@pytest.fixture(scope="module")
def opposed(toy):
    """The field of two neighbouring dipoles that point against each other."""
    nearest = np.linalg.norm(toy.fwd["source_rr"] - toy.positions[0], axis=1)
    pair = [toy.locations[0], int(np.argsort(nearest.round(6), kind="stable")[1])]
    courses = 20 * toy.amplitudes[0] * [[1], [-1]]
    truth = pair, toy.orientations[[0, 0]], courses
    return factories.make_evoked(toy.info, toy.fwd, *truth, noise=0.1)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_each_epoch_has_its_own(toy, opposed, n_jobs):
    joblib = pytest.importorskip("joblib")
    epochs = mne.EpochsArray([toy.evoked.data, opposed.data], toy.info)
    with joblib.parallel_config("threading"):
        fits, raised = watched(
            mne_ap.apply_ap_epochs, epochs, toy.operator, 2, n_jobs=n_jobs
        )
    assert raised[0].startswith("1 of 2 fits need attention (1)")
    assert fits[0].warnings == []
    assert fits[1].warnings == watched(mne_ap.apply_ap, opposed, toy.operator, 2)[1]


def test_a_refinement_replaces_what_it_judges_anew(toy, faulty, warned, opposed):
    (evoked, _, cov), (fit, raised), sphere = faulty, warned, factories.sphere()
    again = mne_ap.refine_dipoles(fit, evoked, cov, sphere, verbose="error")
    assert again.warnings == raised
    mended = evoked.copy()
    mended.data[3] = toy.evoked.data[3]
    again = mne_ap.refine_dipoles(fit, mended, cov, sphere, verbose="error")
    assert (count(again, "lacks MEG007"), count(again, DEAD)) == (1, 0)
    assert fit.warnings == raised

    fit = mne_ap.apply_ap(opposed, toy.operator, 2, verbose="error")
    assert count(fit, CANCEL)
    other, raised = watched(mne_ap.refine_dipoles, fit, toy.evoked, toy.cov, sphere)
    assert other.warnings == raised
    assert not count(other, CANCEL)


def test_a_second_refinement_does_not_hide_a_wrong_conductor(toy):
    inputs = toy.evoked, toy.cov, mne.make_sphere_model((0, 0.01, 0.04), 0.1)
    fit = mne_ap.refine_dipoles(toy.fit, *inputs, verbose="error")
    fit = mne_ap.refine_dipoles(fit, *inputs, verbose="error")
    assert count(fit, "off those of the forward") == 1


def test_a_posterior_replaces_the_last_ones(toy, opposed):
    other = toy.cov.copy()
    other["data"] = other.data * np.linspace(1, 50, len(other.data))
    wrong = mne_ap.make_ap(toy.info, toy.fwd, other)
    options = dict(n_samples=8)
    fit, raised = watched(
        mne_ap.sample_posterior, toy.fit, toy.evoked, wrong, **options
    )
    assert fit.warnings == raised
    assert count(fit, "another covariance")
    assert not mne_ap.sample_posterior(
        fit, toy.evoked, toy.operator, **options
    ).warnings
    refined = mne_ap.refine_dipoles(fit, toy.evoked, toy.cov, factories.sphere())
    assert not refined.warnings

    fit = mne_ap.apply_ap(opposed, toy.operator, 2, verbose="error")
    for position in ("peak", "mean"):
        options |= dict(position=position, verbose="error")
        sampled = mne_ap.sample_posterior(fit, opposed, toy.operator, **options)
        assert count(sampled, CANCEL) == 1


def test_a_fit_has_those_of_the_noise_estimate(toy):
    late = toy.evoked.copy().crop(0)
    cov, raised = watched(mne_ap.estimate_noise, late, toy.fwd)
    assert "samples to measure" in raised[0]
    assert mne_ap.alternating_projection(late, toy.fwd, cov, 2).warnings == raised
    fit, raised = watched(mne_ap.localize, late, 0, 0.09, 2, fwd=toy.fwd, refine=False)
    assert fit.warnings == raised
    assert count(fit, "samples to measure")


def test_an_unplaced_dipole_is_named_as_long_as_it_has_that_radius(toy):
    noise = factories.make_evoked(
        toy.info, toy.fwd, [0], np.eye(3)[:1], np.zeros((1, 30)), noise=1.0
    )
    options = dict(fwd=toy.fwd, cov=toy.cov, refine=False, prior=1e-9)
    fit, raised = watched(mne_ap.localize, noise, None, None, 1, **options)
    assert fit.warnings == raised
    assert count(fit, UNPLACED) == 1
    again = mne_ap.sample_posterior(fit, noise, toy.operator, verbose="error")
    assert count(again, UNPLACED) == 1
    inputs = noise, toy.cov, factories.sphere()
    assert not count(mne_ap.refine_dipoles(fit, *inputs, verbose="error"), UNPLACED)


def test_an_error_leaves_nothing_for_the_next_fit(toy, faulty):
    with pytest.raises(ValueError, match="n_sources"):
        mne_ap.alternating_projection(*faulty, 0, verbose="error")
    assert mne_ap.apply_ap(toy.evoked, toy.operator, 2).warnings == []


def test_threads_keep_theirs_apart():
    both = Barrier(2)

    def collect(text):
        with collecting() as heard:
            both.wait()
            warn(text)
            both.wait()
        return [each.text for each in heard]

    with mne.use_log_level("error"), ThreadPoolExecutor(2) as pool:
        assert list(pool.map(collect, "ab")) == [["a"], ["b"]]


@pytest.mark.parametrize("action", ["always", "ignore"])
def test_the_command_says_each_once(toy, tmp_path, monkeypatch, capsys, action):
    monkeypatch.chdir(tmp_path)
    data = np.c_[np.zeros((96, 20)), toy.evoked.data]
    data[:64] += 1e-12 * np.linspace(-1, 1, 64)[:, None]
    mne.EvokedArray(data, toy.info, -0.08).save("x-ave.fif")
    toy.fwd.save("x-fwd.fif")
    line = "fit x-ave.fif --fwd x-fwd.fif --n-sources 1 --tmin 0 --out x-ap.h5"
    with warnings.catch_warnings(action=action):
        assert main(line.split()) == 0
    out, err = capsys.readouterr()
    # Only the command sees the baseline: it is cropped away before the fit.
    (text,) = mne_ap.read_dipole_fit("x-ap.h5").warnings
    assert "offsets in their baseline" in text
    assert (out.count(f"Warning: {text}"), err.count(text)) == (0, 1)
    assert "has 1 warning(s)" in out
