"""Files of Neuroscan, Curry and BESA give the data, times and positions put into them."""

import struct

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from mne_ap.adapters.files import cnt
from mne_ap.adapters.files.formats import open_recording
from mne_ap.adapters.sensors.electrodes import as_electrodes

NAMES = ["Fp1", "Fp2", "T7", "Cz", "T8", "Pz", "O1", "O2"]
#: BESA's angles, in degrees.
THETA = np.array([-92, 92, -92, 0, 92, 46, -92, 92])
PHI = np.array([-72, 72, 0, 0, 0, -90, 72, -72])
DIRECTIONS = np.c_[
    np.sin(np.radians(THETA)) * np.cos(np.radians(PHI)),
    np.sin(np.radians(THETA)) * np.sin(np.radians(PHI)),
    np.cos(np.radians(THETA)),
]
PLACES = DIRECTIONS * [78, 97, 90] + [0, 8, 40]  # mm, in head coordinates
FIDUCIALS = {"Nasion": [0, 101, 0], "Left ear": [-75, 0, 0], "Right ear": [77, 0, 0]}
MICROVOLTS = np.random.default_rng(0).normal(0, 20, (len(NAMES), 120)).round(1)


def positions(inst):
    return 1000 * np.array([ch["loc"][:3] for ch in inst.info["chs"]])


def write_cnt(path, counts, n_bits, stated_samples, has_layout=True):
    """Write a Neuroscan file of 0.1 µV a count, with the code 5 at sample 40."""
    data = counts.T.astype(f"<i{n_bits // 8}").tobytes()
    start = 900 + 75 * len(NAMES)
    header = bytearray(start)
    header[:11] = b"Version 3.0"
    struct.pack_into("<H4xH", header, 370, len(NAMES), 200)
    struct.pack_into("<i", header, 864, stated_samples)
    struct.pack_into("<i4xi", header, 886, start + len(data), 1)
    for i, name in enumerate(NAMES):
        offset = 900 + 75 * i
        struct.pack_into("10s", header, offset, name.encode())
        if has_layout:
            struct.pack_into("<ff", header, offset + 19, *(200 + PLACES[i, :2]))
        struct.pack_into("<f8xf", header, offset + 59, 20.48, 1)
    event = struct.pack("<HBBi", 5, 0, 0, start + 41 * len(NAMES) * n_bits // 8)
    path.write_bytes(header + data + struct.pack("<Bii", 1, len(event), 0) + event)
    return path


@pytest.mark.parametrize(("n_bits", "offset"), [(16, 0), (32, 0), (32, 500_000)])
@pytest.mark.parametrize("stated_samples", [120, 0, 77])
def test_neuroscans_sample_width(n_bits, offset, stated_samples, tmp_path):
    counts = (10 * MICROVOLTS).round() + offset
    path = write_cnt(tmp_path / "x.cnt", counts, n_bits, stated_samples)
    if stated_samples == 77 and not mne.utils.check_version("mne", "1.12"):
        with pytest.raises(ValueError, match="Update MNE"):
            open_recording(path)
        return
    raw = open_recording(path)
    assert_allclose(1e7 * raw.get_data(), counts, rtol=1e-6)
    assert_allclose(raw.annotations.onset, [40 / 200])


@pytest.mark.parametrize("has_layout", [True, False])
def test_neuroscans_layout_is_no_position(has_layout, tmp_path):
    path = write_cnt(tmp_path / "X.CNT", 10 * MICROVOLTS, 16, 120, has_layout)
    found = as_electrodes(open_recording(path), None, None)[0]
    unplaced = mne.io.RawArray(MICROVOLTS, mne.create_info(NAMES, 200.0, "eeg"))
    assert_allclose(positions(found), positions(as_electrodes(unplaced, None, None)[0]))


def test_a_cnt_that_cannot_be_read_says_why(tmp_path):
    path = write_cnt(tmp_path / "x.cnt", 0 * MICROVOLTS, 16, 0)
    content = path.read_bytes()
    for size, message in (None, "16 or 32 bits"), (2000, "cut short"), (50, "shorter"):
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match=message):
            open_recording(path)


