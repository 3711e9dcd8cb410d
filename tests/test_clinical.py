"""Continuous files, clinical channels and spikes, with a known source of a real head."""

from contextlib import nullcontext
from types import SimpleNamespace

import mne
import numpy as np
import pandas
import people
import pytest
from numpy.testing import assert_allclose

import mne_ap
from mne_ap.adapters.files import continuous
from mne_ap.adapters.files.continuous import Cut
from mne_ap.adapters.files.recordings import read_conditions
from mne_ap.adapters.sensors.electrodes import as_electrodes
from mne_ap.cli import main

WINDOW = -0.012, 0.0


def spikes(raw):
    return mne.Epochs(raw, tmin=-0.3, tmax=0.3, baseline=(None, -0.1), preload=True)


@pytest.fixture(scope="module")
def scene(real):
    raw, truth = people.clinical(0, 0)
    clinic = raw.copy().rename_channels(lambda x: f"EEG {x.upper()}-Ref")
    noise = 1e-3 * np.random.default_rng(0).normal(size=(2, raw.n_times))
    others = mne.create_info(["EEG EKG1-Ref", "PHOTIC"], 256.0, "eeg")
    clinic.add_channels([mne.io.RawArray(noise, others)], force_update_info=True)
    fit = mne_ap.localize(spikes(raw), *WINDOW)
    return SimpleNamespace(raw=raw, clinic=clinic, truth=truth, fit=fit)


def test_clinical_names_get_standard_places(scene):
    assert people.distance(people.mni_of(scene.fit), [scene.truth]) < 20
    fit = mne_ap.localize(epochs := spikes(scene.clinic), *WINDOW)
    assert people.distance(people.mni_of(fit), people.mni_of(scene.fit)) < 1
    assert not epochs.info["dig"] and not epochs.info["bads"]
    assert "put at standard positions" in fit.methods_paragraph()
    assert len(fit.record.recording.channels.names) == 19
    theirs = fit.to_model().get_sources(epochs).average().data
    assert np.corrcoef(theirs, fit.get_sources(epochs).average().data)[0, 1] > 0.9
    epochs.rename_channels({x: f"X{i}" for i, x in enumerate(epochs.ch_names[:19])})
    with pytest.raises(ValueError, match="Give --montage"):
        mne_ap.localize(epochs, *WINDOW)


def test_a_double_banana_gives_the_same_source(scene):
    bipolar = people.as_bipolar(scene.raw)
    fit = mne_ap.localize(spikes(bipolar), *WINDOW)
    assert people.distance(people.mni_of(fit), people.mni_of(scene.fit)) < 5
    assert_allclose(fit[0].amplitude, scene.fit[0].amplitude, rtol=0.15)
    assert fit.record.log.n_dims == 19 - 3  # left, right and midline are not connected
    found = fit.get_sources(bipolar).get_data()
    assert_allclose(found, fit.get_sources(scene.raw).get_data(), atol=1e-13)
    (traces,) = fit.record.traces
    assert traces.names == people.DOUBLE_BANANA
    assert_allclose(traces.data, spikes(bipolar).average().data, atol=1e-10)


@pytest.mark.parametrize("kind", ["ears", "mne", "averaged", "bad", "flat"])
def test_a_montage_loses_only_what_it_cannot_see(scene, kind):
    raw = scene.raw.copy().crop(0, 2)
    wired, n_unseen = people.as_bipolar(raw), 3
    if kind == "ears":  # each side against its own ear; T7 and T8 stand in for those
        raw.rename_channels({"T7": "A1", "T8": "A2"})
        names = [x for x in raw.ch_names if x[0] != "A"]
        wired = people.as_bipolar(raw, [f"{x}-A{1 + (x[-1] in '248')}" for x in names])
        n_unseen = 2
    elif kind == "mne":
        ends = zip(*(x.split("-") for x in people.DOUBLE_BANANA), strict=True)
        wired = mne.set_bipolar_reference(raw, *map(list, ends))
    elif kind == "averaged":
        wired, n_unseen = wired.set_eeg_reference(), 4
    elif kind == "flat":
        wired.apply_function(lambda x: 0 * x + 1e-4, picks="C3-P3")
    else:
        wired.info["bads"] = ["Fp1-F7", "P7-O1"]
        n_unseen = 4
    with (
        pytest.warns(RuntimeWarning, match="C3-P3") if kind == "flat" else nullcontext()
    ):
        found = as_electrodes(wired, None, None)[0]
    unseen = np.vstack([proj["data"]["data"] for proj in found.info["projs"]])
    assert len(unseen) == n_unseen
    true = raw.get_data(found.ch_names)
    assert_allclose(found.get_data(), true - unseen.T @ (unseen @ true), atol=1e-12)


