"""ICAs and epochs in EEGLAB's files, against what was put into them."""

from types import SimpleNamespace

import factories
import mne
import numpy as np
import pytest
from scipy.io import savemat

import mne_ap
from mne_ap.adapters.files.continuous import Cut
from mne_ap.adapters.files.recordings import read_conditions

LOCATIONS = [60, 290, 175]
N = 32
INTERPOLATED = ["E009", "E020", "E027"]


@pytest.fixture(scope="module")
def cap():
    """Three dipoles' maps, among those of weaker background activity."""
    info = factories.make_info(0, N)
    mne.rename_channels(
        info, lambda name: name.replace("EEG", "E")
    )  # EEG000 is special
    places = {ch["ch_name"]: ch["loc"][:3] for ch in info["chs"]}
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    fwd = factories.forward(info, factories.volume())
    gain = fwd["sol"]["data"].astype(float).reshape(N, -1, 3)[:, LOCATIONS]
    maps = (gain * factories.tangential(fwd["source_rr"][LOCATIONS])).sum(axis=2)
    rest = 0.1 * np.random.default_rng(0).normal(size=(N, N - 3))
    return SimpleNamespace(info=info, fwd=fwd, mixing=np.c_[maps / maps.std(), rest])


def through_file(folder, info, mixing, rows):
    """Store the maps of some rows as EEGLAB does, and read them back."""
    fields = [(name, object) for name in ("labels", "X", "Y", "Z")]
    chanlocs = [
        (ch["ch_name"], *(1000 * ch["loc"][[1, 0, 2]] * [1, -1, 1]))
        for ch in info["chs"]
    ]
    mixing = mixing.astype(np.float32).astype(float)  # the precision of EEGLAB's data
    eeg = dict(
        nbchan=N,
        trials=1,
        pnts=2,
        srate=info["sfreq"],
        data=np.zeros((N, 2)),
        chanlocs=np.array(chanlocs, fields),
        icachansind=np.array(rows) + 1.0,
        icawinv=mixing,
        icasphere=np.eye(len(rows)),
        icaweights=np.linalg.pinv(mixing),
    )
    savemat(folder / "x.set", dict(EEG=eeg), appendmat=False)
    return mne.preprocessing.read_ica_eeglab(folder / "x.set", verbose="error")


def interpolated(info, mixing, names=INTERPOLATED):
    filled = mne.EvokedArray(mixing.copy(), info.copy())
    filled.info["bads"] = names
    return filled.interpolate_bads(origin=factories.CENTRE).data


CHANGES = {
    "none": lambda info, mixing: mixing,
    "average": lambda info, mixing: mixing - mixing.mean(axis=0),
    "reference kept": lambda info, mixing: mixing - mixing[5],
    "linked": lambda info, mixing: mixing - mixing[[4, 5]].mean(axis=0),
    "interpolated": interpolated,
}
ROWS = {
    "all": np.arange(N),
    "subset": np.delete(np.arange(N), [0, 13, 14, 30]),
    "shuffled": np.random.default_rng(0).permutation(N),
}


def assert_found(ica, cap):
    operator = mne_ap.make_ap(ica.info, cap.fwd, None)
    fits = mne_ap.apply_ap_ica(ica, operator, 1, picks=[0, 1, 2])
    found = [fit.pos[0] for fit in fits]
    np.testing.assert_allclose(found, cap.fwd["source_rr"][LOCATIONS], atol=1e-7)
    assert max(fit.residual_variance for fit in fits) < 1


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("count", [20, None])
def test_sources_are_found(cap, tmp_path, change, rows, count):
    rows = ROWS[rows]
    mixing = CHANGES[change](cap.info, cap.mixing)[rows, : count or len(rows)]
    ica = through_file(tmp_path, cap.info, mixing, rows)
    if change == "interpolated" and len(rows) < N:  # from channels that the ICA lacks
        ica.info["bads"] = INTERPOLATED
    assert_found(ica, cap)


