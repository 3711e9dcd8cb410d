"""Source models: their places, their waveforms, their file, and their use as ``known``."""

import gzip
import json
import pickle
from pathlib import Path
from types import SimpleNamespace

import factories
import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_ap
from mne_ap import SourceModel, read_source_model
from mne_ap.heads.template import BEST

EARLY, LATE = (0.04, 0.08), (0.12, 0.16)
WISHED = np.array([[-40, -24, 56], [45, -22, 8]])  # MNI, mm


def mni_of(fit):
    return fit.to_data_frame().filter(like="mni_").to_numpy()


@pytest.fixture(scope="module")
def scene():
    """The hand area is active early and late, and the right auditory cortex late."""
    info = factories.cap("biosemi32")
    head = mne_ap.make_template_head(info, **BEST)
    grid = mne.head_to_mni(
        head.fwd["source_rr"], head.subject, head.trans, head.subjects_dir
    )
    locations = [np.linalg.norm(grid - place, axis=1).argmin() for place in WISHED]
    courses = np.zeros((2, 75))
    courses[0, 35:46] = courses[1, 55:66] = 4e-8 * np.hanning(11)
    courses[0, 53:64] = 2e-8 * np.hanning(11)
    orientations = np.array([[0, 1.0, 0], [0, 0, 1]])
    clean = factories.make_evoked(info, head.fwd, locations, orientations, courses)
    clean.shift_time(-0.1, relative=False)
    noise = 0.3 * factories.background(info, head.fwd, 30, 75)[0]
    epochs = mne.EpochsArray(clean.data + noise, info, tmin=-0.1, baseline=(None, 0))
    places = dict(zip(("hand", "ear"), grid[locations], strict=True))
    turned = dict(
        zip(places, orientations @ head.trans["trans"][:3, :3].T, strict=True)
    )
    return SimpleNamespace(
        head=head,
        clean=clean,
        epochs=epochs,
        courses=courses,
        regional=SourceModel(places),
        model=SourceModel(places, turned),
        early=mne_ap.localize(epochs, *EARLY),
    )


def test_waveforms_are_the_true_ones(scene):
    found = scene.model.get_sources(scene.clean)
    assert found.ch_names == ["hand", "ear"]
    assert_allclose(found.data, scene.courses, atol=2e-10)
    found = scene.regional.get_sources(scene.clean)
    assert found.ch_names[:4] == ["hand x", "hand y", "hand z", "ear x"]
    moments = scene.model.orientations[:, :, None] * scene.courses[:, None]
    assert_allclose(found.data, np.concatenate(moments), atol=2e-10)


def test_bad_channels_and_the_reference_do_not_matter(scene):
    other = scene.clean.copy().set_eeg_reference(["Cz"])
    other.info["bads"] = ["C3", "O1"]
    other.data[other.ch_names.index("C3")] = 1.0
    assert_allclose(scene.model.get_sources(other).data, scene.courses, atol=2e-10)


def test_a_model_applies_to_a_helmet(scene):
    head = mne_ap.make_template_head()
    grid = mne.head_to_mni(
        head.fwd["source_rr"], head.subject, head.trans, head.subjects_dir
    )
    locations = [np.linalg.norm(grid - place, axis=1).argmin() for place in WISHED]
    along = np.array([[0, 1.0, 0], [0, 0, 1]])
    evoked = factories.make_evoked(head.info, head.fwd, locations, along, scene.courses)
    turned = dict(zip("ab", along @ head.trans["trans"][:3, :3].T, strict=True))
    model = SourceModel(dict(zip("ab", grid[locations], strict=True)), turned)
    assert_allclose(model.get_sources(evoked, head.fwd).data, scene.courses, atol=4e-10)


def test_averages_epochs_and_raw_data_agree(scene):
    trials = scene.regional.get_sources(scene.epochs, scene.head.fwd)
    raw = mne.io.RawArray(np.hstack(scene.epochs.get_data()), scene.epochs.info)
    both = scene.regional.get_sources(dict(raw=raw, mean=scene.epochs.average()))
    assert_allclose(trials.average().data, both["mean"].data, atol=1e-14)
    assert_allclose(np.hstack(trials.get_data()), both["raw"].get_data(), atol=1e-14)


