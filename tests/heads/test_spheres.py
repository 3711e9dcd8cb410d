import factories
import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from mne.transforms import apply_trans, invert_transform, rotation, translation
from scipy.spatial import ConvexHull

import mne_ap
from mne_ap import make_overlapping_spheres_forward

TRANS = mne.Transform("head", "mri", translation(0.01, -0.03, -0.04) @ rotation(x=0.3))


def ball(centre, radius):
    """Give a spherical inner skull round a point of the head frame."""
    unit = factories.fibonacci(600)
    triangles = ConvexHull(unit).simplices
    inward = np.linalg.det(unit[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    points = apply_trans(TRANS, centre + radius * unit)
    sizes = dict(np=len(points), ntri=len(triangles))
    return [dict(id=FIFF.FIFFV_BEM_SURF_ID_BRAIN, rr=points, tris=triangles, **sizes)]


def error(fwd, reference):
    assert fwd.ch_names == reference.ch_names
    gain, true = fwd["sol"]["data"], reference["sol"]["data"]
    return np.linalg.norm(gain - true) / np.linalg.norm(true)


def in_sphere(info, trans, src, centre):
    sphere = mne.make_sphere_model(centre, None)
    return mne.make_forward_solution(info, trans, src, sphere, eeg=False)


def test_a_spherical_skull_gives_mnes_sphere():
    info, centre = factories.make_info(16, 4), np.array([0.005, -0.01, 0.03])
    points = centre + np.outer([0.02, 0.09, 0.05], [0.6, 0, 0.8])
    src = factories.discrete(apply_trans(TRANS, points))
    fwd = make_overlapping_spheres_forward(info, TRANS, src, ball(centre, 0.07))
    np.testing.assert_allclose(fwd["source_rr"], points[[0, 2]], atol=1e-7)
    assert src[0]["nuse"] == 3
    assert error(fwd, in_sphere(info, TRANS, fwd["src"], centre)) < 1e-5


@pytest.fixture(scope="module")
def sample(real):
    info = mne.pick_info(real.auditory_55().info, np.arange(0, 306, 5))
    info.normalize_proj()
    src = real.folder() / "sample/sample-oct-4-src.fif.gz"
    inputs = info, real.sample_trans(), src, real.sample_bem()
    return inputs, make_overlapping_spheres_forward(*inputs, mindist=5)


def test_closer_to_a_real_bem_than_one_sphere(sample):
    (info, trans, src, bem), fwd = sample
    true = mne.make_forward_solution(info, trans, src, bem, mindist=5)
    np.testing.assert_allclose(fwd["source_rr"], true["source_rr"], atol=1e-7)
    skull = bem["surfs"][0]["rr"]
    design = np.column_stack([2 * skull, np.ones(len(skull))])
    centre = np.linalg.lstsq(design, np.square(skull).sum(axis=1))[0][:3]
    one = in_sphere(
        info, trans, true["src"], apply_trans(invert_transform(trans), centre)
    )
    assert error(fwd, true) < 0.95 * error(one, true)


def test_it_is_an_ordinary_forward(sample, tmp_path):
    (info, *_), fwd = sample
    mne.write_forward_solution(tmp_path / "x-fwd.fif", fwd)
    assert error(mne.read_forward_solution(tmp_path / "x-fwd.fif"), fwd) < 1e-6
    fixed = mne.convert_forward_solution(fwd, force_fixed=True, use_cps=False)
    free = fwd["sol"]["data"].reshape(len(fwd.ch_names), -1, 3)
    expected = (free * fixed["source_nn"]).sum(axis=2)
    np.testing.assert_allclose(fixed["sol"]["data"], expected, atol=1e-5 * free.max())
    cov = mne.make_ad_hoc_cov(info)
    assert (
        mne.minimum_norm.make_inverse_operator(info, fwd, cov)["nsource"]
        == fwd["nsource"]
    )
    sim = mne_ap.simulation.simulate_evoked(info, fwd, 1, snr=np.inf, seed=0)
    assert mne_ap.alternating_projection(sim.evoked, fwd, cov, 1).gof > 99.99


def test_ctf_compensation(real):
    evoked, centre = real.ctf()[0], np.array([0, 0, 0.04])
    info = evoked.info
    references = mne.pick_types(info, meg=False, ref_meg=True, exclude=[])
    sensors = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])[::10]
    info = mne.pick_info(info, np.union1d(references, sensors))
    src = factories.discrete(apply_trans(TRANS, [[-0.04, 0, 0.08], [0.01, 0.03, 0.05]]))
    skull = ball(centre, 0.07)
    fwd = make_overlapping_spheres_forward(info, TRANS, src, skull)
    assert error(fwd, in_sphere(info, TRANS, src, centre)) < 1e-5
    raw = mne.io.RawArray(evoked.data.copy(), evoked.info)
    plain = raw.apply_gradient_compensation(0).pick(fwd.ch_names).info
    assert error(fwd, in_sphere(plain, TRANS, src, centre)) > 0.005
    with pytest.raises(ValueError, match="compensation grade 3 but no reference"):
        make_overlapping_spheres_forward(evoked.pick("mag").info, TRANS, src, skull)


def test_refusals():
    info, src = factories.make_info(8, 4), factories.volume()
    skull, far = ball(factories.CENTRE, 0.07), factories.discrete([[0.3, 0, 0]])
    for inputs, cause in [
        ((factories.make_info(0, 8), TRANS, src, skull), "MEG alone"),
        ((info, TRANS, src, factories.sphere()), "no inner skull"),
        ((info, TRANS, src, ball(factories.CENTRE, 0.12)), "inside the skull"),
        ((info, TRANS, far, skull), "No source location"),
    ]:
        with pytest.raises(ValueError, match=cause):
            make_overlapping_spheres_forward(*inputs)
