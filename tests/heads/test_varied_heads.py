import mne
import numpy as np
import pytest
from varied_heads import make_varied_head

from mne_ap.heads.alignment.coregistration import coregister, free_proportions
from mne_ap.heads.alignment.points import read_scalp_points
from mne_ap.solver.offgrid.skull_depth import ClosedSurface


@pytest.fixture(scope="module")
def varied(real):
    return make_varied_head(3, n_sources=40)


def test_each_field_is_its_own_dipoles(varied):
    """MNE's field at the digitized electrodes differs by the stylus's error alone."""
    places, moments = varied.positions, varied.orientations
    src = mne.setup_volume_source_space(pos=dict(rr=places, nn=moments))
    fwd = mne.make_forward_solution(varied.info, varied.trans, src, varied.bem)
    fixed = mne.convert_forward_solution(fwd, force_fixed=True)["sol"]["data"]
    errors = np.linalg.norm(fixed - varied.fields, axis=0) / np.linalg.norm(
        fixed, axis=0
    )
    assert 0.001 < np.median(errors) < 0.05


def test_three_axes_bring_the_brain_nearer_its_mni_place(varied):
    points = read_scalp_points(varied.info, True)
    uniform = coregister(points)
    one, three = (
        np.linalg.norm(
            mne.transforms.apply_trans(found.trans, varied.positions) / found.scales
            - varied.mni,
            axis=1,
        ).mean()
        for found in (uniform, free_proportions(uniform, points))
    )
    assert three < one < 0.012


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
