"""``mne-ap localize`` on runs, differences and groups, and what it says it did."""

import html
import shutil
import weakref
from pathlib import Path

import factories
import mne
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

import mne_ap
from mne_ap.cli import localize as command
from mne_ap.cli import main
from mne_ap.cli.difference import difference_wave

WINDOW = "--tmin 0.09 --tmax 0.11"
LOCATION = 60


def write_run(path, info, amplitudes, field, seed):
    """Write 12 trials of each code, in which a source has a plateau of so many nAm."""
    codes = list(amplitudes) * 12
    sfreq = info["sfreq"]
    onsets = 1 + np.arange(len(codes))
    course = np.zeros(round(sfreq * (len(codes) + 2)))
    for onset, code in zip(onsets, codes, strict=True):
        plateau = slice(round(sfreq * (onset + 0.08)), round(sfreq * (onset + 0.16)))
        course[plateau] = 1e-9 * amplitudes[code]
    noise = np.random.default_rng(seed).normal(size=(len(field), len(course)))
    data = np.outer(field, course) + 5e-9 * field.std() * noise
    raw = mne.io.RawArray(data, info)
    raw.set_annotations(mne.Annotations(onsets, 0, codes)).save(path)


@pytest.fixture
def cap(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    info = factories.make_info(0, 32)
    fwd = factories.forward(info, factories.volume())
    fwd.save("x-fwd.fif")
    position = fwd["source_rr"][[LOCATION]]
    gain = fwd["sol"]["data"].reshape(32, -1, 3)[:, LOCATION]
    return info, gain @ factories.tangential(position)[0], position


def test_the_difference_of_pooled_runs(cap, capsys):
    info, field, position = cap
    for run in 1, 2:
        write_run(f"{run}_raw.fif", info, {"11": 50, "12": 70, "2": 20}, field, run)
    bad = info["ch_names"][3]
    line = (
        f"localize *_raw.fif --runs --fwd x-fwd.fif {WINDOW} --n-sources 1 --unpaired"
    )
    line += " --events other=2 target=11,12 --difference target other --delay 0.02"
    line += " --reject 500 --out x-ap.h5 --table x.csv --report x.html"
    assert main([*line.split(), "--bads", bad]) == 0
    assert "48 trial(s) from 2 runs" in capsys.readouterr().err
    fit = mne_ap.read_dipole_fit("x-ap.h5")
    assert_allclose(fit.pos, position, atol=2e-3)
    assert bad not in fit.record.recording.channels.names
    (row,) = pandas.read_csv("x.csv").itertuples()
    assert row.condition == "target minus other"
    assert_allclose(np.abs([row.first_mean_nAm, row.second_mean_nAm]), [60, 20], atol=2)
    page = html.unescape(Path("x.html").read_text("utf-8"))
    for words in (
        "The data of 2 runs were joined",
        f"Channel {bad} was marked as bad",
        "The events 11 and 12 were pooled as the condition target.",
        "Event times were moved 20 ms later.",
        "Trials were rejected if they exceeded 500 µV peak to peak in an electrode.",
        "was 48 of 48 for target and 24 of 24 for other.",
        "the difference wave, target minus other.",
    ):
        assert words in fit.methods_paragraph()
        assert page.count(words) == 1
    assert "Sources in both conditions" in page
    assert "72 trials" not in fit.methods_paragraph()


def test_the_trials_of_a_difference_have_its_noise():
    rng = np.random.default_rng(0)
    info = mne.create_info(5, 100.0, "eeg")
    rare = mne.EpochsArray(7 + rng.normal(size=(20, 5, 200)), info)
    often = mne.EpochsArray(3 + rng.normal(size=(180, 5, 200)), info)
    conditions = dict(rare=rare, often=often)
    trials = difference_wave(conditions, as_trials=True).get_data()
    assert_allclose(trials.mean(axis=0), rare.average().data - often.average().data)
    variance = 1 / 20 + 1 / 180
    assert trials.var(axis=0, ddof=1).mean() / 200 == pytest.approx(variance, rel=0.03)
    assert difference_wave(conditions, as_trials=False).nave == pytest.approx(
        1 / variance
    )


# In a reference cycle, a file may be collected before the object that would close it.
@pytest.mark.filterwarnings("ignore:unclosed file:ResourceWarning")
def test_a_group_of_runs_is_described_and_its_files_are_closed(cap, monkeypatch):
    info, field, _ = cap
    for seed, name in enumerate(["sub-a_run-1", "sub-a_run-2", "sub-b_run-1"]):
        write_run(f"{name}_raw.fif", info, {"tone": 50}, field, seed)
    seen, steps = {}, []

    def localize_group(people, *args, **kwargs):
        for person, epochs in people.items():
            assert not epochs.preload
            seen[person] = len(epochs), epochs.info["bads"]
            epochs.cycle = epochs
            alive.append(weakref.ref(epochs))

    def rmtree(folder, **kwargs):
        open_at_removal.append([ref() is not None for ref in alive])
        remove(folder, **kwargs)

    alive, open_at_removal, remove = [], [], shutil.rmtree
    monkeypatch.setattr(command, "_LARGE", 0)
    monkeypatch.setattr(command, "localize_group", localize_group)
    monkeypatch.setattr(
        command, "put_out_group", lambda *_, **x: steps.extend(x["steps"])
    )
    monkeypatch.setattr(shutil, "rmtree", rmtree)
    bad = info["ch_names"][0]
    line = f"localize sub-*_raw.fif --fwd x-fwd.fif {WINDOW} --filter 1 30 --epoch -0.1 0.3"
    assert main([*line.split(), "--bads", f"sub-b:{bad}"]) == 0
    assert seen == {"sub-a": (24, []), "sub-b": (12, [bad])}
    assert open_at_removal == [[False, False]]
    assert steps == [
        "The data of 1 to 2 runs per participant were joined, and a channel that was bad "
        "or absent in one run was left out of all.",
        "Channels marked as bad (0 to 1 per participant) were left out.",
        "The continuous data were band-pass filtered from 1 to 30 Hz with a zero-phase FIR "
        "filter.",
        "Epochs from -100 to 300 ms were cut around the events.",
        "The number of trials averaged per participant was 12 to 24 for tone.",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("a.edf --marks a.csv --table ./a.csv --overwrite", "an input"),
        ("a.edf --montage a.csv --table a.csv", "an input"),
        ("a.edf b.edf --marks a.csv", "1 table(s) for 2 recording(s)"),
        ("a.edf b.edf --marks b.csv a.csv", "but by its name for b.edf"),
        ("*.edf", "No file matches *.edf"),
        ("a.edf --montage biosemi64 --axes ALS", "--axes is for a file"),
        ("a.edf --delay 16", "--delay is in seconds"),
        ("a.edf --events x y --difference x z", "two conditions of --events"),
    ],
)
def test_mistakes(tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("onset\n1\n")
    assert main(f"localize {options} {WINDOW}".split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert Path("a.csv").read_text() == "onset\n1\n"


@pytest.mark.parametrize(("axes", "is_right"), [("ALS", True), ("RAS", False)])
def test_the_axes_of_an_electrode_file(cap, monkeypatch, axes, is_right):
    info, field, _ = cap
    write_run("x_raw.fif", info, {"tone": 50}, field, 0)
    places = np.array([ch["loc"][:3] for ch in info["chs"]])
    rows = (
        f"{name},{y},{-x},{z}"
        for name, (x, y, z) in zip(info.ch_names, places, strict=True)
    )
    Path("cap.csv").write_text("\n".join(rows))
    seen = []

    def localize(*args, montage, **kwargs):
        seen.extend(montage.get_positions()["ch_pos"].values())
        raise KeyboardInterrupt

    monkeypatch.setattr(command, "localize", localize)
    main(f"localize x_raw.fif --montage cap.csv --axes {axes} {WINDOW}".split())
    assert np.allclose(seen, places, atol=1e-6) == is_right


def test_an_interruption_ends_in_one_line(monkeypatch, capsys):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(command, "read_person", interrupt)
    assert main(f"localize x.edf {WINDOW}".split()) == 130
    assert capsys.readouterr().err == "mne-ap: interrupted\n"


def test_the_advice_on_bad_channels_can_be_followed(toy, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    evoked = toy.evoked.copy()
    evoked.data[0] = np.nan
    evoked.save("x-ave.fif")
    toy.fwd.save("x-fwd.fif")
    line = ["fit", "x-ave.fif", "--fwd", "x-fwd.fif", "--n-sources", "2"]
    assert main(line) == 1
    assert "Mark such channels with --bads." in capsys.readouterr().err
    assert main([*line, "--out", "x-ap.h5", "--bads", evoked.ch_names[0]]) == 0
    assert_allclose(mne_ap.read_dipole_fit("x-ap.h5").pos, toy.positions)


def test_one_pooled_condition_of_epochs_keeps_its_name(cap):
    info, field, _ = cap
    write_run("x_raw.fif", info, {"11": 50, "12": 70}, field, 0)
    mne.Epochs(mne.io.read_raw_fif("x_raw.fif"), tmin=-0.2, tmax=0.3).save("x-epo.fif")
    line = f"localize x-epo.fif --fwd x-fwd.fif {WINDOW} --n-sources 1 --unpaired"
    assert main(f"{line} --events target=11,12 --table x.csv".split()) == 0
    assert pandas.read_csv("x.csv").condition.tolist() == ["target"]
