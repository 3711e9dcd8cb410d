import csv
import html
import subprocess
import sys
from functools import partial

import factories
import mne
import numpy as np
import pandas
import pytest

import mne_ap
from mne_ap.cli import fit as fit_command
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
        ("--condition 0 --refine", "steps of 15 mm"),
        ("--condition 0 --bem x-cov.fif", "only by --refine"),
        ("--condition 0 --refine --bem x-cov.fif", "is not a BEM solution"),
        ("--condition 0 --table x.xlsx", "must end in .csv"),
        ("--condition 0 --prior 50", "50e-9 for 50 nAm"),
        ("--condition 0 --reduce-rank 2", "invalid choice"),
        ("--condition 0 --b 5 6", "aseline"),
        ("--condition 0 --re x.txt", "must end in .html"),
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


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--prior auto --reduce-rank", dict(prior="auto", reduce_rank=True)),
        (
            "--symmetric --prior auto --reduce-rank auto",
            dict(symmetric=True, prior="auto", reduce_rank="auto"),
        ),
        ("--prior 30e-9 --reduce-rank False", dict(prior=30e-9, reduce_rank=False)),
    ],
)
def test_options_reach_the_fit(toy, command, capsys, flags, options):
    del command[4:6]  # the covariance
    assert main([*command, "--index", "0", "--out", "x-ap.h5", *flags.split()]) == 0
    assert "note: No --cov" in capsys.readouterr().err
    fit = mne_ap.read_dipole_fit("x-ap.h5")
    expected = mne_ap.apply_ap(toy.evoked, toy.operator, 2, **options)
    factories.assert_same_fit(fit, expected)
    assert fit.record.log.reduce_rank == options["reduce_rank"]
    assert fit.record.log.prior == pytest.approx(expected.record.log.prior, 1e-3)


def test_eeg_with_nothing_but_its_file(real, tmp_path, monkeypatch, capsys):
    coarse = partial(mne_ap.make_template_head, pos=10.0)
    monkeypatch.setattr("mne_ap.cli.fit.make_template_head", coarse)
    monkeypatch.chdir(tmp_path)
    evoked = real.auditory_55().pick("eeg")
    head = coarse(evoked.info)
    grid = mne.transforms.apply_trans(head.trans, head.fwd["source_rr"])
    location = np.linalg.norm(grid - [-0.04, -0.02, 0.05], axis=1).argmin()
    truth = [location], np.array([[0, 1.0, 0]]), factories.courses(1)
    factories.make_evoked(evoked.info, head.fwd, *truth, noise=0.1).save("x-ave.fif")
    line = "fit x-ave.fif --n-sources 1"
    assert main(f"{line} --refine --table x.csv --report x.html".split()) == 0
    assert f"scaled by {head.scale:.2f}" in capsys.readouterr().err
    (row,) = pandas.read_csv("x.csv").itertuples()
    found = row.mri_x_mm, row.mri_y_mm, row.mri_z_mm
    np.testing.assert_allclose(found, 1000 * grid[location], atol=1)
    assert row.region.endswith("central-lh")
    page = (tmp_path / "x.html").read_text("utf-8")
    for text in (
        "template fsaverage",
        "ad hoc levels",
        "Slices of the MRI",
        row.region,
    ):
        assert text in page
    assert main(f"{line} --trans fsaverage".split()) == 1
    assert "--trans needs --fwd" in capsys.readouterr().err


def test_refine_on_real_data(real, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    real.auditory_55().pick("meg").save("x-ave.fif")
    real.sample_forward(15.0).save("x-fwd.fif")
    real.sample_cov().save("x-cov.fif")
    mne.write_bem_solution("x-bem-sol.fif", real.sample_bem())
    line = "fit x-ave.fif --fwd x-fwd.fif --cov x-cov.fif --n-sources 2 --tmin 0.08"
    line += " --tmax 0.1 --refine --bem x-bem-sol.fif --table x.csv --report x.html"
    assert main(line.split()) == 0
    table = pandas.read_csv("x.csv").sort_values("x_mm")
    found = table[["x_mm", "y_mm", "z_mm"]].to_numpy()
    assert np.linalg.norm(found - 1000 * real.AUDITORY_55, axis=1).max() < 6
    assert (table["conf_mm"] < 10).all()
    page = html.unescape((tmp_path / "x.html").read_text("utf-8"))
    for fact in (
        f"mne_ap {mne_ap.__version__}, MNE-Python {mne.__version__}",
        "302 after whitening",
        f"full, with {real.sample_cov()['nfree']} degrees of freedom",
        "102 magnetometers, 203 planar gradiometers; 3 direction(s)",
        "in a BEM, with min_dist=5 mm",
        f"mne-ap {line}",
    ):
        assert fact in page


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("=1+1", "'=1+1"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("-20 dB", "'-20 dB"),
        ('a,"b"\n=c', 'a,"b"\n=c'),
        ("Töne", "Töne"),
    ],
)
def test_table_keeps_text_as_text(toy, command, tmp_path, name, cell):
    evoked = toy.evoked.copy()
    evoked.comment = name
    evoked.save("x-ave.fif", overwrite=True)
    assert main([*command, "--table", "x.csv"]) == 0
    with (tmp_path / "x.csv").open(newline="", encoding="utf-8-sig") as file:
        assert [row["condition"] for row in csv.DictReader(file)] == [cell, cell]
    expected = toy.fit.to_data_frame()
    found = pandas.read_csv("x.csv")[expected.columns]
    pandas.testing.assert_frame_equal(found, expected, check_dtype=False, atol=1e-3)
    assert main([*command, "--table", "x.csv"]) == 1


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


def test_rotating(command):
    assert main([*command, "--index", "0", "--rotating", "--out", "x-ap.h5"]) == 0
    assert np.ptp(mne_ap.read_dipole_fit("x-ap.h5")[0].ori, axis=0).max() > 0.1


def test_rotating_is_refined_where_the_head_has_a_conductor(toy, command, monkeypatch):
    fwd = factories.forward(toy.info, factories.volume(10.0))
    head = fit_command._Head(fwd, factories.sphere(), (None, None, None), "a sphere")
    monkeypatch.setattr(fit_command, "_template_head", lambda *_: head)
    del command[2:4]  # the forward
    options = "--index 0 --rotating --refine --out x-ap.h5"
    assert main([*command, *options.split()]) == 0
    fit = mne_ap.read_dipole_fit("x-ap.h5")
    np.testing.assert_allclose(fit.pos, toy.positions, atol=2e-3)
    assert "turning_percent" in fit.to_data_frame()
    assert fit.pos_cov is not None


def test_symmetric(command):
    assert main([*command, "--index", "0", "--symmetric", "--out", "x-ap.h5"]) == 0
    first, second = mne_ap.read_dipole_fit("x-ap.h5").pos
    np.testing.assert_allclose(first, second * [-1, 1, 1], atol=1e-7)


def test_the_trials_that_were_averaged_are_counted(toy, command, capsys):
    events = np.c_[50 * np.arange(4), [0] * 4, [1, 2, 3, 2]]
    names = {"go": 1, "go/rt": 2, "stop": 3}
    mne.EpochsArray([toy.evoked.data] * 4, toy.info, events, 0, names).save("x-epo.fif")
    options = "--condition go --tmin 0 --tmax 0.1"
    assert main(["localize", "x-epo.fif", *command[2:], *options.split()]) == 0
    out, err = capsys.readouterr()
    assert "Averaging 3 trial(s): 1 of 'go', 2 of 'go/rt'." in err
    assert ", 3 trials, " in out
