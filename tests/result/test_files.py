import subprocess
import sys
from dataclasses import dataclass, fields, is_dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import factories
import h5io
import h5py
import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

import mne_ap
from mne_ap import read_dipole_fit
from mne_ap.adapters.sensors.channels import with_entries
from mne_ap.result.files import storage
from mne_ap.result.parts import Alternative, SearchLog

VERSION_1 = Path(__file__).parent / "version1-ap.h5"
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")


def assert_equal(ours, theirs):
    """Compare records field by field, so that a new field cannot go unsaved."""
    if isinstance(ours, mne.Info):
        assert ours["sfreq"] == theirs["sfreq"]
    elif is_dataclass(ours):
        for field in fields(ours):
            assert_equal(getattr(ours, field.name), getattr(theirs, field.name))
    elif isinstance(ours, list | tuple):
        for pair in zip(ours, theirs, strict=True):
            assert_equal(*pair)
    else:
        np.testing.assert_equal(ours, theirs)


@pytest.mark.parametrize("kind", ["refined", "tie", "covariance", "ctf"])
def test_everything_comes_back(request, toy, tmp_path, kind):
    if kind == "refined":
        evoked = toy.evoked.copy().resample(333.3333333333).shift_time(0.0003)
        evoked.comment = "Müller <b>=1+1 / 日本"
        fit = mne_ap.alternating_projection(
            evoked, toy.fwd, toy.cov, "auto", rank=dict(mag=64)
        )
        fit = mne_ap.refine_dipoles(fit, evoked, toy.cov, factories.sphere())
        fit[0].name = "renamed"
    elif kind == "covariance":
        data_cov = mne.Covariance(
            np.cov(toy.evoked.data), toy.info["ch_names"], [], [], 30
        )
        fit = mne_ap.apply_ap_cov(data_cov, toy.operator, 2)
    elif kind == "tie":
        real = request.getfixturevalue("real")
        evoked = real.auditory_plus_visual().crop(0.07, 0.11)
        fit = mne_ap.alternating_projection(
            evoked, real.sample_forward(), real.sample_cov(), 3
        )
        assert fit.alternatives
    else:
        evoked, cov, sphere = request.getfixturevalue("real").ctf()
        fwd = mne.make_forward_solution(evoked.info, None, factories.volume(), sphere)
        fit = mne_ap.alternating_projection(evoked.crop(0.03, 0.04), fwd, cov, 1)
    fit.save(tmp_path / "x-ap.h5")
    back = read_dipole_fit(tmp_path / "x-ap.h5")

    assert_equal(fit.record.with_maps(), back.record)
    for name in (
        "times",
        "pos",
        "amplitude",
        "ori",
        "gof",
        "name",
        "conf",
        "khi2",
        "nfree",
    ):
        assert_equal([getattr(d, name) for d in fit], [getattr(d, name) for d in back])
    assert repr(back) == repr(fit)
    infos = [each.record.recording.used_info for each in (fit, back)]
    assert_equal(*([proj["desc"] for proj in info["projs"]] for info in infos))
    assert_equal(*([ch["loc"] for ch in info["chs"]] for info in infos))
    assert_equal(back.to_stc(vector=True).data, fit.to_stc(vector=True).data)
    if kind != "covariance":
        for name in (
            "data",
            "times",
            "ch_names",
            "nave",
            "comment",
            "compensation_grade",
        ):
            assert_equal(getattr(back.residual, name), getattr(fit.residual, name))
        assert_equal(back.get_sources(evoked).data, fit.get_sources(evoked).data)
    assert back.plot(show=False).axes[0].get_title() == "Left"
    plt.close("all")


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_every_version_opens(version):
    """Two dipoles simulated under 16 magnetometers, counted and refined."""
    fit = read_dipole_fit(VERSION_1.with_name(f"version{version}-ap.h5"))
    assert len(fit.warnings) == (version >= 4)
    assert fit.record.recording.baseline == ((-0.1, -0.02) if version >= 5 else None)
    if version >= 3:
        assert fit.record.choices["Function"] == "mne_ap.localize"
        assert fit.record.posterior.head_error == 0.002
    if version > 1:
        assert 20e-9 < fit.prior < 100e-9
        assert [stc.data.argmax() for stc in fit.posterior_maps()] == [0, 1]
    np.testing.assert_allclose(
        fit.pos, [[-0.04, 0.01, 0.08], [0.04, -0.02, 0.08]], atol=1e-3
    )
    np.testing.assert_allclose(
        factories.amplitudes(fit), factories.courses(2, 5), atol=2e-9
    )
    assert fit.source_count.n_sources.tolist() == [0, 1, 2, 3]
    assert fit.pos_cov.shape == (2, 3, 3)
    assert fit.scan_maps()[0].data.max() == pytest.approx(fit.gof, abs=0.1)
    np.testing.assert_allclose(fit.get_sources(fit.explained).data, fit.to_stc().data)


