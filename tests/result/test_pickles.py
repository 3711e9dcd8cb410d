"""Pickles of earlier releases. Those of 0.1.0: two dipoles under 16 magnetometers."""

import gzip
import pickle
from pathlib import Path

import factories
import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

import mne_ap

POSITIONS = np.array([[-0.04, 0.01, 0.08], [0.04, -0.02, 0.08]])


def released(name):
    return pickle.loads(
        (Path(__file__).parent / f"version1-{name}.pickle").read_bytes()
    )


def test_operator_fits():
    info = factories.make_info(n_meg=16, n_eeg=0)
    fwd = factories.forward(info, factories.discrete(POSITIONS))
    truth = [0, 1], factories.tangential(POSITIONS), factories.courses(2)
    operator = released("operator")
    assert (operator.rank, operator.n_locations) == (16, 16)
    for each in (operator, pickle.loads(pickle.dumps(operator))):
        fit = mne_ap.apply_ap(factories.make_evoked(info, fwd, *truth), each, 2)
        np.testing.assert_allclose(fit.pos, POSITIONS, atol=1e-7)
        np.testing.assert_allclose(factories.amplitudes(fit), truth[2], atol=1e-12)


def test_fit_works(tmp_path):
    released("fit").save(tmp_path / "x-ap.h5")
    for fit in (released("fit"), mne_ap.read_dipole_fit(tmp_path / "x-ap.h5")):
        np.testing.assert_allclose(fit.pos, POSITIONS, atol=1e-3)
        np.testing.assert_allclose(
            factories.amplitudes(fit), factories.courses(2, 5), atol=2e-9
        )
        np.testing.assert_allclose(
            fit.get_sources(fit.explained).data, fit.to_stc().data
        )
        assert fit.source_count.n_sources.tolist() == [0, 1, 2, 3]
        assert fit.scan_maps()[0].data.max() == pytest.approx(fit.gof, abs=0.1)
        assert (fit.to_data_frame()["conf_mm"] < 2).all()
        assert "2 dipoles" in fit.plot(show=False).get_suptitle()
    plt.close("all")


def test_series_has_its_table():
    table = released("fits").to_data_frame()
    assert table["fit"].tolist() == [0, 0, 1, 1]
    np.testing.assert_allclose(table["x_mm"], [-40, 40] * 2, atol=1e-4)


def test_what_0_2_0_pickled_works(tmp_path):
    """Two dipoles on a toy cortex, under 16 magnetometers and 12 electrodes."""
    content = (Path(__file__).parent / "version2.pickle.gz").read_bytes()
    old = pickle.loads(gzip.decompress(content))
    info = factories.make_info(n_meg=16, n_eeg=12)
    evoked = mne.EvokedArray(old["data"], info, tmin=-0.02)
    again = mne_ap.apply_ap(evoked, old["operator"], 2)
    for fit in (again, old["fit"], old["patches"], *old["fits"]):
        fit.save(tmp_path / "x-ap.h5", overwrite=True)
        table = mne_ap.read_dipole_fit(tmp_path / "x-ap.h5").to_data_frame()
        if fit.extent is None:
            np.testing.assert_allclose(fit.pos, old["positions"], atol=2e-3)
        np.testing.assert_allclose(table["x_mm"], 1000 * fit.pos[:, 0])
    assert "mirrored" in repr(old["symmetric"])
    inputs = old["symmetric"], evoked, old["operator"]
    assert "mirror as exact" in repr(mne_ap.sample_posterior(*inputs, verbose="error"))
    sampled = mne_ap.sample_posterior(old["fit"], evoked, old["operator"])
    np.testing.assert_allclose(sampled.radius, old["fit"].radius)
    with pytest.warns(RuntimeWarning, match="too far to tell"):
        patches = mne_ap.apply_ap(evoked, old["operator"], 2, extent=[10])
    np.testing.assert_allclose(patches.extent, 0.01)


def test_what_0_3_0_pickled_works(tmp_path):
    content = (Path(__file__).parent / "version3.pickle.gz").read_bytes()
    old = pickle.loads(gzip.decompress(content))
    evoked = mne.EvokedArray(old["data"], factories.make_info(16, 0), tmin=-0.02)
    sampled = mne_ap.sample_posterior(old["fit"], evoked, old["operator"])
    for fit in (old["fit"], sampled, *old["fits"]):
        fit.save(tmp_path / "x-ap.h5", overwrite=True)
        back = mne_ap.read_dipole_fit(tmp_path / "x-ap.h5")
        np.testing.assert_allclose(back.pos, POSITIONS, atol=1e-6)
        assert back.warnings == fit.warnings == old["operator"].warnings == []
