import re

import factories
import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_ap
from mne_ap import apply_ap_conditions
from mne_ap.result.files.spreadsheet import fit_columns, write_csv
from mne_ap.solver.inference.differences import length_limits

SHIFT = np.array([0.0, 0.008, -0.006])
PLACES = np.array([[-0.043, 0.004, 0.071], [0.038, -0.012, 0.078]])


@pytest.fixture(scope="module")
def study(toy):
    """An operator that can be interpolated, and averages of sources off its grid."""
    fwd = factories.forward(toy.info, factories.volume(10.0))
    exact = factories.forward(
        toy.info, factories.discrete([*PLACES, PLACES[1] + SHIFT])
    )

    def average(gains=(1, 1), shifted=False, noise=1.0, seed=0, nave=1):
        courses = np.array(gains)[:, None] * toy.amplitudes
        truth = [0, 1 + shifted], factories.tangential(PLACES), courses
        evoked = factories.make_evoked(toy.info, exact, *truth, noise=noise, seed=seed)
        evoked.nave = nave
        return evoked

    return mne_ap.make_ap(toy.info, fwd, toy.cov), average


def by_side(fit):
    return fit.to_data_frame().sort_values("x_mm").itertuples()


@pytest.mark.parametrize("options", [{}, dict(refine=True, prior="auto")])
def test_one_source_doubles_and_the_other_moves(study, options):
    operator, average = study
    evokeds = dict(
        a=average(), b=average((2, 1), True, seed=1), c=average((1, 0), seed=2)
    )
    fits = apply_ap_conditions(evokeds, operator, 2, **options)
    table = fits.to_data_frame()
    assert table.condition.tolist() == list("aabbcc")
    assert table[:2][["shift_mm", "diff_nAm"]].isna().all(axis=None)
    assert_array_equal(fits[0].pos, fits[2].pos)
    left, right = by_side(fits[1])
    assert (left.moved, right.moved) == (False, True)
    assert 5 < right.shift_low_mm < 10 < right.shift_high_mm < 15
    found = right.shift_x_mm, right.shift_y_mm, right.shift_z_mm
    assert_allclose(found, 1000 * SHIFT, atol=2)
    assert left.diff_nAm == pytest.approx(left.peak_nAm / 2, rel=0.15)
    _, gone = by_side(fits[2])
    assert (gone.shift_low_mm, gone.shift_high_mm) == (0, np.inf)
    assert gone.moved is pandas.NA


def test_without_noise_it_is_exact(toy, study):
    operator, average = study
    evokeds = [average(noise=0, nave=50), average((3, -1), noise=0, nave=2)]
    fits = apply_ap_conditions(evokeds, operator, 2, refine=True)
    order = fits[0].pos[:, 0].argsort()
    assert_allclose(fits[0].pos[order], PLACES, atol=2e-4)
    first, second = (factories.amplitudes(fit)[order] for fit in fits)
    assert_allclose(np.abs(first), np.abs(toy.amplitudes), atol=1e-9)
    assert_allclose(second, first * [[3], [-1]], atol=1e-10)
    assert fits[1].to_data_frame().moved.tolist() == [False, False]


def test_each_record_is_that_of_its_condition(study):
    operator, average = study
    evokeds = [average(nave=40), average((2, 1), noise=2.0, seed=1, nave=10)]
    fits = apply_ap_conditions(evokeds, operator, 2, refine=True)
    for fit, evoked in zip(fits, evokeds, strict=True):
        alone = mne_ap.apply_ap(evoked, operator, 2, known=fit, refine=True)
        ours, theirs = (
            each.to_data_frame().sort_values("x_mm") for each in (fit, alone)
        )
        columns = ["peak_nAm", "peak_time_s", "gof", "adds_gof"]
        assert_allclose(ours[columns], theirs[columns], rtol=1e-3)
        assert_allclose(fit[0].gof, alone[0].gof, atol=0.01)
        assert_allclose(fit[0].khi2, alone[0].khi2, rtol=1e-3)
        assert_allclose(fit[0].conf["qlong"].min(), alone[0].conf["qlong"], rtol=0.5)


def test_the_condition_with_more_trials_decides(study):
    operator, average = study
    for naves, share in [((90, 10), 0.1), ((10, 90), 0.9)]:
        evokeds = [average((0, 1), i, noise=0, nave=n) for i, n in enumerate(naves)]
        # What one dipole leaves of two is no white noise, as the covariance claims.
        with pytest.warns(RuntimeWarning, match="not valid with cov=None") as caught:
            fits = apply_ap_conditions(evokeds, operator, 1, refine=True)
        assert "comparison of conditions" in str(caught[-1].message)
        row = fits[1].to_data_frame().iloc[0]
        assert row.shift_mm == pytest.approx(10, abs=0.1)
        assert abs(row.diff_nAm) < 0.03 * abs(row.peak_nAm)
        assert_allclose(fits[0].pos[0], PLACES[1] + share * SHIFT, atol=5e-4)


