"""Our own fields, in a BEM and in overlapping spheres, are those of MNE's forward."""

from functools import cache

import factories
import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from mne.transforms import apply_trans, rotation, translation
from scipy.spatial import ConvexHull

import mne_ap
from mne_ap.adapters.sensors import coils
from mne_ap.adapters.sensors.channels import describe_channels
from mne_ap.adapters.space.conductor import Conductor
from mne_ap.adapters.space.magnetic_bem import MagneticBem

POINTS = np.array([[-45, 3, 58], [10, -45, 62], [0, 10, 50], [0, 0, 140]]) / 1000
TRANS = mne.Transform("head", "mri", translation(0.01, -0.03, -0.04) @ rotation(x=0.3))
SRC = factories.discrete(apply_trans(TRANS, POINTS))


@cache
def simulated_bem(n_layers, shape=(0.9, 1.05, 0.95)):
    """Solve nested ellipsoids, in which volume currents matter to MEG."""
    unit = factories.fibonacci(200)
    triangles = ConvexHull(unit).simplices
    inward = np.linalg.det(unit[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    layers = [
        (FIFF.FIFFV_BEM_SURF_ID_HEAD, 0.09, 0.3),
        (FIFF.FIFFV_BEM_SURF_ID_SKULL, 0.083, 0.006),
        (FIFF.FIFFV_BEM_SURF_ID_BRAIN, 0.076, 0.33),
    ]
    common = dict(np=len(unit), ntri=len(triangles), coord_frame=FIFF.FIFFV_COORD_MRI)
    surfaces = []
    for kind, radius, sigma in layers[-n_layers:]:
        points = apply_trans(TRANS, factories.CENTRE + radius * unit * shape)
        surfaces.append(dict(id=kind, sigma=sigma, rr=points, tris=triangles, **common))
    return mne.make_bem_solution(surfaces)


def mixed_sensors(n_eeg=0):
    info = factories.make_info(12, n_eeg)
    info["dev_head_t"]["trans"] = translation(0, 0.003, 0.002) @ rotation(y=0.05)
    for ch in info["chs"][:4]:
        ch.update(coil_type=FIFF.FIFFV_COIL_VV_PLANAR_T1, unit=FIFF.FIFF_UNIT_T_M)
    for ch in info["chs"][4:8]:
        ch["coil_type"] = FIFF.FIFFV_COIL_CTF_GRAD
    return info


def assert_equals_mnes(info, bem):
    channels = describe_channels(info, info.ch_names)
    found = Conductor(info, channels, bem, TRANS).gain(POINTS)
    fwd = mne.make_forward_solution(info, TRANS, SRC, bem)
    expected = fwd["sol"]["data"][channels.rows_in(fwd.ch_names)].T.reshape(3, 3, -1)
    size = np.abs(expected).max(axis=(0, 1))
    np.testing.assert_allclose(found[:3] / size, expected / size, atol=1e-5)
    assert np.isnan(found[3]).all()


@pytest.mark.parametrize(("n_layers", "n_eeg"), [(1, 0), (3, 6)])
def test_fields_equal_mnes(n_layers, n_eeg):
    info, bem = mixed_sensors(n_eeg), simulated_bem(n_layers)
    assert MagneticBem.serves(info, np.arange(12), bem)
    assert_equals_mnes(info, bem)


def test_compensated_sensors_are_left_to_mne():
    info = factories.make_info(12, 0, FIFF.FIFFV_COIL_CTF_GRAD + (3 << 16))
    assert info.compensation_grade == 3
    assert not MagneticBem.serves(info, np.arange(12), simulated_bem(1))


def test_every_coil_of_mnes_table_is_standard():
    known = [dict(coil_type=kind) for kind in coils._read_definitions()]
    assert len(known) > 20
    assert coils.are_standard(known).all()
    assert not coils.are_standard([dict(coil_type=9999)]).any()


@pytest.mark.parametrize("coil", [FIFF.FIFFV_COIL_VV_MAG_T3, 9999])
def test_a_coil_that_the_user_defines(tmp_path, coil):
    (fname := tmp_path / "coil_def.dat").write_text(
        f'1 {int(coil)} 2 1 0.01 0.0 "raised"\n1.0 0.0 0.0 0.008 0.0 0.0 1.0\n'
    )
    info, ball = mixed_sensors(), simulated_bem(1, (1, 1, 1))
    for ch in info["chs"][10:]:
        ch["coil_type"] = coil
    sphere = mne.make_sphere_model(factories.CENTRE, None)
    with mne.use_coil_def(fname):
        assert_equals_mnes(info, simulated_bem(1))
        ours = mne_ap.make_overlapping_spheres_forward(info, TRANS, SRC, ball)
        theirs = mne.make_forward_solution(info, TRANS, ours["src"], sphere)
    size = np.abs(theirs["sol"]["data"]).max(axis=1, keepdims=True)
    np.testing.assert_allclose(
        ours["sol"]["data"] / size, theirs["sol"]["data"] / size, atol=1e-4
    )


@pytest.mark.parametrize(
    ("row", "part"), [(13, slice(3)), (2, slice(3)), (2, slice(3, 12))]
)
def test_a_sensor_without_a_position_is_named(row, part):
    info, bem = mixed_sensors(6), simulated_bem(3)
    info["chs"][row]["loc"][part] = np.nan
    with pytest.raises(ValueError, match=f"have none for {info.ch_names[row]}\\."):
        Conductor(info, describe_channels(info, info.ch_names), bem, TRANS)
    if row < 12:
        with pytest.raises(ValueError, match="lacks the sensors' positions"):
            mne_ap.make_overlapping_spheres_forward(info, TRANS, SRC, bem)