@dataclass(frozen=True, eq=False)
class LongerTrace(SearchLog):
    flag: bool = False
    words: np.ndarray | None = None
    best: Alternative | None = None
    pair: tuple[str, Alternative] | None = None


def test_a_new_field_needs_no_code(toy, tmp_path, monkeypatch):
    toy.fit.save(earlier := tmp_path / "earlier-ap.h5")
    monkeypatch.setitem(storage._PARTS, "trace", LongerTrace)
    fit, other = read_dipole_fit(earlier), Alternative(np.eye(3), 1.5, 2.5)
    assert (fit.record.log.flag, fit.record.log.best) == (False, None)
    new = dict(flag=True, words=np.array(["é", "日"]), best=other, pair=("a", other))
    fit.record = replace(fit.record, log=LongerTrace(**vars(fit.record.log) | new))
    fit.save(tmp_path / "x-ap.h5")
    back = read_dipole_fit(tmp_path / "x-ap.h5").record.log
    assert_equal(fit.record.log, back)
    assert back.flag is True


def test_any_channel_name(toy, tmp_path):
    names = {"MEG001": "Schläfe", "MEG002": "电极" * 10, "EEG003": "a:b, which is long"}
    evoked = toy.evoked.copy().add_proj(mne.compute_proj_evoked(toy.evoked, 0, 1, 0))
    evoked.rename_channels(names)
    fwd = factories.forward(evoked.info, factories.discrete(toy.positions))
    fit = mne_ap.alternating_projection(
        evoked, fwd, mne.make_ad_hoc_cov(evoked.info), 2
    )
    fit.save(tmp_path / "x-ap.h5")
    back = read_dipole_fit(tmp_path / "x-ap.h5")
    assert back.residual.ch_names == fit.residual.ch_names == evoked.ch_names
    assert back.residual.info["projs"][0]["data"]["col_names"] == evoked.ch_names[:64]
    assert_equal(back.get_sources(evoked).data, fit.get_sources(evoked).data)


@posix_only
def test_earlier_file_stays_whole(toy, tmp_path):
    toy.fit.save(fname := tmp_path / "x-ap.h5")
    before = fname.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        toy.fit.save(fname)
    # A limit on the size of files stands in for a full disk.
    program = """
import os, resource, sys, mne_ap
fit, size = mne_ap.read_dipole_fit(sys.argv[1]), os.path.getsize(sys.argv[1])
for limit in (size - 100, size // 2, 100):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    try:
        fit.save(sys.argv[1], overwrite=True)
    except OSError:
        print("refused")
"""
    run = subprocess.run([sys.executable, "-c", program, fname], capture_output=True)
    assert (run.returncode, run.stdout.split(), run.stderr) == (
        0,
        [b"refused"] * 3,
        b"",
    )
    assert (fname.read_bytes(), list(tmp_path.iterdir())) == (before, [fname])


@posix_only
def test_overwriting_keeps_the_permissions(toy, tmp_path):
    toy.fit.save(fname := tmp_path / "x-ap.h5")
    fname.chmod(0o600)
    mne_ap.apply_ap(toy.evoked, toy.operator, 1).save(fname, overwrite=True)
    assert (len(read_dipole_fit(fname)), fname.stat().st_mode & 0o777) == (1, 0o600)


