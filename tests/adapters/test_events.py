"""Which trials of which files make up a condition, against what was put into the files.

In these recordings the first channel counts the samples, so a trial tells its own time.
"""

from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_ap.adapters.files import continuous
from mne_ap.adapters.files.continuous import Cut
from mne_ap.adapters.files.people import group_by_person, one_file_each
from mne_ap.adapters.files.recordings import Choice, read_runs
from mne_ap.adapters.files.runs import EventSource, find_channels

SFREQ, N_TIMES = 100.0, 2000
NAMES = ["Cz", "Pz", "T7", "T8"]
CUT = Cut((-0.1, 0.2))


def make_raw(events=(), triggers=None, offset=0, first_samp=0):
    """Make a recording with annotations, given as (sample, name[, duration in s])."""
    data = np.zeros((len(NAMES), N_TIMES))
    data[0] = 1e-6 * (offset + np.arange(N_TIMES))
    info = mne.create_info(NAMES, SFREQ, "eeg")
    raw = mne.io.RawArray(data, info, first_samp)
    for name, codes in (triggers or {}).items():
        kind = "stim" if name.startswith("STI") else "eeg"
        signal = np.r_[codes, np.full(N_TIMES - len(codes), codes[-1])]
        channel = mne.create_info([name], SFREQ, kind)
        raw.add_channels([mne.io.RawArray([signal], channel, first_samp)])
    for sample, name, *duration in events:
        raw.annotations.append(raw.first_time + sample / SFREQ, sum(duration), name)
    return raw