def test_directions_that_the_data_lack_are_not_taken_for_their_span(cap, tmp_path):
    mixing = interpolated(cap.info, cap.mixing, cap.info["ch_names"][1::2])
    assert_found(
        through_file(tmp_path, cap.info, mixing - mixing.mean(0), ROWS["all"]), cap
    )


def test_channels_from_an_unknown_interpolation(cap, tmp_path):
    mixing, made = cap.mixing.copy(), [9, 20, 27]
    weights = np.random.default_rng(0).dirichlet(np.ones(N - 3), 3)
    mixing[made] = weights @ np.delete(mixing, made, axis=0)
    ica = through_file(tmp_path, cap.info, mixing, ROWS["all"])
    with pytest.warns(RuntimeWarning, match=r"lacked 3 dim.*ica.info\['bads'\]"):
        mne_ap.apply_ap_ica(ica, mne_ap.make_ap(ica.info, cap.fwd, None), 1, picks=0)
    ica.info["bads"] = INTERPOLATED
    assert_found(ica, cap)


def write_trials(path, trials):
    """Store trials whose data are their numbers; events are types by their sample."""

    def table(names, rows):
        return np.array(rows, [(name, object) for name in names.split()])

    events = [
        (kind, 20.0 * i + 6 + sample, i + 1)
        for i, trial in enumerate(trials)
        for sample, kind in trial.items()
    ]
    kinds = [(np.array(list(trial.values()), object),) for trial in trials]
    eeg = dict(
        nbchan=2, trials=len(trials), pnts=20, srate=100.0, xmin=-0.05, xmax=0.14
    )
    eeg["data"] = 1e6 * np.ones((2, 20, 1)) * np.arange(len(trials))
    eeg["chanlocs"] = table("labels", [("Cz",), ("Pz",)])
    eeg["event"], eeg["epoch"] = (
        table("type latency epoch", events),
        table("eventtype", kinds),
    )
    savemat(path, dict(EEG=eeg), appendmat=False)


def trials_read(path, condition, index=None):
    found = read_conditions(path, condition and [condition], index, Cut((0, 1)))[0]
    return found.popitem()[1].get_data()[:, 0, 0].round().tolist()


@pytest.mark.parametrize(("go", "stop", "rt"), [("go", "stop", "rt"), (1, 2, 0)])
def test_a_condition_is_every_trial_of_its_event(tmp_path, go, stop, rt):
    trials = [
        {0: go},
        {0: go, 8: rt},
        {0: stop, 12: go},
        {-3: rt, 0: go},
        {0: stop, 7: rt},
        {0: go, 13: stop},
    ]
    write_trials(path := tmp_path / "x.set", trials)
    assert trials_read(path, f"{go}") == [0, 1, 3, 5]
    assert trials_read(path, f"{stop}") == [2, 4]
    assert trials_read(path, f"{go}/{rt}") == [1, 3]
    assert trials_read(path, f"both={stop},{go}/{rt}") == [1, 2, 3, 4]
    assert trials_read(path, None, 0) == [0, 5]
    with pytest.raises(ValueError, match=f"No trial has '{rt}' at time zero"):
        trials_read(path, f"{rt}")
    with pytest.raises(ValueError, match="No event is 'g'"):
        trials_read(path, "g")


def test_a_tag_of_the_locking_event_does_not_lock_another(tmp_path):
    trials = [{0: "Stim/A", 9: "Stim/B"}, {0: "Stim/A"}, {0: "Stim/C", 4: "Stim/A"}]
    write_trials(path := tmp_path / "x.set", trials)
    assert trials_read(path, "stim/a") == [0, 1]
    with pytest.raises(ValueError, match="No trial has 'Stim/B' at time zero"):
        trials_read(path, "Stim/B")


def test_an_event_a_sample_before_the_locking_one_does_not_lock(tmp_path):
    write_trials(path := tmp_path / "x.set", [{0: "go"}, {-1: "go", 0: "stop"}])
    assert trials_read(path, "go") == [0]
    assert trials_read(path, "stop") == [1]


