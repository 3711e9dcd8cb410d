"""``localize_group``, on people whose sources scatter round known places."""

import gzip
import pickle
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import factories
import matplotlib.pyplot as plt
import mne
import numpy as np
import people
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mne_ap
from mne_ap.heads.template import BEST
from mne_ap.solver.inference.group import Lattice

WINDOW = 0.08, 0.12
EARS, FRONT = np.array([[-46, -22, 10], [46, -22, 10]]), np.array([[20, 55, 10]])


@pytest.fixture(scope="module")
def scene():
    """Six people with a pair that grows by half; a seventh has a source elsewhere."""
    head = mne_ap.make_template_head(info := factories.cap("biosemi32"), **BEST)
    grid = mne.head_to_mni(
        head.fwd["source_rr"], head.subject, head.trans, head.subjects_dir
    )
    rng, recordings, places = np.random.default_rng(0), {}, []
    course = np.r_[np.zeros(45), 4e-8 * np.hanning(11), np.zeros(19)]
    for i in range(7):
        wished = (EARS if i < 6 else FRONT) + 3 * rng.normal(size=3)
        locations = [np.linalg.norm(grid - x, axis=1).argmin() for x in wished]
        along = np.tile([0, 0.6, 0.8], (len(wished), 1))
        clean = factories.make_evoked(
            info, head.fwd, locations, along, [course] * len(wished)
        )
        noise = 0.04 * factories.background(info, head.fwd, 2, 75, seed=i)[0]
        recordings[f"s{i}"] = {
            name: mne.EvokedArray(size * clean.data + own, info, -0.1, nave=30)
            for name, size, own in zip(("soft", "<loud>"), (1, 1.5), noise, strict=True)
        }
        places.append(grid[locations])
    recordings["s1"]["soft"].info["bads"] = ["C3"]
    recordings["s2"] = dict(reversed(recordings["s2"].items()))
    recordings["s3"] = {k: x.resample(200) for k, x in recordings["s3"].items()}
    group = mne_ap.localize_group(recordings, *WINDOW)
    return SimpleNamespace(
        group=group, fwd=head.fwd, recordings=recordings, places=np.array(places[:6])
    )


def test_finds_the_pair_and_who_lacks_it(scene):
    group = scene.group
    errors = np.linalg.norm(group.model.mni - scene.places.mean(axis=0), axis=1)
    assert (errors < np.minimum(10, 1000 * group.radius)).all()
    assert (group.radius < 0.03).all()
    assert (group.hypotheses[0].n_single, group.hypotheses[0].n_pairs) == (0, 1)
    assert list(group.outliers) == ["s6"]
    assert "These do not fit: s6" in repr(group)
    assert len(group.fits) == 14
    assert scene.recordings["s1"]["<loud>"].info["bads"] == []


def test_the_table_and_waveforms_have_the_true_sizes(scene):
    table = scene.group.to_data_frame().query("person != 's6'")
    assert len(table) == 6 * 2 * 2
    assert_allclose(table.peak_time_s, 0.1, atol=0.006)
    peaks = table.pivot(
        index=["person", "source"], columns="condition", values="peak_nAm"
    )
    # A pair that is not quite mirrored trades amplitude between its sides.
    assert_allclose(peaks.soft, 40, rtol=0.4)
    assert_allclose(peaks.soft.groupby("person").mean(), 40, rtol=0.2)
    assert_allclose(peaks["<loud>"] / peaks.soft, 1.5, rtol=0.15)
    own = table.query("condition == 'soft'").filter(like="mni_").to_numpy()
    assert np.linalg.norm(own.reshape(6, 2, 3) - scene.places, axis=2).max() < 15
    loud = scene.group.get_sources()["s2"]["<loud>"]
    assert loud.ch_names == scene.group.model.names
    assert_allclose(loud.times, scene.recordings["s2"]["soft"].times)
    assert_allclose(1e9 * loud.data.max(axis=1), peaks["<loud>"]["s2"], rtol=1e-4)


def amplitudes_of(group):
    """Give ``mean_nAm`` with a row a person, and a column for each condition and source."""
    table = group.to_data_frame()
    return table.pivot(
        index="person", columns=["condition", "source"], values="mean_nAm"
    )


def test_the_axis_is_the_true_direction_on_both_sides(scene):
    assert_allclose(scene.group.axes[0], scene.group.axes[1] * [-1, 1, 1])
    assert (scene.group.axes @ [0, 0.6, 0.8] > 0.95).all()
    assert (scene.group.to_data_frame().query("agrees").axis_angle_deg < 25).all()


