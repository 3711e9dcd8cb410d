"""One cap, saved in every way, comes back the same or is refused with the cause."""

import json

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from mne_ap.adapters.files import place_electrodes
from mne_ap.adapters.files.bids_electrodes import bids_electrodes
from mne_ap.adapters.files.electrodes import as_montage, read_electrodes
from mne_ap.adapters.files.text_table import read_text
from mne_ap.adapters.sensors.names import is_auxiliary, matched, parts

CAP = mne.channels.make_standard_montage("biosemi32").get_positions()["ch_pos"]
NAMES = list(CAP)
#: In head coordinates (mm), and not of a standard size.
PLACES = 1000 * np.array(list(CAP.values())) * [0.85, 1.02, 0.9] + [0, 5, 40]
MARKS = np.array([[0, 98.0, 0], [-76, 0, 0], [76, 0, 0]])
TO_NOSE_FIRST = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])


def lines(form, places=PLACES, names=NAMES):
    rows = enumerate(zip(names, places, strict=True), 1)
    return "".join(
        form.format(i=i, n=n, x=x, y=y, z=z) + "\n" for i, (n, (x, y, z)) in rows
    )


def digitized(points):
    """Give them in cm, from a transmitter that lies askew at the neck."""
    return Rotation.from_rotvec([0.4, -1, 2]).apply(points) / 10 + [3, 12, -20]


TSV = "name\tx\ty\tz\n" + lines("{n}\t{x}\t{y}\t{z}")
FILES = {
    "a.txt": TSV,
    "bare.txt": lines("{n} {x} {y} {z}", PLACES / 1000),
    "CAP.TSV": "\ufeff" + TSV.replace("\n", "\r\n") + "VEOG\tn/a\tn/a\tn/a\r\n\r\n",
    "bare.csv": lines("{n},{x},{y},{z}", PLACES / 10),
    "german.csv": "Kappe 3;;;\n\nName;X (mm);Y (mm);Z (mm)\n"
    + lines("{n};{x};{y};{z}").replace(".", ","),
    "quoted.csv": "z,type,label,y,x\n"
    + lines('"{z}",cup,"{n}","{y}","{x}"').replace(".", ","),
    "stray.tsv": TSV + "Total\t900\t-700\t2000\n",
    "cartool.xyz": "32 1\n" + lines("{x} {y} {z} {n}"),
    "minus.tsv": TSV.replace("-", "\u2212"),
    "spaces.xyz": lines("{i}  {x}   {y} {z}   {n}"),
    "edf_names.csv": "name,x,y,z\n" + lines("EEG {n}-Ref,{x},{y},{z}"),
    "turned.tsv": "name\tx\ty\tz\n"
    + lines("{n}\t{x}\t{y}\t{z}", PLACES @ TO_NOSE_FIRST),
    "eeglab.ced": "Number\tlabels\ttheta\tradius\tX\tY\tZ\ttype\t\n"
    + lines("{i}\t{n}\t1\t0.5\t{x}\t{y}\t{z}\t   \t", PLACES @ TO_NOSE_FIRST)
    + "33\tEOG\t  \t  \t  \t  \t  \tEOG\t\n",
    "far.sfp": lines("{n} {x} {y} {z}", digitized(MARKS), ["FidNz", "FidT9", "FidT10"])
    + lines("{n} {x} {y} {z}", digitized(PLACES)),
    "cm.elc": "# ASA\nUnitPosition cm\nNumberPositions= 32\nPositions\n"
    + lines("{x} {y} {z}", PLACES / 10)
    + "Labels\n"
    + lines("{n}"),
    "new.elc": "UnitPosition mm\nPositions\n"
    + lines("{n} : {x} {y} {z}")
    + "Labels\n"
    + "\t".join(NAMES),
    "polhemus.pos": "32\n"
    + lines("{i}\t{n}\t{x}\t{y}\t{z}", digitized(PLACES))
    + lines("9{i}\t\t{x}\t{y}\t{z}", digitized(PLACES))
    + 2 * lines("{n}\t{x}\t{y}\t{z}", digitized(MARKS), ["nasion", "left", "right"]),
    "mne.hpts": lines("cardinal {n} {x} {y} {z}", MARKS, "213")
    + lines("eeg {n} {x} {y} {z}"),
    "scan.dat": lines("{n} 69 {x} {y} {z}", digitized(PLACES))
    + lines("{n} {x} {y} {z}", digitized(MARKS), ["Nasion 78", "Left 76", "Right 82"])
    + "Centroid 67 3 12 -20\n",
    "no_codes.dat": lines("{n} {x} {y} {z}", digitized(PLACES))
    + lines("{n} {x} {y} {z}", digitized(MARKS), ["Nasion", "Left", "Right"])
    + "Centroid 3 12 -20\n",
    "indexed.dat": lines("{i} {n} {x} {y} {z}"),
}