def test_every_change_to_a_file_is_noticed(toy, tmp_path):
    toy.fit.save(fname := tmp_path / "x-ap.h5")
    whole = fname.read_bytes()
    changes = [(at, bytes(4096)) for at in range(0, len(whole) - 4096, 4096)]
    changes.append((whole.index(toy.fit[0].amplitude.tobytes()), b"12345678"))
    changes.append((30, b"?"))
    for at, block in changes:
        if whole[at : at + len(block)] != block:
            fname.write_bytes(whole[:at] + block + whole[at + len(block) :])
            with pytest.raises(OSError, match="truncated or damaged"):
                read_dipole_fit(fname)


@pytest.mark.parametrize(
    ("path", "spoil"),
    [
        ("sources/positions", lambda x: x[:, :2]),
        ("sources/amplitudes", lambda x: x[:, :1]),
        ("sources/locations", lambda x: x + 10**6),
        ("sources/orientations", np.zeros_like),
        ("recording/data", np.zeros_like),
        ("recording/times", np.zeros_like),
        ("recording/info", np.zeros_like),
        ("sites/positions", lambda x: x[1:]),
        ("confidence/limits", lambda x: x[1:]),
        ("maps", np.transpose),
        ("dipoles", lambda x: x[1:]),
    ],
)
def test_version_1_is_checked_too(tmp_path, path, spoil):
    state = h5io.read_hdf5(VERSION_1, title="mne_ap")
    part, _, key = path.rpartition("/")
    owner = state[part] if part else state
    owner[key] = spoil(owner[key])
    h5io.write_hdf5(tmp_path / "x-ap.h5", state, title="mne_ap")
    with pytest.raises(OSError, match="truncated or damaged"):
        read_dipole_fit(tmp_path / "x-ap.h5")


def test_bad_names(toy, tmp_path):
    with pytest.raises(ValueError, match="must end in .h5"):
        toy.fit.save(tmp_path / "x.fif")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        toy.fit.save(tmp_path / "no" / "x-ap.h5")
    with pytest.raises(FileNotFoundError, match="no file"):
        read_dipole_fit(tmp_path / "x-ap.h5")


def test_unreadable_files(toy, tmp_path):
    toy.fit.save(fname := tmp_path / "x-ap.h5")
    whole = fname.read_bytes()
    with h5py.File(fname, "r+") as file:
        del file["mne_ap/key_sources"]
    with pytest.raises(OSError, match="truncated or damaged"):
        read_dipole_fit(fname)
    with h5py.File(fname, "r+") as file:
        file["mne_ap/key_format_version"][0] = 99
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        read_dipole_fit(fname)
    for size in (0, 100, len(whole) // 2, len(whole) - 1):
        fname.write_bytes(whole[:size])
        with pytest.raises(OSError, match="truncated or damaged"):
            read_dipole_fit(fname)
    fname.write_text("x,y,z")
    h5io.write_hdf5(other := tmp_path / "x-tfr.h5", dict(data=1), title="mnepython")
    for foreign in (fname, other):
        with pytest.raises(ValueError, match="not a fit saved by"):
            read_dipole_fit(foreign)


def saved_info(toy, info, folder):
    fit = mne_ap.apply_ap(mne.EvokedArray(toy.evoked.data, info), toy.operator, 1)
    fit.save(folder / "x-ap.h5")
    back = read_dipole_fit(folder / "x-ap.h5")
    np.testing.assert_array_equal(back.explained.data, fit.explained.data)
    return back.explained.info


@pytest.mark.parametrize("year", [1850, 1901, 1902, 2037, 2038, 2200])
def test_any_date_comes_back(toy, tmp_path, year):
    date = datetime(year, 6, 1, 2, 3, 4, 5, UTC)
    info = toy.info.copy().set_meas_date(date)
    assert saved_info(toy, info, tmp_path)["meas_date"] == date


def test_entries_that_fif_cannot_hold_are_named(toy, tmp_path):
    late = dict(meas_date=datetime(2050, 1, 1, tzinfo=UTC))
    entries = dict(subject_info=dict(id=2**40), helium_info=late, description="kept")
    with pytest.warns(RuntimeWarning, match="hold: helium_info, subject_info\\."):
        info = saved_info(toy, with_entries(toy.info.copy(), **entries), tmp_path)
    assert info["description"] == "kept"