def test_alignment_finds_the_true_marks(scene):
    marked = spikes(people.clinical(0, 0, 0.006)[0])
    aligned, true = mne_ap.align_spikes(marked), spikes(scene.raw)
    assert np.std((marked.events - true.events)[:, 0]) > 1.2
    assert np.std((aligned.events - true.events)[:, 0]) < 0.6
    heights = (x.average().data.std(axis=0).max() for x in (aligned, true))
    assert next(heights) == pytest.approx(next(heights), rel=0.03)
    # A Gaussian of 10 ms has half its height 11.8 ms before its peak.
    assert_allclose(mne_ap.find_rising_flank(true), (-0.0118, 0), atol=0.004)
    with pytest.raises(ValueError, match="no peak"):
        mne_ap.find_rising_flank(true, -0.016, -0.008)


def test_weak_trials_are_not_aligned_to_their_noise(scene):
    weak = spikes(people.clinical(0, 0, size=0.4)[0])
    assert np.std((mne_ap.align_spikes(weak).events - weak.events)[:, 0]) < 0.6


def test_an_edf_with_mixed_rates_and_odd_units(scene, tmp_path):
    import edfio

    data = 1e6 * scene.raw.get_data()[:, : 60 * 256]
    signals = [
        edfio.EdfSignal(row, 256, label=name, physical_dimension="uV")
        for name, row in zip(scene.raw.ch_names, data, strict=True)
    ]
    signals.append(edfio.EdfSignal(np.repeat(data[0], 2), 512, label="ECG"))
    marks = [edfio.EdfAnnotation(x, None, "spike") for x in scene.raw.annotations.onset]
    for unit in "uV", "UV":
        signals[3].physical_dimension = unit
        edfio.Edf(signals, annotations=marks).write(path := tmp_path / "x.edf")
        (found,) = read_conditions(path, None, None, Cut((-0.3, 0.3)))[0].values()
        assert_allclose(
            found.apply_baseline((None, -0.1)).get_data(),
            spikes(scene.raw).get_data(),
            atol=1e-7,
        )