def placed(path, names=NAMES):
    evoked = mne.EvokedArray(
        np.zeros((len(names), 1)), mne.create_info(names, 100.0, "eeg")
    )
    place_electrodes(evoked, str(path))
    return 1000 * np.array([ch["loc"][:3] for ch in evoked.info["chs"]])


@pytest.mark.parametrize("name", FILES)
def test_every_way_gives_the_same_cap(name, tmp_path):
    (path := tmp_path / name).write_bytes(FILES[name].encode())
    assert_allclose(placed(path), PLACES, atol=1e-3)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_encodings_of_windows(encoding, tmp_path):
    (path := tmp_path / "x.txt").write_bytes(f"Größe 56\n{TSV}".encode(encoding))
    assert_allclose(placed(path), PLACES, atol=1e-3)


def test_angles_are_read_as_mne_does(tmp_path):
    rng = np.random.default_rng(0)
    angles = np.c_[rng.integers(-110, 110, 32), rng.integers(-89, 89, 32), np.ones(32)]
    names = [f"Q{i}" for i in range(32)]
    for name, text in {
        "x.txt": "Site Theta Phi\n" + lines("{n} {x:.0f} {y:.0f}", angles, names),
        "x.elp": lines("EEG {n} {x} {y} {z}", angles, names),
        "x.loc": lines("{i} {x} {y} {n}", np.abs(angles) / [0.4, 150, 1], names),
    }.items():
        (path := tmp_path / name).write_text(text)
        theirs = mne.channels.read_custom_montage(path).get_positions()["ch_pos"]
        assert_allclose(placed(path, names) / 1000, list(theirs.values()), atol=1e-6)


@pytest.mark.parametrize("has_marks", [False, True])
def test_bids_says_the_frame_of_numbered_electrodes(has_marks, tmp_path):
    names, sidecar = [f"Q{i}" for i in range(32)], dict(EEGCoordinateSystem="EEGLAB")
    points = PLACES @ TO_NOSE_FIRST
    if has_marks:
        marks = dict(zip(("NAS", "LPA", "RPA"), digitized(MARKS).tolist(), strict=True))
        points, sidecar = digitized(PLACES), dict(AnatomicalLandmarkCoordinates=marks)
    (tmp_path / "sub-1_coordsystem.json").write_text(json.dumps(sidecar))
    path = tmp_path / "sub-1_electrodes.tsv"
    path.write_text("name\tx\ty\tz\n" + lines("{n}\t{x}\t{y}\t{z}", points, names))
    assert_allclose(placed(path, names), PLACES, atol=1e-3)


#: Names that no montage of MNE has, so that they tell nothing of the axes.
OWN_NAMES = [f"Q{i}" for i in range(32)]


def write_table(path, points):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("name\tx\ty\tz\n" + lines("{n}\t{x}\t{y}\t{z}", points, OWN_NAMES))
    return path


def write_system(path, system, description=""):
    fields = dict(
        EEGCoordinateSystem=system, EEGCoordinateSystemDescription=description
    )
    path.write_text(json.dumps(fields))


def in_mm(montage):
    return 1000 * np.array(list(montage.get_positions()["ch_pos"].values()))