def test_a_crash_of_ants_reader_is_an_error(tmp_path, monkeypatch):
    pytest.importorskip("antio")
    (path := tmp_path / "x.cnt").write_bytes(b"RIFF\x04\0\0\0CNT ")
    monkeypatch.setattr(mne.io, "read_raw_ant", lambda path, verbose: "by ANT's reader")
    monkeypatch.setattr(cnt, "_ANT_TRIAL", "pass")
    assert open_recording(path) == "by ANT's reader"
    monkeypatch.setattr(cnt, "_ANT_TRIAL", "import os; os._exit(139)")
    with pytest.raises(ValueError, match="reader crashes on it"):
        open_recording(path)


def write_curry(path, places, landmarks=None, sweeps=(), names=NAMES):
    """Write data of 500 Hz. A sweep is its label, its type and its number of trials."""
    pytest.importorskip("curryreader")
    if sweeps:
        pytest.importorskip("mne", "1.11")
    parameters = dict(
        NumSamples=120 // max(len(sweeps), 1),
        NumChannels=len(NAMES),
        NumTrials=max(len(sweeps), 1),
        SampleFreqHz=500,
        SampleTimeUsec=2000,
        TriggerOffsetUsec=-14000 if sweeps else 0,
        DataFormat=6,
        DataSampOrder="SAMP",
        DataByteOrder="INTEL",
        AmplifierInfo="",
    )
    for name in "Year", "Month", "Day", "Hour", "Min", "Sec", "Millisec":
        parameters[f"Start{name}"] = 2021 if name == "Year" else 2

    def block(name, **values):
        rows = "".join(f"   {key} = {value}\n" for key, value in values.items())
        return f"{name} START\n{rows}{name} END\n\n"

    def listing(name, rows):
        text = "".join("\t".join(map(str, np.atleast_1d(row))) + "\n" for row in rows)
        return f"{block(name)}{name} START_LIST\t# note\n{text}{name} END_LIST\n\n"

    header = block("DATA_PARAMETERS", **parameters)
    header += block("DEVICE_PARAMETERS", DataUnit="uV", NumChanThisGroup=len(NAMES))
    header += listing("CHAN_IN_FILE", range(1, len(NAMES) + 1))
    if sweeps:
        rows = [[nave, len(sweeps), kind, 0, 0, 0, 0] for _, kind, nave in sweeps]
        header += listing("EPOCH_INFORMATION", rows)
        header += listing("EPOCH_LABELS", [label for label, _, _ in sweeps])
    sensors = "\n" + listing("LABELS", names) + listing("SENSORS", places)
    if landmarks is not None:
        sensors += listing("LANDMARKS", landmarks) + listing("LM_REMARKS", FIDUCIALS)
    if path.suffix == ".dat":
        path.with_suffix(".dap").write_text(header)
        path.with_suffix(".rs3").write_text(sensors)
    else:
        path.with_suffix(".cdt.dpa").write_text(header + sensors, newline="\r\n")
    MICROVOLTS.T.astype("<f4").tofile(path)
    return path


@pytest.mark.parametrize(
    ("name", "opened"),
    [
        ("x.cdt", "x.cdt"),
        ("x.cdt", "x.cdt.dpa"),
        ("x.dat", "x.dat"),
        ("x.dat", "x.dap"),
    ],
)
def test_currys_axes_point_left_and_back(name, opened, tmp_path):
    write_curry(
        tmp_path / name, PLACES * [-1, -1, 1], names=[f"Q{i}" for i in range(8)]
    )
    raw = open_recording(tmp_path / opened)
    assert_allclose(positions(raw), PLACES, atol=1e-3)
    assert_allclose(1e6 * raw.get_data(), MICROVOLTS, atol=1e-4)


def test_names_overrule_currys_axes(tmp_path):
    raw = open_recording(write_curry(tmp_path / "x.cdt", PLACES))
    assert_allclose(positions(raw), PLACES, atol=1e-3)


@pytest.mark.parametrize("name", ["x.cdt", "x.dat"])
def test_currys_landmarks_tell_the_frame(name, tmp_path):
    turn = Rotation.from_rotvec([0.3, 0.2, 2.5])
    moved = (turn.apply(x) + 20 for x in (PLACES, list(FIDUCIALS.values())))
    raw = open_recording(write_curry(tmp_path / name, *moved))
    assert_allclose(positions(raw), PLACES, atol=1e-3)
    assert_allclose(
        1e6 * raw.copy().crop(0.02).get_data(), MICROVOLTS[:, 10:], atol=1e-4
    )


