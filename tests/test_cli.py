import subprocess
import sys

import factories
import mne
import pytest

import mne_ap
from mne_ap.cli import main


@pytest.fixture
def command(toy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    other = mne.EvokedArray(
        toy.evoked.data + 1e-12, toy.info, -0.02, comment="<b>offset"
    )
    mne.write_evokeds("x-ave.fif", [toy.evoked, other])
    toy.fwd.save("x-fwd.fif")
    toy.cov.save("x-cov.fif")
    return [
        "fit",
        "x-ave.fif",
        "--fwd",
        "x-fwd.fif",
        "--cov",
        "x-cov.fif",
        "--n-sources",
        "2",
    ]


def test_fit(toy, command, tmp_path, capsys):
    options = "--condition toy --tmin 0 --tmax 0.08 --search single"
    options += " --out x-ap.h5 --report x.html"
    assert main([*command, *options.split()]) == 0
    fit = mne_ap.read_dipole_fit("x-ap.h5")
    factories.assert_same_fit(
        fit,
        mne_ap.apply_ap(
            toy.evoked.copy().crop(0, 0.08), toy.operator, 2, search="single"
        ),
    )
    assert capsys.readouterr().out.strip() == repr(fit)
    assert "peak_nAm" in (tmp_path / "x.html").read_text("utf-8")

    again = "--condition 1 --baseline none -0.01 --n-sources auto --out x-ap.h5"
    assert main([*command, *again.split()]) == 1
    assert "add --overwrite" in capsys.readouterr().err
    assert main([*command, *again.split(), "--overwrite"]) == 0
    assert mne_ap.read_dipole_fit("x-ap.h5").pos == pytest.approx(toy.positions)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--condition: 0: 'toy', 1: '<b>offset'"),
        ("--condition 5", "No condition is '5'"),
        ("--index -1", "No condition is number -1"),
        ("--condition 0 --tmin 70 --tmax 110", "are in seconds"),
        ("--condition 0 --baseline 5 6", "aseline"),
        ("--condition 0 --fwd x-cov.fif", "x-cov.fif is not a forward"),
        ("--condition 0 --cov none.fif", "no file none.fif"),
        ("--condition 0 --n-sources 0", "positive integer"),
        ("--condition 0 --out x.txt", "must end in .h5"),
        ("--condition 0 --report no/x.html", "does not exist"),
        ("--condition 0 --subject toy", "need --trans"),
        ("--condition 0 --trans x-cov.fif", "is not a head-MRI transform"),
        ("--n-sources two", "integer or auto"),
    ],
)
def test_mistakes_end_in_one_line(command, capsys, options, message):
    try:
        status = main([*command, *options.split()])
    except SystemExit as stop:
        status = stop.code
    (line,) = capsys.readouterr().err.splitlines()
    assert status in (1, 2)
    assert line.startswith("mne-ap: error: ")
    assert message in line


def test_conditions_named_with_numbers(toy, command, capsys):
    averages = [
        mne.EvokedArray(toy.evoked.data, toy.info, tmin, name)
        for tmin, name in ((1, "1"), (2, "2"), (3, "2"))
    ]
    mne.write_evokeds("x-ave.fif", averages, overwrite=True)
    assert main(command) == 1
    assert (
        "'1' (--index 0), '2' (--index 1), '2' (--index 2)" in capsys.readouterr().err
    )
    for options, start in (
        ("--condition 1", "'1', 1 to"),
        ("--index 1", "'2', 2 to"),
        ("--index 2", "'2', 3 to"),
    ):
        assert main([*command, *options.split()]) == 0
        assert start in capsys.readouterr().out


def test_a_raw_file_is_no_average(toy, command, capsys):
    mne.io.RawArray(toy.evoked.data, toy.info).save("x_raw.fif")
    assert main(["fit", "x_raw.fif", *command[2:]]) == 1
    assert "x_raw.fif is not an evoked file" in capsys.readouterr().err


@pytest.mark.filterwarnings("always:Subject 'bare' gets no MNI")
def test_report_of_a_subject_without_surfaces(command, tmp_path, capsys):
    (tmp_path / "bare").mkdir()
    options = "--index 0 --trans fsaverage --subject bare --subjects-dir ."
    assert main([*command, *options.split(), "--report", "x.html"]) == 0
    assert capsys.readouterr().err.count("mne-ap: warning: Subject 'bare'") == 1
    assert "<img" in (tmp_path / "x.html").read_text("utf-8")


def test_demo(head, tmp_path):
    run = subprocess.run(
        [sys.executable, "-m", "mne_ap", "demo", "--seed", "3"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    rows = [line.split() for line in run.stdout.splitlines()]
    true, found = (
        [r[1:] for r in rows if r[:1] == [name]]
        for name in ("true", "alternating_projection")
    )
    assert len(true) == 2
    assert [row[:4] for row in found] == [[*row, "0.0"] for row in true]
    assert (tmp_path / "mne-ap-demo.png").read_bytes().startswith(b"\x89PNG")
    assert not run.stderr