@pytest.mark.parametrize(
    "systems",
    [
        {"coordsystem.json": "CTF"},
        {"sub-1/sub-1_coordsystem.json": "4DBti", "coordsystem.json": "CapTrak"},
        {
            "sub-1/ses-a/eeg/sub-1_ses-a_coordsystem.json": "CapTrak",
            "sub-1/ses-a/eeg/sub-1_ses-a_run-2_coordsystem.json": "EEGLAB",
            "sub-1/ses-a/eeg/sub-1_ses-a_run-3_coordsystem.json": "CapTrak",
            "sub-1/ses-a/eeg/sub-1_ses-a_run-2_space-ACPC_coordsystem.json": "ACPC",
        },
    ],
)
def test_the_nearest_coordinate_system_is_inherited(systems, tmp_path):
    table = tmp_path / "sub-1/ses-a/eeg/sub-1_ses-a_run-2_electrodes.tsv"
    write_table(table, PLACES @ TO_NOSE_FIRST)
    (tmp_path / "dataset_description.json").write_text("{}")
    for name, system in systems.items():
        write_system(tmp_path / name, system)
    assert_allclose(in_mm(read_electrodes(table)), PLACES, atol=1e-3)


def test_a_recording_gets_its_own_table(tmp_path):
    folder = tmp_path / "study/sub-1/eeg"
    write_table(tmp_path / "electrodes.tsv", PLACES)  # outside the dataset
    shared = write_table(folder / "sub-1_electrodes.tsv", PLACES)
    own = write_table(folder / "sub-1_run-2_space-CTF_electrodes.tsv", PLACES)
    (tmp_path / "study/dataset_description.json").write_text("{}")
    assert bids_electrodes(folder / "sub-1_task-a_run-1_eeg.edf") == shared
    assert bids_electrodes(folder / "sub-1_task-a_run-2_eeg.edf") == own
    assert bids_electrodes(tmp_path / "study/sub-2/eeg/sub-2_task-a_eeg.edf") is None


@pytest.mark.parametrize(
    ("space", "description"),
    [
        ("", "EEGLAB"),
        ("", "CTF coordinates."),
        ("", "ALS orientation and the origin between the ears"),
        ("space-CTF_", None),
    ],
)
def test_other_ways_to_name_the_system(space, description, tmp_path):
    table = write_table(
        tmp_path / f"sub-1_{space}electrodes.tsv", PLACES @ TO_NOSE_FIRST
    )
    if description:
        write_system(tmp_path / "sub-1_coordsystem.json", "Other", description)
    assert_allclose(in_mm(read_electrodes(table)), PLACES, atol=1e-3)


@pytest.mark.parametrize("description", [None, "", "Converted from EEGLAB"])
def test_axes_that_nothing_tells_are_called_an_assumption(description, tmp_path):
    table = write_table(tmp_path / "eeg/sub-1_electrodes.tsv", PLACES)
    write_system(
        tmp_path / "coordsystem.json", "CTF"
    )  # of no dataset, so not inherited
    if description is not None:
        write_system(tmp_path / "eeg/sub-1_coordsystem.json", "Other", description)
    with pytest.warns(RuntimeWarning, match="does not tell which way.*--axes"):
        assert_allclose(in_mm(read_electrodes(table)), PLACES, atol=1e-3)


def test_given_axes_settle_it(tmp_path):
    right, anterior, superior = PLACES.T
    for axes, points in {
        "RAS": PLACES,
        "als": np.c_[anterior, -right, superior],
        "LIA": np.c_[-right, -superior, anterior],
    }.items():
        table = write_table(tmp_path / "cap.tsv", points)
        assert_allclose(in_mm(as_montage(table, axes)), PLACES, atol=1e-3)
    for axes in "RLS", "RA", "xyz", "RASS":
        with pytest.raises(ValueError, match="three letters"):
            as_montage(table, axes)