def test_limits_are_a_little_wide_in_white_noise(study):
    """They allow for the 1.5 times more variance that real noise has."""
    operator, average = study
    rows = []
    for seed in range(40):
        evokeds = [
            average((1, 0), seed=seed),
            average((1, 0), noise=2.0, seed=seed + 50),
        ]
        rows.append(apply_ap_conditions(evokeds, operator, 1)[1].to_data_frame())
    table = pandas.concat(rows)
    assert table.moved.sum() <= 2
    assert 0.6 < np.sqrt(np.mean((table.diff_nAm / table.diff_se_nAm) ** 2)) < 1.2


def test_length_limits_against_the_ellipsoids_surface():
    rng, sphere = np.random.default_rng(0), factories.fibonacci(40000)
    for vector in ([3, 1, -2], [0.1, 0, 0.05], [0, 0, 0]):
        root = rng.normal(size=(3, 3))
        lengths = np.linalg.norm(vector + sphere @ root.T, axis=1)
        outside = np.linalg.norm(np.linalg.solve(root, vector)) > 1
        found = length_limits(np.array(vector), root @ root.T)
        assert_allclose(found, [outside * lengths.min(), lengths.max()], rtol=2e-3)


def test_the_comparison_survives_saving(study, tmp_path):
    operator, average = study
    fits = apply_ap_conditions([average(), average((2, 1), True, seed=1)], operator, 2)
    fits.save(many := tmp_path / "many-ap.h5")
    fits[1].save(one := tmp_path / "one-ap.h5")
    for ours, back in [
        (fits, mne_ap.read_dipole_fits(many)),
        (fits[1], mne_ap.read_dipole_fit(one)),
    ]:
        pandas.testing.assert_frame_equal(back.to_data_frame(), ours.to_data_frame())
    assert "2 conditions share" in repr(back)
    back.plot(show=False)
    plt.close("all")


def test_an_untested_shift_is_missing_everywhere(study, tmp_path):
    operator, average = study
    evokeds = [average(), average(shifted=True, seed=1), average((1, 0), seed=2)]
    fits = apply_ap_conditions(evokeds, operator, 2)
    assert fits[0].pos[0, 0] < 0 < fits[0].pos[1, 0]
    fits.save(many := tmp_path / "many-ap.h5")
    for each in (fits, mne_ap.read_dipole_fits(many)):
        table = each.to_data_frame()
        assert table.moved.isna().tolist() == [True, True, False, False, False, True]
        assert table[table.moved].index.tolist() == [3]
        assert table.query("moved").index.tolist() == [3]
        assert table[~table.moved].index.tolist() == [2, 4]
        assert [id(fit) for fit in each[table.moved]] == [id(each[1])]
    _, header, *rows = (line.split() for line in repr(fits[2]).splitlines()[:4])
    assert [row[header.index("moved")] for row in rows] == ["False", "n/a"]
    assert "Dipole(s) [1] are too weak" in repr(fits[2])
    assert "too weak" not in repr(fits[0]) + repr(fits[1])
    write_csv(fit_columns([fits[2].record]), csv := tmp_path / "x.csv")
    assert pandas.read_csv(csv).moved.isna().tolist() == [False, True]
    plain = mne_ap.apply_ap(evokeds[0], operator, 1, search="single", verbose="error")
    table = mne_ap.DipoleFits([plain, fits[1]]).to_data_frame()
    assert table[table.moved].index.tolist() == [2]


def test_other_options(toy, study, cortex):
    operator, average = study
    evokeds = [average(), average((2, 1), True, seed=1)]
    fits = apply_ap_conditions(evokeds, operator, "auto", search="single", refine=True)
    assert len(fits[1]) == 2
    held = fits[0][fits[0].pos[:, 0].argmin()]
    left, right = by_side(apply_ap_conditions(evokeds, operator, 2, known=held)[1])
    assert np.isnan(left.shift_mm)
    assert left.moved is pandas.NA
    assert right.moved
    table = apply_ap_conditions(evokeds, operator, 2, known=fits[0]).to_data_frame()
    assert table.shift_high_mm.isna().all()
    left, right = by_side(apply_ap_conditions(evokeds, operator, 2, symmetric=True)[1])
    assert left.x_mm == pytest.approx(-right.x_mm, abs=1)
    assert (left.moved, right.moved) == (False, True)
    noise = [average((0, 0), seed=seed) for seed in (3, 4)]
    for refine in (False, True):
        fits = apply_ap_conditions(noise, operator, "auto", refine=refine)
        assert len(fits.to_data_frame()) == 0

    fwd = factories.forward(toy.info, cortex)
    truth = [3], fwd["src"][0]["nn"][[3]], factories.courses(1)
    evoked = factories.make_evoked(toy.info, fwd, *truth)
    evokeds = [evoked, mne.combine_evoked([evoked], [3])]
    operator = mne_ap.make_ap(toy.info, fwd, toy.cov)
    with pytest.warns(RuntimeWarning, match="too far to tell"):
        fit = apply_ap_conditions(evokeds, operator, 1, extent=[0, 5])[1]
    table = fit.to_data_frame()
    assert_allclose(table.diff_nAm, table.peak_nAm * 2 / 3)
    assert "moved" not in table
    assert "Shifts need a forward" in repr(fit)