def test_currys_trials_keep_their_times_and_labels(tmp_path):
    sweeps = [("rare", 1, 1), ("usual", 1, 1), ("usual", 2, 1), ("rare", 1, 1)]
    path = write_curry(tmp_path / "x.cdt", PLACES * [-1, -1, 1], sweeps=sweeps)
    epochs = open_recording(path)
    trials = np.array(np.split(MICROVOLTS, 4, axis=1))
    assert_allclose(epochs.times, np.arange(-7, 23) / 500)
    assert_allclose(1e6 * epochs["rare"].get_data(), trials[[0, 3]], atol=1e-4)
    assert_allclose(1e6 * epochs["usual"].get_data(), trials[[1, 2]], atol=1e-4)
    assert_allclose(positions(epochs), PLACES, atol=1e-3)


def test_currys_averages(tmp_path):
    sweeps = [("left", 1, 45), ("right side", 2, 50)]
    path = write_curry(tmp_path / "x.cdt", PLACES * [-1, -1, 1], sweeps=sweeps)
    _, second = open_recording(path)
    assert (second.comment, second.nave, second.tmin) == ("right side", 50, -0.014)
    assert_allclose(1e6 * second.data, MICROVOLTS[:, 60:], atol=1e-4)


def write_besa(path, header, has_names=True):
    data = MICROVOLTS.T if path.suffix.lower() == ".mul" else MICROVOLTS
    rows = [NAMES] if has_names else []
    rows += [map(str, 2 * row) for row in data]
    path.write_text("\n".join([header, *map(" ".join, rows), ""]))
    return path


AVR = "Npts= 120 TSB= -20.0 DI= 2.0 SB= 2.0 SC= 200.0 Nchan= 8 SegmentName= Rare tone"
MUL = (
    "TimePoints= 120 Channels= 8 BeginSweep[ms]= -20.00 SamplingInterval[ms]= 2.000 "
    "Bins/uV= 2.000 Time=10:02:53 SegmentName=Rare tone"
)


@pytest.mark.parametrize(
    ("name", "header"),
    [("x.avr", AVR), ("X.AVR", AVR.replace("= ", "=")), ("x.mul", MUL), ("x.Mul", MUL)],
)
def test_besas_headers(name, header, tmp_path):
    (evoked,) = open_recording(write_besa(tmp_path / name, header))
    assert (evoked.ch_names, evoked.comment) == (NAMES, "Rare tone")
    assert_allclose(evoked.times, np.arange(-10, 110) / 500)
    assert_allclose(1e6 * evoked.data, MICROVOLTS)


@pytest.mark.parametrize("form", ["{} {} {}", "{}\t{}\t{}\t1", "SCP {} {} {} 85"])
@pytest.mark.parametrize("has_names", [True, False])
def test_besas_sidecar_gives_types_and_positions(form, has_names, tmp_path):
    rows = [form.format(*row) for row in zip(NAMES, THETA, PHI, strict=True)]
    rows[0] = "POL Fp1 -92 -72"
    (tmp_path / "x.elp").write_text("\n".join([*rows, "REF Fz 46 90", "", ""]))
    header = AVR if has_names else AVR.partition(" Nchan")[0]
    (evoked,) = open_recording(write_besa(tmp_path / "x.avr", header, has_names))
    assert evoked.ch_names == NAMES
    assert evoked.get_channel_types() == ["misc"] + 7 * ["eeg"]
    assert_allclose(positions(evoked)[1:], 95 * DIRECTIONS[1:], atol=1e-3)


def test_besas_faults_are_told(tmp_path):
    path = write_besa(tmp_path / "x.mul", MUL)
    (tmp_path / "x.elp").write_text("".join(f"EEG {name} 0 0\n" for name in NAMES))
    with pytest.warns(RuntimeWarning, match="positions in x.elp are not used"):
        (evoked,) = open_recording(path)
    assert evoked.get_montage() is None
    path.write_text("\n".join(path.read_text().splitlines()[:-5]))
    with pytest.raises(ValueError, match="8 channels of 120 samples, but has 8 of 115"):
        open_recording(path)