def test_neuroscans_codes_tell_numbered_points_apart(tmp_path):
    numbers = [str(i) for i in range(45, 77)]  # some are codes too
    (path := tmp_path / "x.dat").write_text(
        lines("{n} {x} {y} {z}", digitized(MARKS), ["1 78", "2 76", "3 82"])
        + lines("{n}\t69\t{x}\t{y}\t{z}", digitized(PLACES), numbers)
        + lines("\t32\t{x}\t{y}\t{z}", digitized(PLACES))
    )
    assert_allclose(placed(path, numbers), PLACES, atol=1e-3)
    assert len(read_electrodes(path).get_positions()["hsp"]) == 32
    path.write_text(path.read_text() + "77\t69\t1.5\t2.5\n")
    with pytest.raises(ValueError, match="Line 68"):
        read_electrodes(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("word", ["Töne", "fréquent", "señal", "€", "90°", "\u03bcV"])
def test_one_accent_in_a_small_table(word, encoding, tmp_path):
    text = f"onset\ttrial_type\n1.5\t{word}\n"
    # Windows has the micro sign, which is read as the Greek letter.
    (tmp_path / "x.tsv").write_bytes(text.replace("\u03bc", "\xb5").encode(encoding))
    assert read_text(tmp_path / "x.tsv") == text


def test_a_title_in_another_code_page_does_no_harm(tmp_path):
    (path := tmp_path / "x.txt").write_bytes(f"電極、位置\n{TSV}".encode("shift_jis"))
    assert_allclose(placed(path), PLACES, atol=1e-3)


def test_xml_of_digitizers(tmp_path):
    pytest.importorskip("defusedxml")
    form = "<E><Name>{n}</Name><X>{x}</X><Y>{y}</Y><Z>{z}</Z></E>"
    body = lines(form, np.r_[MARKS, PLACES], ["Nasion", "LPA", "RPA", *NAMES])
    layout = f"<ElectrodeLayout>{lines('<E><Name>{n}</Name></E>')}</ElectrodeLayout>"
    text = f"<F>{layout}<CapTrakElectrodeList>{body}</CapTrakElectrodeList></F>"
    (path := tmp_path / "x.bvct").write_text(text)
    assert_allclose(placed(path), PLACES, atol=1e-3)
    path.write_text(text.replace("<Name>Cz</Name><X>", "<Name>Pz</Name><X>"))
    with pytest.raises(ValueError, match="stands twice: Pz"):
        read_electrodes(path)
    form = "<s><name>{n}</name><number>{i}</number><type>T</type>"
    form += "<x>{x}</x><y>{y}</y><z>{z}</z></s>"
    sides = ["Nasion", "Left periauricular point", "Right periauricular point"]
    body = lines(form.replace("T", "0"), PLACES / 10) + lines(
        form.replace("T", "2"), MARKS / 10, sides
    )
    (path := tmp_path / "x.xml").write_text(
        f'<c xmlns="egi"><sensorLayout><sensors>{body}</sensors></sensorLayout></c>'
    )
    assert_allclose(placed(path, [f"E{i}" for i in range(1, 33)]), PLACES, atol=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TSV + "CZ\t1\t2\t130\n", "stands twice: CZ, Cz"),
        (TSV.replace("\nCz\t", "\nCz\t?"), "Line 33 .* is no electrode"),
        ("name,x,y,z\n" + lines("{n},{x},{y},{z}").replace(".", ","), "Line 2"),
        (lines("{n} {x} {y} 1"), "do not lie on a head"),
        (lines("{n} {x} {y} {z} {i}"), "put those words into a header"),
        (lines("{i} {x} {y} {z} {n}") + "33 1.5 80.5 X\n", "Line 33"),
        ("Electrodes\n", "0 named electrode"),
        ("", "is empty"),
    ],
)
def test_refusals(text, message, tmp_path):
    (path := tmp_path / "x.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_electrodes(path)


def test_names_of_clinics():
    known = ["Fp1", "T7", "Cz", "E7", "FT9"]
    names = [
        "EEG FP1-REF",
        "fp1-LE",
        "EEG T3-Ref",
        "Cz..",
        "EEG 007",
        "T1",
        "Cz_avg",
        "POz",
    ]
    assert list(matched(names, known).values()) == [
        "Fp1",
        "Fp1",
        "T7",
        "Cz",
        "E7",
        "FT9",
        "Cz",
    ]
    assert parts("EEG T8-P8-1") == parts("EEG T8 - EEG P8") == ("t8", "p8")
    others = (
        "EEG EKG1-REF",
        "ECG",
        "PHOTIC-REF",
        "EEG LOC-REF",
        "VEOG",
        "POL DC03",
        "EOG left",
    )
    assert all(map(is_auxiliary, others))
    for montage in mne.channels.get_builtin_montages():
        assert not any(
            map(is_auxiliary, mne.channels.make_standard_montage(montage).ch_names)
        )