def test_trials_without_any_event_at_zero(tmp_path):
    write_trials(path := tmp_path / "x.set", [{3: "go", 9: "rt"}, {3: "stop"}])
    with pytest.warns(RuntimeWarning, match="no event at time zero"):
        assert trials_read(path, "go") == [0]


def test_continuous_data_with_a_boundary_at_the_start_or_without_an_end(tmp_path):
    events = [("boundary", 0.5), ("go", 301.0)]
    eeg = dict(nbchan=2, trials=1, pnts=1000, srate=100.0, xmin=0.0, data="x.fdt")
    eeg["chanlocs"] = np.array([("Cz",), ("Pz",)], [("labels", object)])
    eeg["event"] = np.array(events, [("type", object), ("latency", object)])
    savemat(path := tmp_path / "x.set", eeg, appendmat=False)
    samples = 1e6 * np.repeat(np.arange(1000, dtype="<f4"), 2)
    samples.tofile(tmp_path / "x.fdt")
    assert trials_read(path, "go") == [300]
    samples[:500].tofile(tmp_path / "x.fdt")
    with pytest.raises(ValueError, match="x.set is not complete"):
        trials_read(path, "go")


def write_matlab_73(path, fields):
    """Store numbers, and structure arrays given as a dict of lists, as MATLAB 7.3 does."""
    h5py = pytest.importorskip("h5py")
    pytest.importorskip("pymatreader")

    def store(group, name, value):
        kind = "char" if isinstance(value, str) else "double"
        if kind == "char":
            value = np.array([[ord(letter)] for letter in value], "uint16")
        else:
            value = np.atleast_2d(value).astype(float).T
        dataset = group.create_dataset(name, data=value)
        dataset.attrs["MATLAB_class"] = np.bytes_(kind)
        return dataset.ref

    with h5py.File(path, "w", userblock_size=512) as file:
        cells = file.create_group("#refs#")
        for name, value in fields.items():
            if not isinstance(value, dict):
                store(file, name, value)
                continue
            structure = file.create_group(name)
            structure.attrs["MATLAB_class"] = np.bytes_("struct")
            for key, items in value.items():
                refs = [[store(cells, str(len(cells)), item)] for item in items]
                structure.create_dataset(key, data=refs, dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def test_matlab_73_files(tmp_path):
    path = tmp_path / "x.set"
    common = dict(nbchan=2, pnts=20, srate=100, xmin=-0.05, xmax=0.14)
    common["chanlocs"] = dict(labels=["Cz", "Pz"])
    data = np.arange(40.0).reshape(2, 20)
    write_matlab_73(path, common | dict(trials=1, data=data))
    (average,) = read_conditions(path, None, None, Cut((0, 1)))[0].values()
    assert average.tmin == pytest.approx(-0.05)
    np.testing.assert_allclose(average.data, 1e-6 * data)

    events = dict(type=["go", "rt", "go"], latency=[6, 34, 46], epoch=[1, 2, 3])
    data = 1e6 * np.ones((2, 20, 1)) * np.arange(3)
    epochs = dict(
        trials=3, data=data, event=events, epoch=dict(eventtype=events["type"])
    )
    write_matlab_73(path, common | epochs)
    assert trials_read(path, "go") == [0, 2]
    with pytest.raises(ValueError, match="No trial has 'rt' at time zero"):
        trials_read(path, "rt")


def test_tags_select_fif_epochs_too(tmp_path):
    data = np.ones((1, 2, 5)) * np.arange(4)[:, None, None]
    events = np.c_[10 * np.arange(4), [0] * 4, [1, 2, 3, 2]]
    names = {"tone": 1, "tone/left": 2, "flash/left": 3}
    epochs = mne.EpochsArray(data, mne.create_info(2, 100.0, "eeg"), events, 0, names)
    epochs.save(path := tmp_path / "x-epo.fif")
    assert trials_read(path, "tone") == [0, 1, 3]
    assert trials_read(path, "left") == [1, 2, 3]