def test_reversed_people_and_conditions_keep_their_sign(scene):
    """One person is reversed, and another's stronger condition; the truth is positive."""
    given = {name: dict(scene.recordings[name]) for name in ("s0", "s1", "s4", "s5")}
    for name, condition in ("s0", "soft"), ("s0", "<loud>"), ("s4", "<loud>"):
        given[name][condition] = mne.combine_evoked([given[name][condition]], [-1])
    group = mne_ap.localize_group(given, *WINDOW, 2, symmetric=True)
    signs = np.array([[-1, -1, -1, -1], [1, 1, 1, 1], [1, 1, -1, -1], [1, 1, 1, 1]])
    unreversed = amplitudes_of(scene.group).loc[list(given)]
    assert (unreversed > 10).all(axis=None)
    assert_allclose(amplitudes_of(group), signs * unreversed, rtol=0.15)
    whole = group.get_sources()["s0"]["soft"].get_data(tmin=0.08, tmax=0.124)
    assert_allclose(1e9 * whole.mean(axis=1), amplitudes_of(group).loc["s0", "soft"])


def test_people_without_a_response_have_a_mean_of_zero(scene):
    given = {name: scene.recordings[name]["soft"] for name in ("s0", "s1", "s4", "s5")}
    info = given["s0"].info
    noise = 0.04 * factories.background(info, scene.fwd, 12, 75, seed=10)[0]
    # Slow noise, which a flip of the waveforms could make look like the response.
    noise += noise[..., :1] * np.r_[np.zeros(40), np.hanning(21), np.zeros(14)]
    for i, data in enumerate(noise):
        given[f"n{i}"] = mne.EvokedArray(data, info, -0.1, nave=30)
    group = mne_ap.localize_group(given, *WINDOW, 2, symmetric=True, verbose="error")
    table = group.to_data_frame()
    assert (table[table.person.str.startswith("s")].mean_nAm > 10).all()
    for _, rows in table[table.person.str.startswith("n")].groupby("source"):
        low, high = stats.ttest_1samp(rows.mean_nAm, 0).confidence_interval()
        assert low < 0 < high


def test_the_figure_shows_people_where_their_own_data_are(scene):
    table = scene.group.to_data_frame().query("condition == 'soft' and source == 1")
    own = table[["own_x_mm", "own_y_mm", "own_z_mm"]].to_numpy()
    assert np.linalg.norm(own[:6] - scene.places[:, 1], axis=1).max() < 15
    assert np.linalg.norm(own[6] - FRONT) < 25 < table.own_shift_mm.iloc[6]
    fig = scene.group.plot(show=False)
    sagittal = next(ax for ax in fig.axes if "Source 1" in ax.get_title("left"))
    agreeing, outliers = (line.get_xydata() for line in sagittal.lines[:2])
    assert_allclose(np.vstack([agreeing, outliers]), own[:, 1:])
    assert "s6" in [text.get_text() for text in sagittal.texts]
    plt.close(fig)


def test_weak_odds_are_in_the_paragraph(scene):
    best, second, *_ = scene.group.hypotheses
    for log_odds, odds, is_weak in (-np.log(3), "3.0", True), (-20, "over 1000", False):
        kinds = [best, replace(second, log_odds=log_odds)]
        group = mne_ap.GroupFit(
            replace(scene.group.record, hypotheses=kinds), scene.group.fits
        )
        assert f"odds of {odds} to 1" in group.methods_paragraph()
        assert ("do not decide clearly" in group.methods_paragraph()) == is_weak


def test_figure_report_and_paragraph(scene):
    fig = scene.group.plot(show=False)
    first = next(ax for ax in fig.axes if ax.get_ylabel() == "nAm")
    soft, loud = (line.get_ydata().max() for line in first.lines[1:3])
    assert loud / soft == pytest.approx(1.5, rel=0.1)
    plt.close(fig)
    text = scene.group.methods_paragraph()
    for words in (
        "7 participants",
        "31 to 32 electrodes",
        "1 mirrored pair",
        "Fischl, B.",
    ):
        assert words in text
    scene.group.add_to_report(report := mne.Report())
    assert "&lt;loud&gt;" in (page := "".join(report.html))
    assert "<loud>" not in page


def test_it_is_saved_whole_and_checked(scene, tmp_path):
    scene.group.save(fname := tmp_path / "group-ap.h5")
    for read in mne_ap.read_group_fit(fname), pickle.loads(pickle.dumps(scene.group)):
        assert repr(read) == repr(scene.group)
        assert read.to_data_frame().equals(scene.group.to_data_frame())
        assert read.methods_paragraph() == scene.group.methods_paragraph()
        found, kept = (x.get_sources()["s3"]["soft"] for x in (read, scene.group))
        assert np.array_equal(found.data, kept.data)
    with pytest.raises(ValueError, match="Use read_group_fit"):
        mne_ap.read_dipole_fits(fname)
    content = bytearray(fname.read_bytes())
    content[-100] ^= 1
    fname.write_bytes(content)
    with pytest.raises(OSError, match="damaged"):
        mne_ap.read_group_fit(fname)


@pytest.mark.parametrize("version", [4, 5])
def test_every_version_opens(tmp_path, version):
    packed = (
        Path(__file__).parent / f"result/version{version}-group-ap.h5.gz"
    ).read_bytes()
    (fname := tmp_path / "x-ap.h5").write_bytes(gzip.decompress(packed))
    group = mne_ap.read_group_fit(fname)
    assert (group.people, group.conditions) == (["a", "b"], ["x", "y"])
    assert np.linalg.norm(group.model.mni - [-40, -25, 50]) < 15
    assert ("Fit this group again" in repr(group)) == (version == 4)
    assert ("waveforms alike" in group.methods_paragraph()) == (version == 4)
    group.fits[0].add_to_report(report := mne.Report())
    assert "1, those of the group" in "".join(report.html)
    x, y = (np.abs(each.data).max() for each in group.get_sources()["b"].values())
    assert y / x == pytest.approx(2, rel=0.1)