@pytest.mark.parametrize("whose", ["model", "early"])
def test_mne_takes_the_waveforms(scene, whose):
    trials = getattr(scene, whose).get_sources(scene.epochs)
    data, mean = trials.get_data(), trials.average()
    assert_allclose(mean.data, data.mean(axis=0), atol=1e-18)
    options = dict(l_freq=None, h_freq=20.0, method="iir")
    filtered = mne.filter.filter_data(data, 250.0, **options)
    assert_allclose(trials.copy().filter(**options).get_data(), filtered, atol=1e-12)
    wavelets = dict(freqs=[20.0, 30.0], n_cycles=2)
    power = mne.time_frequency.tfr_array_morlet(data, 250.0, **wavelets, output="power")
    found = trials.compute_tfr("morlet", **wavelets)
    assert_allclose(found.average().get_data(), power.mean(axis=0), rtol=1e-6)
    assert mean.compute_tfr("morlet", **wavelets).data.shape == power.shape[1:]
    early = data[..., trials.times <= -0.05].mean(axis=2, keepdims=True)
    assert_allclose(
        trials.copy().apply_baseline((None, -0.05)).get_data(), data - early, atol=1e-15
    )
    assert_allclose(
        trials.copy().subtract_evoked().get_data(), data - mean.data, atol=1e-15
    )
    ax = mean.plot(units=dict(seeg="nAm"), scalings=dict(seeg=1e9), show=False).axes[0]
    assert ax.get_ylabel() == "nAm"
    assert ax.lines[0].get_ydata().max() == pytest.approx(40, rel=0.15)
    plt.close("all")
    assert_allclose(pickle.loads(pickle.dumps(trials)).average().data, mean.data)


@pytest.mark.parametrize("whose", ["model", "early"])
def test_waveforms_are_ordinary_objects_that_files_keep(scene, whose, tmp_path):
    get_sources = getattr(scene, whose).get_sources
    trials, mean = get_sources(scene.epochs), get_sources(scene.epochs.average())
    assert (type(trials), type(mean)) == (mne.EpochsArray, mne.EvokedArray)
    trials.save(tmp_path / "x-epo.fif")
    mean.save(tmp_path / "x-ave.fif")
    read = (
        mne.read_epochs(tmp_path / "x-epo.fif"),
        mne.read_evokeds(tmp_path / "x-ave.fif", 0),
    )
    for before, after in zip((trials, mean), read, strict=True):
        assert set(after.get_channel_types()) == {"seeg"}
        assert_allclose(after.baseline, scene.epochs.baseline, atol=1e-7)
        tables = [x.to_data_frame(scalings=dict(seeg=1e9)) for x in (before, after)]
        assert_allclose(*(table[mean.ch_names] for table in tables), atol=1e-4)
    assert_allclose(tables[1][mean.ch_names].T, 1e9 * mean.data, atol=1e-4)
    assert len(trials.plot_image(show=False)) == 1
    plt.close("all")


def test_waveforms_that_0_4_0_pickled_open():
    packed = (
        Path(__file__).parent / "result/version4-waveforms.pickle.gz"
    ).read_bytes()
    old = pickle.loads(gzip.decompress(packed))
    assert all(type(x).__module__.startswith("mne.") for x in old.values())
    for kind in "evoked", "raw", "epochs":
        data = old[kind].get_data("all").reshape(-1, 2, 30)[0]
        assert_allclose(data, factories.courses(2), atol=1e-12)


def test_offsets_are_not_passed_over(scene):
    shifted = scene.epochs.get_data() + 1e-5 * np.arange(32)[:, None]
    raw = mne.io.RawArray(np.hstack(shifted), scene.epochs.info)
    events = np.c_[25 + 75 * np.arange(30), np.zeros(30, int), np.ones(30, int)]
    for sources in scene.early, scene.model:
        cut = mne.Epochs(sources.get_sources(raw), events, tmin=-0.1, tmax=0.196)
        mean = sources.get_sources(scene.epochs).average().data
        assert_allclose(cut.average().data, mean, atol=1e-13)
    epochs = mne.EpochsArray(shifted, scene.epochs.info, tmin=-0.1)
    with pytest.warns(RuntimeWarning, match="offsets"):
        scene.early.get_sources(epochs)
    fig = scene.model.plot_sources(epochs, show=False)
    assert_allclose(fig.axes[3].lines[1].get_ydata(), 1e9 * mean[0], atol=1e-4)
    plt.close(fig)