def test_an_edf_with_a_pause_or_without_its_end(scene, tmp_path):
    scene.raw.export(path := tmp_path / "x.edf")
    whole = path.read_bytes().replace(b"EDF+C", b"EDF+D", 1)

    def count(content):
        path.write_bytes(content)
        return read_conditions(path, ["spike"], None, Cut((-0.1, 0.1)))[1]["spike"]

    assert count(whole) == 30
    with pytest.raises(ValueError, match="has pauses"):
        count(whole.replace(b"+59\x14\x14", b"+90\x14\x14"))
    with pytest.warns(RuntimeWarning, match="cut short"):
        assert count(whole[: len(whole) // 2]) == 15


def test_an_averaged_mff_keeps_its_times(tmp_path):
    montage = mne.channels.make_standard_montage("GSN-HydroCel-32")
    info = mne.create_info(montage.ch_names, 250.0, "eeg")
    info["device_info"] = dict(type="HydroCel GSN 32 1.0")
    data = 1e-6 * np.random.default_rng(0).normal(size=(33, 100))
    evoked = mne.EvokedArray(data, info, -0.2, "tone", nave=9).set_meas_date(1e9)
    mne.export.export_evokeds(path := tmp_path / "x.mff", [evoked])
    found = read_conditions(path, None, None, Cut((0, 1)))[0]["tone"]
    assert_allclose(found.times, evoked.times, atol=1e-9)
    assert_allclose(found.data, data, atol=1e-11)


def run(path, options, capsys):
    line = ["localize", *map(str, np.atleast_1d(path)), *options.split()]
    return main(line), capsys.readouterr().err


@pytest.mark.parametrize("name", ["x.EDF", "x.vhdr", "x.set", "x_raw.fif", "x.bdf"])
def test_blocks_give_the_trials_of_the_whole(scene, name, tmp_path, monkeypatch):
    monkeypatch.setattr(continuous, "_BLOCK", 40_000)
    raw, path = scene.raw.copy(), tmp_path / name
    raw.annotations.append(10, 3, "BAD_move")
    raw.annotations.append(30, 0, "eyes")
    if name.endswith(".fif"):
        raw.crop(1).save(path)
    else:
        raw.export(path, "edf" if name.endswith("EDF") else "auto", verbose="error")
    found, counts = read_conditions(path, ["spike"], None, Cut((-0.3, 0.3), (2, 30)))
    whole = mne.io.read_raw(path, preload=True).filter(2, 30)
    names = [x for x in set(whole.annotations.description) if "spike" in x]
    expected = mne.Epochs(whole, None, names, -0.3, 0.3, None, preload=True)
    assert counts == {"spike": 30} and len(found["spike"]) == len(expected) > 25
    assert_allclose(found["spike"].get_data(), expected.get_data(), atol=1e-12)


def test_triggers_are_events(scene, tmp_path):
    codes = np.zeros((1, scene.raw.n_times))
    # A code after a higher one is an event, but not what remains of one.
    codes[0, [999, 1000, 2000, 3000, 3999, 4000]] = 8, 7, 2**16 + 7, 9, 15, 7
    codes += 0xFF00
    status = mne.io.RawArray(codes, mne.create_info(["Status"], 256.0, "stim"))
    raw = scene.raw.copy().add_channels([status], force_update_info=True)
    raw.save(path := tmp_path / "x_raw.fif")
    found = read_conditions(path, ["7", "9"], None, Cut((-0.1, 0.1)))[0]
    assert [x.events[:, 0].tolist() for x in found.values()] == [[1000, 2000], [3000]]


def test_spikes_from_an_edf(scene, tmp_path, capsys):
    raw = people.as_bipolar(people.clinical(0, 0, 0.006)[0])
    raw.export(path := tmp_path / "<x>.edf")
    options = f"--align --rising --table {tmp_path}/x.csv --report {tmp_path}/x.html"
    status, said = run(path, options, capsys)
    assert status == 0 and "warning" not in said
    assert "Averaging 30 trial(s)" in said and "18 bipolar" in said
    found = pandas.read_csv(tmp_path / "x.csv").filter(like="mni_")
    assert people.distance(found, people.mni_of(scene.fit)) < 6
    page = (tmp_path / "x.html").read_text("utf-8")
    assert "<x>" not in page
    assert page.index("One source was fitted") < page.index("peak_nAm")
    for words in "standard positions were used", "no medical device", "Traces":
        assert words in page


def test_conditions_and_a_group_from_bids(scene, tmp_path, capsys):
    import mne_bids

    files = []
    for person in "ab":
        raw = as_electrodes(scene.raw, None, None)[0]
        raw.annotations.description[::2] = "other"
        raw.apply_function(lambda x: 0 * x + 1e-3, picks="Fz").info["bads"] = ["Fz"]
        where = mne_bids.BIDSPath(person, task="t", datatype="eeg", root=tmp_path)
        options = dict(format="EDF", allow_preload=True, verbose="error")
        files.append(mne_bids.write_raw_bids(raw, where, **options).fpath)
    options = "--events spike other --tmin -0.012 --tmax 0 --baseline none -0.1"
    options += f" --out {tmp_path}/x-ap.h5"
    status, said = run(files[0], options, capsys)
    assert status == 0 and "15 of 'other'" in said and "standard" not in said
    fits = mne_ap.read_dipole_fits(tmp_path / "x-ap.h5")
    assert "18 channels, rank 17" in repr(fits[1])
    assert people.distance(people.mni_of(fits[1]), people.mni_of(scene.fit)) < 8
    assert run(files, f"{options} --overwrite --table {tmp_path}/x.csv", capsys)[0] == 0
    group = mne_ap.read_group_fit(tmp_path / "x-ap.h5")
    assert group.conditions == ["spike", "other"]
    assert people.distance(group.model.mni, people.mni_of(scene.fit)) < 12
    assert pandas.read_csv(tmp_path / "x.csv").person[0] == "sub-a"


def test_the_true_cause_is_told(scene, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = scene.raw.copy()
    raw.annotations.append(30, 0, "eyes")
    raw.export("x.edf")
    raw.export("lone.vhdr", verbose="error")
    (tmp_path / "lone.eeg").unlink()
    (tmp_path / "empty.edf").touch()
    (tmp_path / "lfs.edf").write_text("version https://git-lfs.github.com/spec/v1")
    (tmp_path / "x.doc").write_text("text")
    for name, options, words in (
        ("x.edf", "", "'eyes' (1), 'spike' (30)"),
        ("x.edf", "--events spikes", "No event is 'spikes'"),
        ("x.edf", "--events spike Spike", "share trials"),
        ("x.edf", "--events spike --epoch -200 500", "in seconds"),
        ("x.edf", "--events spike --filter 40 1", "lower edge"),
        ("x.edf", "--events spike --reject 2", "exceed --reject"),
        (
            ["x.edf", "lone.vhdr"],
            "--events spike",
            "Person 'lone': lone.vhdr needs another",
        ),
        (
            ["x.edf", "lone.vhdr"],
            "--rotating --n-sources 1",
            "--rotating is for one person",
        ),
        ("empty.edf", "", "is empty"),
        ("lfs.edf", "", "git lfs pull"),
        ("x.doc", "", "Unsupported file type"),
        (".", "", "is a folder"),
    ):
        status, said = run(name, f"--tmin 0 --tmax 0.01 {options}", capsys)
        assert status == 1 and words in said
