"""EDF and BDF files, written byte by byte, give their true voltages, codes and times."""

from dataclasses import dataclass

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_ap.adapters.files.formats import open_recording

N_RECORDS, RATE = 6, 50  # a record lasts 0.1 s, and has this many samples
MICROVOLTS = np.random.default_rng(0).uniform(-80, 80, N_RECORDS * RATE)


@dataclass
class Signal:
    label: str
    values: np.ndarray
    unit: bytes = b"uV"
    #: The physical range; None stores the values as they are.
    limits: tuple | None = (-100, 100)


def write(path, signals, starts=None, annotations_label=None):
    """Write a file. With the records' ``starts`` (s), it is of the discontinuous kind."""
    kind = path.suffix[1:].upper()
    width = 3 if kind == "BDF" else 2
    lowest, highest = -(2 ** (8 * width - 1)), 2 ** (8 * width - 1) - 1
    rows, blocks = [], []
    for signal in signals:
        limits = signal.limits or (lowest, highest)
        digital = np.interp(signal.values, limits, (lowest, highest)).round()
        records = digital.astype("<i4").view("u1").reshape(N_RECORDS, -1, 4)
        blocks.append([record[:, :width].tobytes() for record in records])
        rows.append((signal.label, signal.unit, *limits, records.shape[1]))
    if starts is not None:
        rows.append((annotations_label or f"{kind} Annotations", b"", -1, 1, 20))
        stamps = [f"+{start}\x14\x14\0".encode() for start in starts]
        blocks.append([stamp.ljust(20 * width, b"\0") for stamp in stamps])

    def fields(size, *values):
        texts = (x if isinstance(x, bytes) else str(x)[:size].encode() for x in values)
        return b"".join(text.ljust(size) for text in texts)

    labels, units, minima, maxima, n_samples = zip(*rows, strict=True)
    n = len(rows)
    header = [
        fields(8, b"\xffBIOSEMI" if kind == "BDF" else 0),
        fields(80, "X X X X", "Startdate X X X X"),
        fields(8, "02.03.21", "10.00.00", 256 * (n + 1)),
        fields(44, "" if starts is None else f"{kind}+D"),
        fields(8, N_RECORDS, 0.1) + fields(4, n),
        fields(16, *labels) + fields(80 * n, ""),
        fields(8, *units, *minima, *maxima, *n * [lowest], *n * [highest]),
        fields(80 * n, "") + fields(8, *n_samples) + fields(32 * n, ""),
    ]
    data = [block[i] for i in range(N_RECORDS) for block in blocks]
    path.write_bytes(b"".join(header + data))
    return path


#: Microvolts per unit.
UNITS = {
    b"uV": 1,
    b"UV": 1,
    b"uVolt": 1,
    b"microV": 1,
    b"Microvol": 1,
    b"uV\0\0\0\0\0\0": 1,
    "\xb5V".encode("latin1"): 1,
    "\xb5V".encode(): 1,
    "\u03bcV".encode(): 1,
    "\u03bcV".encode("shift_jis"): 1,
    b"nV": 1e-3,
    b"nanovolt": 1e-3,
    b"mV": 1e3,
    b"mv": 1e3,
    b"milliV": 1e3,
    b"Volts": 1e6,
}


def in_all_units():
    return [
        Signal(f"E{i}", MICROVOLTS / size, unit, (-100 / size, 100 / size))
        for i, (unit, size) in enumerate(UNITS.items())
    ]


def assert_true_voltages(raw):
    expected = np.tile(MICROVOLTS, (len(raw.ch_names), 1))
    assert_allclose(1e6 * raw.get_data(), expected, atol=0.01)


@pytest.mark.parametrize("name", ["x.edf", "x.bdf"])
def test_every_spelling_of_a_unit(name, tmp_path):
    assert_true_voltages(open_recording(write(tmp_path / name, in_all_units())))


def test_units_inside_bids(tmp_path):
    (folder := tmp_path / "sub-1/eeg").mkdir(parents=True)
    (tmp_path / "dataset_description.json").write_text("{}")
    path = write(folder / "sub-1_task-a_eeg.edf", in_all_units())
    assert_true_voltages(open_recording(path))


@pytest.mark.filterwarnings("ignore:.*Channel names are not unique")
def test_units_of_channels_with_one_label(tmp_path):
    signals = [Signal("Cz", MICROVOLTS, unit) for unit in (b"uV", b"uVolt")]
    assert_true_voltages(open_recording(write(tmp_path / "x.edf", signals)))


def test_an_unknown_unit_is_named(tmp_path):
    signals = [Signal("Cz", MICROVOLTS, b"counts"), Signal("SpO2", MICROVOLTS, b"%")]
    with pytest.warns(RuntimeWarning, match=r"volts: Cz \(the header says 'counts'\)"):
        open_recording(write(tmp_path / "x.edf", signals))


@pytest.mark.parametrize(
    ("name", "label", "limits", "step"),
    [
        ("x.edf", "MARKER", (0, 255), 1),
        ("x.edf", "MARKER", None, 1),
        ("x.edf", "Marker", (0, 254), 2),
        ("x.edf", "Trigger", (0, 254), 1),
        ("x.bdf", "MarkerValueInt", (-7, 1000), 1),
        ("x.bdf", "Status", None, 1),
    ],
)
def test_codes_come_back_whole(name, label, limits, step, tmp_path):
    onsets, codes = np.arange(20, 280, 20), np.arange(1, 14)
    values = np.zeros(len(MICROVOLTS))
    values[onsets] = values[onsets + 1] = codes
    signals = [Signal("Cz", MICROVOLTS), Signal(label, values[::step], limits=limits)]
    raw = open_recording(write(tmp_path / name, signals))
    assert raw.get_channel_types() == ["eeg", "stim"]
    assert_array_equal(mne.find_events(raw)[:, [0, 2]], np.c_[onsets, codes])


def test_an_analog_marker_gives_no_events(tmp_path):
    signals = [Signal("Cz", MICROVOLTS), Signal("Marker", MICROVOLTS)]
    raw = open_recording(write(tmp_path / "x.edf", signals))
    assert "stim" not in raw.get_channel_types()


@pytest.mark.parametrize(
    ("name", "label"), [("x.edf", None), ("x.bdf", None), ("x.bdf", "EDF Annotations")]
)
def test_only_a_true_pause_is_refused(name, label, tmp_path):
    signals, path = [Signal("Cz", MICROVOLTS)], tmp_path / name
    starts = 0.25 + 0.1 * np.arange(N_RECORDS)  # with rounding errors, as writers leave
    assert_true_voltages(open_recording(write(path, signals, starts, label)))
    starts[2:] += 0.004
    with pytest.raises(ValueError, match="has pauses"):
        open_recording(write(path, signals, starts, label))
    path.write_bytes(path.read_bytes()[:-200])  # a missing end does not hide them
    with pytest.raises(ValueError, match="has pauses"):
        open_recording(path)


def test_a_missing_end_is_told_once(tmp_path):
    path = write(tmp_path / "x.bdf", [Signal("Cz", MICROVOLTS)])
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.warns(RuntimeWarning, match="ends after 0.4 s.*says 0.6") as heard:
        open_recording(path)
    assert len(heard) == 1