def test_the_figure_shows_means_bands_and_the_residual(scene):
    conditions = {"_a $": scene.epochs, "b": scene.epochs[:10]}
    fig = scene.model.plot_sources(conditions, window=EARLY, show=False)
    fig.canvas.draw()
    first, _ = (ax for ax in fig.axes if ax.get_ylabel() == "nAm")
    trials = 1e9 * scene.model.get_sources(scene.epochs).get_data()[:, 0]
    assert_allclose(first.lines[1].get_ydata(), trials.mean(axis=0), atol=1e-6)
    upper = trials.mean(axis=0) + 2.045 * trials.std(axis=0, ddof=1) / 30**0.5
    band = first.collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(upper.max(), rel=1e-3)
    (below,) = (ax for ax in fig.axes if "RMS" in ax.get_ylabel())
    data, residual = (line.get_ydata() for line in below.lines[:2])
    assert residual.max() < 0.3 * data.max()
    assert len(fig.axes[-1].get_legend().get_texts()) == 6
    plt.close(fig)
    fig = scene.early.plot_sources(
        show=False
    )  # the whole epoch, without being given it
    assert fig.axes[3].get_xlim() == pytest.approx((-100, 196))
    plt.close(fig)
    with pytest.raises(ValueError, match="window is a start and an end in seconds"):
        scene.model.plot_sources(scene.clean, window=(80, 120))


def test_sources_that_cannot_be_parted(scene):
    with pytest.warns(RuntimeWarning, match="'a', 'b' have fields too alike"):
        SourceModel(dict(a=(-40, -24, 50), b=(-40, -20, 46))).get_sources(scene.clean)
    with pytest.raises(ValueError, match="same field"):
        SourceModel(dict(a=(-40, -24, 50), b=(-40, -24, 50))).get_sources(scene.clean)