def test_bad_conditions(toy):
    evoked, weightless = toy.evoked, toy.evoked.copy()
    weightless.nave = 0
    for evokeds, error, message in [
        (evoked, TypeError, "list or a dict"),
        ([evoked], ValueError, "two or more"),
        ([evoked, toy.cov], TypeError, "Each item"),
        (
            dict(a=evoked, b=evoked.copy().shift_time(0.004)),
            ValueError,
            "'b' has other",
        ),
        ([evoked, evoked.copy().crop(0, 0.05)], ValueError, "other times"),
        ([evoked, weightless], ValueError, "nave=0"),
        ([evoked, evoked.copy().pick("eeg")], ValueError, "lack channels"),
    ]:
        with pytest.raises(error, match=message):
            apply_ap_conditions(evokeds, toy.operator, 2)


@pytest.mark.parametrize("fault", ["bad", "absent", "projector"])
def test_the_advice_for_unlike_conditions_works(toy, fault):
    evokeds = [toy.evoked.copy(), mne.combine_evoked([toy.evoked], [2])]
    if fault == "projector":
        noise = mne.EvokedArray(np.random.default_rng(0).normal(size=(96, 1)), toy.info)
        evokeds[1].add_proj(mne.compute_proj_evoked(noise, 0, 1, 0))
    else:
        evokeds[0].info["bads"], evokeds[1].info["bads"] = ["EEG003"], ["MEG010"]
    if fault == "absent":
        evokeds[1].drop_channels("MEG020")
    messages = set()
    for evoked in evokeds:
        with pytest.raises(ValueError, match="from the info of one") as error:
            apply_ap_conditions(
                evokeds, mne_ap.make_ap(evoked.info, *toy.inputs[1:]), 2
            )
        messages.add(str(error.value))
    (message,) = messages
    code = re.search(r"(?:call|with) (\S*(?: = )?\S*\(.*\))\. Then", message)[1]
    names = dict(mne=mne, evokeds=evokeds, evoked=evokeds[0], other=evokeds[1])
    exec(code, names)
    for evoked in (evokeds := names["evokeds"]):
        operator = mne_ap.make_ap(evoked.info, toy.fwd, toy.cov)
        soft, loud = apply_ap_conditions(evokeds, operator, 2)
        assert_allclose(loud.pos, toy.positions, atol=1e-7)
        assert_allclose(factories.amplitudes(loud), 2 * factories.amplitudes(soft))


def test_a_real_response_has_about_the_error_of_its_trials(real):
    """What two dipoles leave of it must not pass for noise that placed them."""
    response = mne.read_evokeds(real.folder() / "responses/auditory/s01-ave.fif", 0)
    raw = real.RealEEG("bci2000_64_open").raw.copy()
    names = [name for name in response.ch_names if name in raw.ch_names]
    events = mne.make_fixed_length_events(raw, start=1, stop=58, duration=0.77)
    noise = mne.Epochs(raw.pick(names), events, tmin=-0.2, tmax=0.5, preload=True)
    signal = [
        np.interp(noise.times, response.times, x) for x in response.get_data(names)
    ]
    trials = {
        str(gain): mne.EpochsArray(
            noise.get_data()[half::2] + gain * np.array(signal), noise.info, tmin=-0.2
        ).set_eeg_reference()
        for half, gain in enumerate((12, 18))
    }
    fits = mne_ap.localize(trials, 0.08, 0.12, n_sources=2, verbose="error")
    sources = (
        fits[0].get_sources(x).get_data(tmin=0.08, tmax=0.12) for x in trials.values()
    )
    expected = 1e9 * np.sqrt(sum(x.var(axis=0, ddof=1) / len(x) for x in sources)).mean(
        1
    )
    ratios = fits[1].to_data_frame().diff_se_nAm / expected
    assert ratios.between(0.8, 2).all()


def test_a_limit_beyond_the_head_is_no_test(real):
    both = mne.read_evokeds(real.folder() / "responses/auditory/s04-ave.fif")
    fits = mne_ap.localize({x.comment: x for x in both}, 0.08, 0.12, verbose="error")
    table = fits[1].to_data_frame()
    assert table.moved.isna().any()
    assert (table.shift_high_mm > 200).tolist() == table.moved.isna().tolist()
