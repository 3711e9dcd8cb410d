import mne
import numpy as np
import pytest

from mne_ap.simulation.varied_heads import make_varied_head
from mne_ap.solver.offgrid.skull_depth import ClosedSurface


@pytest.fixture(scope="module")
def varied(real):
    return make_varied_head(3, n_sources=40)


def test_mne_finds_a_varied_heads_dipole(varied):
    evoked = mne.EvokedArray(1e-7 * varied.fields[:, :1], varied.info)
    evoked.set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(varied.info)
    dipole = mne.fit_dipole(evoked, cov, varied.bem, varied.trans, min_dist=3)[0]
    assert np.linalg.norm(dipole.pos[0] - varied.positions[0]) < 0.002
    assert dipole.ori[0] @ varied.orientations[0] > 0.99


def test_the_cap_and_the_brain_are_in_their_places(varied):
    cap = varied.info.get_montage().get_positions()["ch_pos"]
    scalp = varied.bem["surfs"][0]
    depths = ClosedSurface(scalp["rr"], scalp["tris"]).depth(np.array([*cap.values()]))
    assert np.abs(depths).max() < 0.004
    standard = varied.with_montage().get_montage().get_positions()["ch_pos"]
    assert 0.002 < np.mean([np.linalg.norm(cap[x] - standard[x]) for x in cap]) < 0.03
    for axis in range(3):
        assert np.corrcoef(varied.positions[:, axis], varied.mni[:, axis])[0, 1] > 0.95
    sigmas = [surface["sigma"] for surface in varied.bem["surfs"]]
    assert (
        sigmas[0] / sigmas[1] == pytest.approx(varied.ratio) and 20 < varied.ratio < 80
    )