def test_workers_and_the_order_of_people_change_nothing(scene, eager_workers):
    few = {name: scene.recordings[name]["soft"] for name in ("s0", "s1", "s4")}
    first = mne_ap.localize_group(few, *WINDOW, 2, symmetric=True)
    few = dict(reversed(few.items()))
    other = mne_ap.localize_group(few, *WINDOW, 2, symmetric=True, n_jobs=2)
    assert_allclose(other.model.mni, first.model.mni, atol=0.1)
    assert_allclose(*(x.get_sources()["s1"].data for x in (first, other)), atol=1e-10)


def test_noise_favours_neither_condition(scene):
    """With unequal trials, mirroring the noise of a difference must mirror its estimate."""
    noisy = {name: scene.recordings[name]["soft"] for name in ("s0", "s4", "s5")}
    cov, rng, found = (
        mne.make_ad_hoc_cov(noisy["s0"].info),
        np.random.default_rng(0),
        [],
    )
    changes = 2e-6 * rng.normal(size=(3, 32, 75)).cumsum(axis=2) / 5
    for sign in 1, -1:
        given = {
            name: {
                str(nave): mne.EvokedArray(
                    x.data + sign * size * change, x.info, -0.1, nave=nave
                )
                for nave, size in ((50, 0.2), (10, -1))
            }
            for (name, x), change in zip(noisy.items(), changes, strict=True)
        }
        with warnings.catch_warnings(action="ignore"):
            group = mne_ap.localize_group(given, *WINDOW, 2, symmetric=True, cov=cov)
        found.append(
            np.diff(group.to_data_frame().mean_nAm.to_numpy().reshape(3, 2, 2), axis=1)
        )
    assert np.abs(found[0]).max() > 3
    assert_allclose(found[0], -found[1], atol=0.1)


def test_a_small_label_needs_no_agreement(scene):
    given = {name: scene.recordings[name]["soft"] for name in ("s0", "s4", "s5")}
    label = ["transversetemporal-lh", "transversetemporal-rh"]
    group = mne_ap.localize_group(given, *WINDOW, label=label)
    assert len(group.model) == 2
    assert ", ".join(label) in group.methods_paragraph()


def test_refusals_name_the_person(scene):
    good, broken = (scene.recordings[name]["soft"].copy() for name in ("s0", "s4"))
    broken.data[3, 50] = np.nan
    for given, options, message in (
        (dict(a=good, b=broken), {}, "Person 'b': .*F7|Person 'b': .*F3"),
        (dict(a=good, b={"x": good}), {}, "Person 'b' has the conditions"),
        (dict(a=good), {}, "two or more"),
        (dict(a=good, b=good), dict(cov={"a": None}), "cov lacks 'b'"),
        (dict(a=good, b=good), dict(n_sources=3, symmetric=True), "odd"),
    ):
        with pytest.raises(ValueError, match=message):
            mne_ap.localize_group(given, *WINDOW, **options)


def test_noise_gives_no_model(scene):
    quiet = {name: each["soft"] for name, each in scene.recordings.items()}
    with pytest.raises(ValueError, match="No source stands out"):
        mne_ap.localize_group(quiet, 0.15, 0.19)


def test_the_lattice_averages_as_a_gaussian_does():
    points = np.random.default_rng(0).uniform(-0.04, 0.04, (6000, 3))
    values, lattice = np.sin(40 * points[:, 0]), Lattice([points])
    some = np.arange(0, len(lattice.positions), 40)
    squares = np.square(lattice.positions[some, None] - points).sum(axis=2)
    weights = np.exp(-squares / (2 * 0.012**2))
    expected = weights @ values / weights.sum(axis=1)
    assert_allclose(lattice.mean_near(points, values)[some], expected, atol=0.03)


def test_a_real_group_lands_near_heschls_gyri(real):
    heard = [x for x in people.responses(0) if x.component == "auditory N1"][:8]
    group = mne_ap.localize_group({x.file: x.read() for x in heard}, *heard[0].window)
    assert len(group.model) == 2
    assert people.distance(group.model.mni, heard[0].targets) < 20


def test_real_faces_give_a_larger_n170_than_cars(real):
    files = sorted((real.folder() / "responses/erpcore").glob("*.fif"))
    given = {
        x.stem: {k: mne.read_evokeds(x, k) for k in ("faces", "cars")} for x in files
    }
    group = mne_ap.localize_group(given, 0.11, 0.15, 2, symmetric=True)
    assert group.model.mni[0, 0] < 0 < group.model.mni[1, 0]
    right = amplitudes_of(group).xs(1, axis=1, level="source")
    test = stats.ttest_rel(right.faces, right.cars, alternative="less")
    assert test.pvalue < 0.01