def save(inst, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    inst.save(path, fmt="double", overwrite=True, verbose="error")
    return path


def read(paths, names, cut=CUT, bads=(), **source):
    files = dict.fromkeys(np.atleast_1d(paths), EventSource(**source))
    return read_runs(files, Choice(names and names.split()), cut, list(bads))


def samples(reading):
    """Return the sample at time zero of each condition's trials."""
    return {
        name: np.round(1e6 * x.get_data()[:, 0, np.abs(x.times).argmin()]).tolist()
        for name, x in reading.conditions.items()
    }


@pytest.fixture
def fif(tmp_path):
    return tmp_path / "x_raw.fif"


@pytest.fixture
def bids(tmp_path):
    """A recording of a dataset, whose own annotation the tables replace."""
    (tmp_path / "dataset_description.json").write_text("{}")
    raw = make_raw([(50, "own"), (1500, "EDGE boundary")], first_samp=77)
    return save(raw, tmp_path / "sub-1/meg/sub-1_task-a_meg.fif")


def sidecar(recording, ending, text, encoding="utf-8"):
    path = recording.with_name(f"sub-1_task-a_{ending}")
    path.write_bytes(text.encode(encoding))
    return path


def test_codes_are_found_and_pooled(fif):
    names = ["4.0", "4", "11", "12", "a=b,c", "40"]
    save(make_raw([(100 * i, x) for i, x in enumerate(names, 1)]), fif)
    reading = read(fif, "4 target=11,12 a=b,c")
    assert samples(reading) == {"4": [100, 200], "target": [300, 400], "a=b,c": [500]}
    assert reading.pooled == {"target": ["11", "12"]}
    with pytest.warns(RuntimeWarning, match="no event is '21'"):
        assert samples(read(fif, "target=11,21")) == {"target": [300]}
    for names, message in (
        ("a=11,12 b=12", "share trials"),
        ("a=11 a=12", "Two conditions are called 'a'"),
        ("a=11,", "is no condition"),
        ("1", "No event is '1'"),
    ):
        with pytest.raises(ValueError, match=message):
            read(fif, names)


def test_another_spelling_of_an_event_is_reported(fif):
    save(make_raw([(100, "spike"), (200, "Spike.")]), fif)
    with pytest.warns(RuntimeWarning, match="--events 'spike,Spike.'"):
        assert samples(read(fif, "spike")) == {"spike": [100]}
    assert samples(read(fif, "spike,Spike.")) == {"spike,Spike.": [100, 200]}


def steps(*levels):
    """Make a trigger signal of (code, number of samples), after 100 samples of zero."""
    return np.repeat(*np.transpose([(0, 100), *levels]))


def test_lines_that_switch_a_sample_apart(fif):
    codes = steps((4, 1), (6, 9), (2, 1), (0, 89), (4, 1), (0, 99), (2, 5), (0, 1))
    save(make_raw(triggers={"STI 014": codes}, first_samp=31), fif)
    assert samples(read(fif, "6 4 2")) == {"6": [100], "4": [200], "2": [300]}


def test_held_codes(fif):
    codes = np.repeat([1, 7, 5, 1, 5, 7, 3], 100)
    save(make_raw(triggers={"STI 014": codes}), fif)
    expected = {"5": [200, 400], "1": [300]}
    assert samples(read(fif, "5 1", trigger_mode="held")) == expected
    with pytest.warns(RuntimeWarning, match="--trigger-mode"):
        assert samples(read(fif, "5 1")) == expected


def test_overlapping_pulses(fif):
    # A key (8) is down when the second stimulus (1) comes, and goes up before its end.
    codes = steps((1, 20), (0, 70), (8, 10), (9, 10), (1, 10), (0, 1))
    save(make_raw(triggers={"STI 014": codes}), fif)
    found = samples(read(fif, "1 8", trigger_mode="pulses"))
    assert found == {"1": [100, 200], "8": [190]}
    with pytest.warns(RuntimeWarning, match="'1' are uncertain"):
        read(fif, "1")


def test_the_trigger_channel_can_be_named(fif):
    triggers = {
        "STI A": steps((1, 5), (0, 1)),
        "STI B": steps((0, 100), (1, 5), (0, 1)),
        "Port": 1e-6 * steps((0, 200), (3, 5), (0, 1)),
        "Diode": np.random.default_rng(0).uniform(0, 5, N_TIMES),
    }
    save(make_raw([(900, "3")], triggers), fif)
    with pytest.raises(ValueError, match="'STI A:1' .*'STI B:1'"):
        read(fif, "1")
    assert samples(read(fif, "1", stim_channel="sti b")) == {"1": [200]}
    reading = read(fif, "3", stim_channel="Port")
    assert samples(reading) == {"3": [300]}
    assert "Port" not in reading.conditions["3"].ch_names
    with pytest.raises(ValueError, match="analogue"):
        read(fif, None, stim_channel="Diode")


def test_a_trigger_that_is_annotated_a_little_later_counts_once(fif):
    save(make_raw([(102, "face/5.0")], {"STI 014": steps((5, 3), (0, 1))}), fif)
    assert samples(read(fif, "5")) == {"5": [102]}


def test_a_delay_moves_time_zero(fif, tmp_path):
    raw = make_raw([(300, "a"), (600, "a")])
    epochs = mne.Epochs(raw, tmin=-0.2, tmax=0.2, baseline=None, preload=True)
    for path in save(raw, fif), save(epochs, tmp_path / "x-epo.fif"):
        reading = read(path, "a", Cut((-0.1, 0.1), delay=0.032))
        assert samples(reading) == {"a": [303, 603]}
        assert reading.delay == pytest.approx(0.03)


def test_only_trials_across_a_break_or_in_a_bad_span_are_lost(fif):
    events = [(x, "a") for x in (279, 280, 309, 310, 579, 580, 659, 660, 1995)]
    # EEGLAB's boundary lies between samples, and lasts as long as what was removed.
    save(make_raw([*events, (299.5, "boundary", 2.0), (600, "BAD_blink", 0.5)]), fif)
    assert samples(read(fif, "a")) == {"a": [279, 310, 579, 660]}


def test_short_segments(fif):
    starts = np.arange(0, N_TIMES, 50)
    events = [(x, "New Segment/", 0.01) for x in starts] + [
        (x + 8, "a") for x in starts
    ]
    save(make_raw(events), fif)
    reading = read(fif, "a", Cut((-0.2, 0.6), least_span=(-0.05, 0.12)))
    assert samples(reading) == {"a": (starts + 8).tolist()}
    assert_allclose(reading.conditions["a"].times[[0, -1]], [-0.08, 0.41])
    with pytest.raises(ValueError, match="unbroken only from -0.08 to 0.41 s"):
        read(fif, "a", Cut((-0.2, 0.6)))


def test_the_filter_stops_at_a_break(fif):
    raw = make_raw([(989, "a"), (1000, "EDGE boundary"), (1005, "a")])
    raw.apply_function(lambda x: 1e-4 * (np.arange(N_TIMES) >= 1000), "Pz")
    trials = read(save(raw, fif), "a", Cut((-0.05, 0.1), (None, 10))).conditions["a"]
    assert_allclose(trials.get_data("Pz")[:, 0], [[0] * 16, [1e-4] * 16], atol=1e-12)
    assert trials.info["lowpass"] == 10


def test_conditions_and_runs_are_thinned_alike(tmp_path, monkeypatch):
    monkeypatch.setattr(continuous, "_MOST_VALUES", 1000)
    many = [(x, "often") for x in range(200, 1800, 100)]
    paths = [
        save(make_raw([*many, (250, "rare")]), tmp_path / "1_raw.fif"),
        save(make_raw([(250, "rare")], offset=5000), tmp_path / "2_raw.fif"),
    ]
    reading = read(paths, "often rare", Cut((-0.1, 0.2), (None, 10)))
    assert [x.info["sfreq"] for x in reading.conditions.values()] == [50, 50]
    assert samples(reading)["rare"] == [250, 5250]


def test_runs_with_different_bad_channels(tmp_path):
    first = make_raw([(100, "a"), (200, "b")])
    first.info["bads"] = ["T7"]
    second = make_raw([(300, "a")], offset=5000).reorder_channels(NAMES[::-1])
    second.apply_function(lambda x: np.sin(np.arange(N_TIMES)), ["T7", "T8"])
    paths = save(first, tmp_path / "1_raw.fif"), save(second, tmp_path / "2_raw.fif")
    reading = read(paths, "a b", Cut((-0.1, 0.2), reject=1e-4), bads=["t4"])
    assert samples(reading) == {"a": [100, 5300], "b": [200]}
    assert [x.info["bads"] for x in reading.conditions.values()] == [["T7", "T8"]] * 2
    save(second.resample(50), paths[1])
    with pytest.raises(ValueError, match="sampled at 100 and 50 Hz"):
        read(paths, "a")


def test_meg_runs_need_one_head_position(tmp_path):
    paths = []
    for height in 0.04, 0.041, 0.05:
        raw = make_raw([(100, "a")])
        raw.set_channel_types(dict.fromkeys(NAMES, "mag"), on_unit_change="ignore")
        for channel in raw.info["chs"]:
            channel["loc"][:3] = 0.1
        move = mne.transforms.translation(0, 0, height)
        raw.info["dev_head_t"] = mne.Transform("meg", "head", move)
        paths.append(save(raw, tmp_path / f"{len(paths)}_raw.fif"))
    assert samples(read(paths[:2], "a")) == {"a": [100, 100]}
    with pytest.raises(ValueError, match="head moved by up to 10 mm"):
        read(paths, "a")


def test_epochs_of_runs_are_joined_by_name(tmp_path):
    paths = []
    for offset, event_id in (0, dict(a=1, b=2)), (5000, dict(b=1, a=2)):
        events = np.array([[100, 0, event_id["a"]], [200, 0, event_id["b"]]])
        epochs = mne.Epochs(make_raw(offset=offset), events, event_id, baseline=None)
        paths.append(save(epochs, tmp_path / f"{offset}-epo.fif"))
    assert samples(read(paths, "b a")) == {"b": [200, 5200], "a": [100, 5100]}
    with pytest.raises(ValueError, match="No event is '1'"):
        read(paths, "1")
    by_index = Choice(["1"], may_be_index=True)
    assert samples(read_runs({paths[0]: EventSource()}, by_index, CUT, [])) == {
        "b": [200]
    }


def test_averages(tmp_path):
    def write(name, *averages):
        info = mne.create_info(NAMES, SFREQ, "eeg")
        evokeds = [
            mne.EvokedArray(np.full((4, 5), value), info, 0, comment, nave)
            for comment, value, nave in averages
        ]
        mne.write_evokeds(tmp_path / name, evokeds)
        return tmp_path / name

    def values(paths, names):
        found = read(paths, names).conditions
        return {
            name: (round(x.data[0, 0], 5), round(x.nave)) for name, x in found.items()
        }

    one = write("1-ave.fif", ("a", 1.0, 10), ("b", 5.0, 30))
    two = write("2-ave.fif", ("b", 7.0, 10), ("a", 4.0, 20))
    assert values([one, two], "a b") == {"a": (3, 30), "b": (5.5, 40)}
    assert values(one, "both=a,b") == {"both": (4, 40)}
    with pytest.raises(ValueError, match="different orders"):
        values([one, two], "0")
    same = write("3-ave.fif", ("x", 1.0, 1), ("x", 2.0, 1))
    assert values(same, "1 0") == {"x (index 1)": (2, 1), "x (index 0)": (1, 1)}
    assert values(same, "x=0,1") == {"x": (1.5, 1)}
    codes = write("4-ave.fif", ("4.0", 1.0, 1), ("5.0", 2.0, 1))
    assert values(codes, "4") == {"4.0": (1, 1)}
    with pytest.raises(ValueError, match="No condition is '1'"):
        values(codes, "1")


EVENT_TABLES = {
    "plain": "onset\tduration\ttrial_type\n1.5\tn/a\tTön\n3\t0\tb\n4.25\t0\tTön\n",
    "R": '"onset"\t"duration"\t"trial_type"\n"1"\t1.5\tNA\t"Tön"\n"2"\t4.25\t0\t"Tön"\n',
    "Excel": "sep=;\r\nOnset;Duration;Trial_type;\r\n1,5;;Tön;\r\n;;;\r\n4,25;0;Tön\r\n",
    "typed": "My marks\n\nonset, description\n1.5, Tön\n4.25, Tön \n",
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("style", EVENT_TABLES)
def test_tables_of_events(bids, fif, style, encoding):
    table = sidecar(bids, "events.tsv", EVENT_TABLES[style], encoding)
    assert samples(read(bids, "Tön")) == {"Tön": [150, 425]}
    save(make_raw([(900, "Tön"), (420, "BAD_move", 0.1)], first_samp=5), fif)
    assert samples(read(fif, "Tön", marks=table)) == {"Tön": [150]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time\tvalue\n1\ta\n", "has no column 'onset'"),
        ("onset\tvalue\n1\ta\n2 s\ta\n", "line 3: the onset '2 s'"),
        ("onset\tvalue\n999\ta\n1,001\ta\n", "line 3: the onset '1,001'"),
        ("onset\tvalue\n1\ta\n2\ta\tb\n", "line 3 has 3 cells"),
        ("onset\tvalue\n1500\ta\n3000\ta\n", "onsets in seconds"),
        ("onset\tkind\n1\ta\n2\tb\n", r"--column: kind \(a, b\)"),
    ],
)
def test_a_malformed_table_is_blamed_itself(bids, text, message):
    sidecar(bids, "events.tsv", text)
    with pytest.raises(ValueError, match=f"events.tsv.*{message}"):
        read(bids, None)


def test_columns_of_a_bids_table(bids, tmp_path):
    rows = "1\t0\tface\t1\tbad\n2\t0\tface\t2\tgood\n3\t0\tcar\t3\tbad\n"
    rows += "15\t0\tcar\t3\tbad\n4\t0\tcar\t3\tbad\n3.9\t1\tBAD_blink\tn/a\tn/a\n"
    header = "onset\tduration\ttrial_type\tvalue\tmood\n"
    (tmp_path / "task-a_events.tsv").write_text(header + rows)
    sidecar(bids, "run-2_events.tsv", "onset\tvalue\n9\tface\n")  # another recording's
    assert samples(read(bids, "face car")) == {"face": [100, 200], "car": [300]}
    assert samples(read(bids, "face/2")) == {"face/2": [200]}
    assert samples(read(bids, "bad", column="Mood")) == {"bad": [100, 300]}
    assert samples(read(bids, None, column="none")) == {"event": [100, 200, 300]}
    with pytest.raises(ValueError, match="No event is 'own'.*--column"):
        read(bids, "own")
    sidecar(bids, "events.tsv", "onset\tvalue\n9\tface\n25\tface\n")
    with pytest.warns(RuntimeWarning, match="1 of its 2 marks lie outside"):
        assert samples(read(bids, "face")) == {"face": [900]}


def test_tables_of_channels(bids):
    def write(*rows):
        lines = ["name type status", "Cz EEG good", "Pz n/a n/a", *rows]
        quoted = ["\t".join(f'"{cell}"' for cell in line.split()) for line in lines]
        sidecar(bids, "channels.tsv", "\r\n".join(quoted), "utf-16")

    write("T8 VEOG good", "t7 eeg Bad", "Oz EEG bad")
    info = read(bids, "own").conditions["own"].info
    assert (info["ch_names"], info["bads"]) == (["Cz", "Pz", "T7"], ["T7"])
    write("T7 EGG good", "T8 EMG good")
    with pytest.warns(RuntimeWarning, match=r"does not know: T7 \(EGG\)\."):
        assert read(bids, "own").conditions["own"].ch_names == ["Cz", "Pz"]
    write("T7 EEG noisy", "T8 EEG good")
    with pytest.raises(ValueError, match="channels.tsv, line 4: the status is 'noisy'"):
        read(bids, "own")
    write("EEG-T7 EEG bad", "T8 EEG good")
    with pytest.raises(ValueError, match="recording lacks: EEG-T7"):
        read(bids, "own")


def test_an_epoched_recording_is_not_cut_across_its_trials(bids):
    sidecar(bids, "meg.json", '{"RecordingType": "epoched", "EpochLength": 1}')
    sidecar(bids, "events.tsv", "onset\tvalue\n1.2\ta\n2.2\ta\n2.95\ta\n")
    assert samples(read(bids, "a")) == {"a": [120, 220]}


@pytest.mark.parametrize("orientation", ["MULTIPLEXED", "VECTORIZED"])
def test_a_brainvision_file_that_was_cut_short(tmp_path, orientation):
    pytest.importorskip("pybv")
    path = tmp_path / "x.vhdr"
    raw = make_raw([(x, "Stimulus/S  1") for x in (300, 1200, 1500)])
    raw.export(path, verbose="error")
    layout = f"={orientation}\nDataPoints={N_TIMES}"
    path.write_text(path.read_text("utf-8").replace("=MULTIPLEXED", layout), "utf-8")
    data = path.with_suffix(".eeg")
    data.write_bytes(data.read_bytes()[: 1000 * 4 * len(NAMES)])
    warned = pytest.warns(RuntimeWarning, match="x.vhdr: 2 mark.*cut short")
    if orientation == "VECTORIZED":  # every channel but the first would be misplaced
        with warned, pytest.raises(ValueError, match="hold 1000 samples"):
            read(path, "1")
    else:
        with warned:
            assert samples(read(path, "1")) == {"1": [300]}


def test_bad_channels_by_their_electrode():
    bipolar = ["Fp1-F7", "F7-T3", "T3-T5"]
    assert find_channels(["T7"], bipolar) == ["F7-T3", "T3-T5"]
    assert find_channels(["f7-t3"], bipolar) == ["F7-T3"]
    assert find_channels(["T3"], ["EEG T3-Ref", "EEG T4-Ref"]) == ["EEG T3-Ref"]
    with pytest.raises(ValueError, match="--bads names 'T3-F7'"):
        find_channels(["T3-F7"], bipolar)


def people(names, are_runs=False):
    paths = one_file_each([Path(name) for name in names.split()])
    found = group_by_person(paths, are_runs=are_runs)
    return {person: len(files) for person, files in found.items()}


def test_files_are_given_to_their_people():
    runs = "sub-1_run-1_eeg.edf sub-10_run-1_eeg.edf sub-1_run-2_eeg.edf"
    assert people(runs) == people(runs, True) == {"sub-1": 2, "sub-10": 1}
    assert people("a.edf b.edf") == {"a": 1, "b": 1}
    assert people("a/x.edf b/x.edf") == {"a/x.edf": 1, "b/x.edf": 1}
    assert people("a.edf b.edf", True) == {"a": 2}
    assert people("sub-1_split-01_meg.fif sub-1_split-02_meg.fif") == {"sub-1": 1}
    assert people("a_raw-1.fif a_raw.fif") == {"a_raw": 1}
    sessions = "sub-1_ses-a_eeg.edf sub-1_ses-b_eeg.edf sub-2_ses-a_eeg.edf"
    assert people(sessions, True) == {"sub-1": 2, "sub-2": 1}
    for names, message in (
        (sessions, "differ in more than their run"),
        ("sub-1_task-a_eeg.edf sub-2_task-b_eeg.edf", "different tasks"),
        ("sub-1_eeg.edf sub-1_eeg.bdf", "several formats"),
    ):
        with pytest.raises(ValueError, match=message):
            people(names)


def test_a_type_has_the_same_names_in_all_runs(tmp_path):
    """Only the first run has both values of "target"; the third has no table."""
    (tmp_path / "dataset_description.json").write_text("{}")
    stems = [tmp_path / f"sub-1/meg/sub-1_task-a_run-{i}" for i in (1, 2, 3)]
    paths = [
        save(make_raw([(900, "x")], offset=10_000 * i), Path(f"{stem}_meg.fif"))
        for i, stem in enumerate(stems)
    ]
    header = "onset\ttrial_type\tvalue\n"
    Path(f"{stems[0]}_events.tsv").write_text(header + "1\ttarget\t11\n2\ttarget\t12\n")
    Path(f"{stems[1]}_events.tsv").write_text(header + "3\ttarget\t11\n")
    reading = read(paths[:2], "target/11 target/12")
    assert samples(reading) == {"target/11": [100, 10_300], "target/12": [200]}
    assert reading.n_runs_with == {"target/11": 2, "target/12": 1}
    with pytest.warns(RuntimeWarning, match="run-3_meg.fif has no events.tsv"):
        read(paths, "target x")


def test_a_bids_table_leaves_the_recordings_own_bad_spans(bids):
    save(make_raw([(250, "BAD_move", 1.0)]), bids)
    sidecar(bids, "events.tsv", "onset\ttrial_type\n1\ttone\n3\ttone\n")
    assert samples(read(bids, "tone")) == {"tone": [100]}


def test_a_bad_span_needs_its_duration(fif, tmp_path):
    save(make_raw(), fif)

    def with_table(header, duration):
        rows = f"1,0,tone\n3,0,tone\n2,{duration},BAD_move\n"
        (table := tmp_path / "marks.csv").write_text(f"{header},description\n{rows}")
        return samples(read(fif, "tone", marks=table))["tone"]

    assert with_table("Onset (s),Duration [s]", 2) == [100]
    with pytest.warns(RuntimeWarning, match="no duration, the first on line 4"):
        with_table("onset,duration", "n/a")
    with pytest.raises(ValueError, match="no column 'duration'"):
        with_table("onset,length", 2)
    with pytest.raises(ValueError, match="durations in seconds"):
        with_table("onset,duration", 2000)
    with pytest.raises(ValueError, match="no column 'onset'"):
        with_table("Onset (ms),duration", 2)


def test_a_recording_in_two_formats_does_not_count_twice(tmp_path):
    with pytest.raises(ValueError, match="a stands in several formats"):
        one_file_each([tmp_path / name for name in ("a.edf", "a.vhdr", "b.edf")])


def test_runs_that_were_filtered_differently_are_reported(fif, tmp_path):
    raw = make_raw([(500, "tone")])
    paths = [save(raw, fif), save(raw.filter(None, 15), tmp_path / "y_raw.fif")]
    with pytest.warns(RuntimeWarning, match="to 0 to 50 Hz and 0 to 15 Hz"):
        read(paths, "tone")
