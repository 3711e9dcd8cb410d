import mne
import numpy as np
import pytest
from mne.transforms import apply_trans, rotation

import mne_ap
from mne_ap.adapters.channels import with_entries
from mne_ap.heads.coregistration import coregister, report_distances
from mne_ap.heads.fsaverage import read_landmarks, read_shipped_surface
from mne_ap.heads.points import read_scalp_points

FIDUCIALS = ("lpa", "nasion", "rpa")


def standard(name):
    montage = mne.channels.make_standard_montage(name)
    return mne.create_info(montage.ch_names, 100.0, "eeg").set_montage(montage)


def cap(points, names=None, landmarks=(), frame="head"):
    names = names or [f"E{i}" for i in range(len(points))]
    montage = mne.channels.make_dig_montage(
        dict(zip(names, points, strict=True)),
        **dict(zip(FIDUCIALS, landmarks, strict=False)),
        coord_frame=frame,
    )
    return mne.create_info(names, 100.0, "eeg").set_montage(montage, verbose="error")


def places(info):
    return np.array([ch["loc"][:3] for ch in info["chs"]])


def fiducials(info):
    return np.array([point["r"] for point in info["dig"][:3]])


@pytest.fixture(scope="module")
def on_scalp():
    scalp = read_shipped_surface("head")[0]
    return scalp[scalp[:, 2] > -0.03][::12]


@pytest.mark.parametrize("scale, ears", [(0.7, 0.0), (1.1, -0.015), (0.9, None)])
def test_a_known_size_and_position_come_back(on_scalp, scale, ears):
    """Also with the ears marked elsewhere, and in MRI coordinates with no fiducials."""
    if ears is None:
        info = cap(scale * on_scalp)
    else:
        landmarks = read_landmarks() + np.outer([1, 0, 1], [0, 0, ears])
        info = cap(scale * on_scalp, None, scale * landmarks, "unknown")
    found = coregister(read_scalp_points(info, True))
    assert found.scale == pytest.approx(scale, abs=0.011)
    back = apply_trans(found.trans, places(info)) / found.scale
    assert np.linalg.norm(back - on_scalp, axis=1).mean() < (
        0.003 if ears is not None else 0.005
    )


@pytest.mark.parametrize("name, vertex", [("biosemi64", "Cz"), ("biosemi128", "A1")])
def test_a_spherical_cap_sits_upright(name, vertex):
    info = standard(name)
    found = coregister(read_scalp_points(info, True))
    top = apply_trans(found.trans, places(info)[info.ch_names.index(vertex)])
    cz = mne.channels.make_standard_montage("fsaverage_1005").get_positions()["ch_pos"]
    assert np.linalg.norm(top / found.scale - cz["Cz"]) < 0.015


def test_a_stray_electrode_is_named_and_moves_nothing(on_scalp):
    points = on_scalp.copy()
    top = points[:, 2].argmax()
    points[top, 2] += 0.04
    read = read_scalp_points(cap(points, None, read_landmarks(), "unknown"), True)
    found = coregister(read)
    with pytest.warns(RuntimeWarning, match=f"scalp: E{top}\\."):
        distances = report_distances(found, read, [])
    assert distances[top] == pytest.approx(0.04, abs=0.001)
    assert np.delete(distances, top).max() < 0.001
    report_distances(found, read, [f"E{top}"])  # marked as bad, it draws no warning


@pytest.mark.parametrize(
    "factor, cause",
    [
        (1000, "millimetres"),
        (100, "centimetres"),
        (1 / 0.095, "radius 1"),
        (0.001, "once too often"),
        (2, "diameter"),
    ],
)
def test_a_wrong_unit_is_named(factor, cause):
    info = standard("biosemi32")
    wrong = cap(factor * places(info), info.ch_names, factor * fiducials(info))
    with pytest.raises(ValueError, match=cause):
        mne_ap.make_template_head(wrong)


def test_a_wrong_frame_is_named(on_scalp):
    info = standard("colin27_1020")
    points, names, landmarks = places(info), info.ch_names, fiducials(info)
    turn = rotation(z=-np.pi / 2)
    raw_frame = info.copy()
    for point in raw_frame["dig"]:
        point["coord_frame"] = mne.io.constants.FIFF.FIFFV_COORD_MRI
    for wrong, cause in [
        (cap(apply_trans(turn, points), names), "turned by (89|9.) degrees.*EEGLAB"),
        (cap(apply_trans(turn, points)), "wider than it is long.*EEGLAB"),
        (cap(points[:, [0, 2, 1]]), "upright head"),
        (cap(points * [-1, 1, 1], names, landmarks), "mirror image"),
        (cap(points, names, landmarks[::-1], "unknown"), "lpa and rpa are swapped"),
        (cap(points, None, landmarks[::-1], "unknown"), "lpa and rpa are swapped"),
        (cap(points, sorted(names), landmarks), "different orders"),
        (cap(points * [1, 1, 0], names), "one plane"),
        (cap(on_scalp, None, landmarks), "another frame"),
        (cap(on_scalp, None, read_landmarks()), "MRI's or the digitizer's"),
        (raw_frame, "not in head coordinates"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mne_ap.make_template_head(wrong)


def test_missing_positions_and_wrong_arguments():
    info = standard("biosemi32")
    partly = info.copy()
    partly["chs"][0]["loc"][:] = np.nan
    for arguments, cause in [
        (dict(info=mne.create_info(32, 100.0, "eeg")), "set_montage"),
        (dict(info=partly), "no position: Fp1"),
        (dict(info=cap(places(info)[:5])), "takes 8 points"),
        (dict(info=info, ch_type="meg"), "no MEG channels"),
        (dict(info=info, pos=0.005), "in mm"),
        (dict(info="eeg", pos=7), "ready-made"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mne_ap.make_template_head(**arguments)
    with pytest.raises(TypeError, match=r"\.info"):
        mne_ap.make_template_head(mne.EvokedArray(np.zeros((32, 1)), info))


def test_meg_needs_a_head_position(real):
    info = real.auditory_55().pick("meg").info
    for to_head in (None, mne.Transform("meg", "head")):
        with pytest.raises(ValueError, match="measured head position"):
            mne_ap.make_template_head(with_entries(info, dev_head_t=to_head))