def test_a_region_stands_for_its_centre(scene):
    name, folder = "transversetemporal-rh", scene.head.subjects_dir
    (label,) = mne.read_labels_from_annot(
        scene.head.subject, subjects_dir=folder, regexp=name
    )
    centre = mne.vertex_to_mni(label.vertices, 1, scene.head.subject, folder).mean(
        axis=0
    )
    assert_allclose(SourceModel(dict(ear=name)).mni, [centre], atol=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([{}], "at least one"),
        ([{"a": (-0.04, -0.02, 0.05)}], "probably in metres"),
        ([{"a": (400, 0, 0)}], "outside the brain"),
        ([{"a": (1, 2)}], "three numbers"),
        ([{"a": "transversetemporal"}], "such as 'transversetemporal-"),
        ([{"a": (1, 2, 3), "a x": (9, 9, 9)}], "stands twice"),
        ([{"a": (1, 2, 3)}, {"b": (1, 0, 0)}], "no source: 'b'"),
        ([{"a": (1, 2, 3)}, {"a": (0, 0, 0)}], "zeros"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        SourceModel(*arguments)


def test_a_head_without_mni_coordinates_is_refused(scene, toy):
    with pytest.raises(ValueError, match="no MNI coordinates"):
        scene.model.get_sources(toy.evoked, toy.fwd)
    with pytest.raises(ValueError, match="no MNI coordinates"):
        toy.fit.to_model()


def test_the_file_keeps_all(scene, tmp_path):
    model = scene.early.to_model(['é "x"']) + scene.regional["ear"]
    model.save(fname := tmp_path / "x-model.json")
    read = read_source_model(fname)
    assert read.names == ['é "x"', "ear"]
    assert repr(read) == repr(model)
    assert_allclose(read.mni[0], mni_of(scene.early)[0], atol=1e-4)
    assert read.to_data_frame().radius_mm[0] == pytest.approx(
        1000 * scene.early.radius[0]
    )
    with pytest.raises(FileExistsError):
        model.save(fname)
    content = json.loads(fname.read_bytes())
    fname.write_text(json.dumps(content, sort_keys=True))
    assert repr(read_source_model(fname)) == repr(model)
    for change, message in (
        (dict(version=3), "Upgrade"),
        (
            dict(sources=[dict(name="a", mni=[1, 2, 3])]),
            "wrong or missing entry: 'mni'",
        ),
    ):
        fname.write_text(json.dumps(content | change))
        with pytest.raises(ValueError, match=message):
            read_source_model(fname)


@pytest.mark.parametrize("version", [1, 2])
def test_every_version_opens(version):
    model = read_source_model(
        Path(__file__).parent / f"result/version{version}-model.json"
    )
    assert_allclose(model.mni, [[-40, -25, 55], [45, -22, 7]])
    assert_allclose(model.orientations, [[0, 0.6, 0.8], [np.nan] * 3])
    assert model.to_data_frame().loc[0, ["radius_mm", "region_percent"]].tolist() == [
        21,
        75,
    ]


@pytest.mark.parametrize("as_model", [False, True])
def test_a_later_window_adds_to_an_early_one(scene, as_model):
    early = scene.early
    late = mne_ap.localize(
        scene.epochs, *LATE, known=early.to_model(["S1"]) if as_model else early
    )
    assert [x.name for x in late] == ["S1" if as_model else "Dipole 0", "Dipole 1"]
    assert_allclose(late.pos[0], early.pos[0], atol=1e-6)
    assert (
        "Besides the given dipoles, the best had 1 single" in late.methods_paragraph()
    )
    assert late.radius[0] == pytest.approx(early.radius[0])
    before, after = (
        x.region_probabilities().query("dipole == 0") for x in (early, late)
    )
    assert before.equals(after)
    assert np.linalg.norm(mni_of(late)[1] - scene.model.mni[1]) < 15
    assert late[1].amplitude.max() > late[0].amplitude.max()  # and yet it comes second


def test_regional_sources_get_the_best_orientation(scene):
    fit = mne_ap.localize(scene.epochs, *LATE, 2, known=scene.regional)
    assert_allclose(mni_of(fit), scene.regional.mni, atol=0.01)
    cosines = (fit.to_model().orientations * scene.model.orientations).sum(axis=1)
    assert (cosines > 0.98).all()
    assert np.isnan(fit.radius).all()  # nothing says how sure they are
    assert not len(fit.region_probabilities())
    assert "search" not in fit.methods_paragraph()
    assert "radius" not in fit.methods_paragraph()
    assert "Alternating Projection" not in fit.methods_paragraph()


def test_a_model_starts_a_search(scene):
    late = scene.clean.copy().crop(*LATE)
    cov, near = mne.make_ad_hoc_cov(late.info), scene.model.mni + 5
    start = SourceModel(dict(zip("ab", near, strict=True)))
    fit = mne_ap.alternating_projection(late, scene.head.fwd, cov, 2, init=start)
    assert fit.record.log.provenance.n_init == 2
    assert_allclose(fit.to_model().mni, scene.model.mni[::-1], atol=0.01)


def test_a_known_fit_keeps_its_place_in_another_head(scene, head, head_fit):
    sim = head_fit[0]
    fit = mne_ap.alternating_projection(
        sim.evoked, head.fwd, sim.cov, 1, known=scene.early
    )
    given = fit.record.sources.given[:, 0]  # before it went to the nearest vertex
    assert np.linalg.norm(given - scene.early.pos) > 0.002
    mni = mne.head_to_mni(given, head.subject, head.trans, head.subjects_dir)
    assert_allclose(mni, mni_of(scene.early), atol=0.01)


def test_a_search_within_printed_names(scene):
    head, name = scene.head, "superiorparietal-lh"
    labels = mne.read_labels_from_annot(
        head.subject, subjects_dir=head.subjects_dir, regexp=name
    )
    evoked = scene.epochs.average().crop(*EARLY)
    cov = mne.make_ad_hoc_cov(evoked.info)
    by_name, by_label = (
        mne_ap.alternating_projection(evoked, head.fwd, cov, 1, label=label)
        for label in (name, labels)
    )
    assert by_name.to_data_frame().region.tolist() == [name]
    assert np.linalg.norm(1e-3 * (mni_of(by_label) - mni_of(by_name))) < 0.015
    fit = mne_ap.localize(scene.epochs, *EARLY, 1, label=name)
    assert fit.region_probabilities().region.tolist() == [name]
    assert f"only in {name}" in repr(fit) and name in fit.methods_paragraph()
    with pytest.raises(ValueError, match="no region 'parietal'"):
        mne_ap.make_ap(evoked.info, head.fwd, cov, label="parietal")


def test_conditions_in_one_call(scene):
    weak = mne.EpochsArray(
        scene.epochs.get_data()[15:] - 0.5 * scene.clean.data,
        scene.epochs.info,
        tmin=-0.1,
    )
    weak.info["bads"] = ["O2"]
    given = {"full": scene.epochs[:15], "<half>": weak}
    full, half = fits = mne_ap.localize(given, *EARLY)
    assert given["full"].info["bads"] == []
    assert np.array_equal(full.pos, half.pos)
    assert np.linalg.norm(mni_of(full) - scene.model.mni[0]) < 10
    table = fits.to_data_frame()
    assert_allclose(table.peak_nAm, [40, 20], rtol=0.2)
    assert table.diff_nAm[1] == pytest.approx(-20, rel=0.2)
    assert table.diff_nAm[1] < -2 * table.diff_se_nAm[1]
    assert_allclose(fits.to_model().mni, mni_of(half), atol=1e-4)
    text = fits.methods_paragraph()
    for words in (
        "31 electrodes",
        "40 to 80 ms",
        "(full, <half>)",
        "single trials",
        "Wax, M.",
    ):
        assert words in text
    fits.add_to_report(report := mne.Report())
    page = "".join(report.html)
    assert "Sources were fitted" in page
    assert "<half>" not in page


def test_one_condition_gives_what_it_does_alone(scene):
    (fit,) = mne_ap.localize({"only": scene.epochs}, *EARLY)
    assert_allclose(fit.pos, scene.early.pos, atol=1e-5)
