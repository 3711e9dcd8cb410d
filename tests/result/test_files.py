from dataclasses import fields, is_dataclass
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


def assert_equal(ours, theirs):
    """Compare records field by field, so that a new field cannot go unsaved."""
    if isinstance(ours, mne.Info):
        assert ours["sfreq"] == theirs["sfreq"]
    elif is_dataclass(ours):
        for field in fields(ours):
            assert_equal(getattr(ours, field.name), getattr(theirs, field.name))
    elif isinstance(ours, list):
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

    for part in ("_sources", "_trace", "_recording", "_sites", "_maps", "_confidence"):
        assert_equal(getattr(fit, part), getattr(back, part))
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
    infos = [each._recording.used_info for each in (fit, back)]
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


def test_version_1_opens():
    """Two dipoles simulated under 16 magnetometers, counted and refined."""
    fit = read_dipole_fit(Path(__file__).parent / "version1-ap.h5")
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


def test_earlier_file_stays_whole(toy, tmp_path, monkeypatch):
    toy.fit.save(fname := tmp_path / "x-ap.h5")
    before = fname.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        toy.fit.save(fname)

    def fail_midway(draft, *args, **kwargs):
        Path(draft).write_bytes(b"half")
        raise OSError("disk full")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk full"):
        patch.setattr(h5io, "write_hdf5", fail_midway)
        toy.fit.save(fname, overwrite=True)
    assert (fname.read_bytes(), list(tmp_path.iterdir())) == (before, [fname])
    mne_ap.apply_ap(toy.evoked, toy.operator, 1).save(fname, overwrite=True)
    assert len(read_dipole_fit(fname)) == 1


def test_bad_names(toy, tmp_path):
    with pytest.raises(ValueError, match="must end in .h5"):
        toy.fit.save(tmp_path / "x.dip")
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
        file["mne_ap/key_format_version"][0] = 2
    with pytest.raises(ValueError, match="version 2.*Upgrade"):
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
