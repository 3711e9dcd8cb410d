import struct
from contextlib import nullcontext

import factories
import matplotlib.pyplot as plt
import mne
import nibabel
import numpy as np
import pytest

import mne_ap
from mne_ap.result.anatomy.regions import read_annotation

TRANS = mne.Transform("head", "mri")
AFFINE = np.array([[-4, 0, 0, 128], [0, 0, 4, -128], [0, -4, 0, 128], [0, 0, 0, 1.0]])


@pytest.fixture(scope="module")
def fit(toy, cortex):
    """A dipole on the outer side of each hemisphere of "toy", the left one first."""
    fwd = factories.forward(toy.info, cortex)
    locations = [fwd["source_rr"][:, 0].argmin(), fwd["source_rr"][:, 0].argmax()]
    orientations = factories.tangential(fwd["source_rr"][locations])
    truth = locations, orientations, factories.courses(2)
    evoked = factories.make_evoked(toy.info, fwd, *truth)
    return mne_ap.alternating_projection(evoked, fwd, toy.cov, 2)


@pytest.fixture
def folder(tmp_path):
    factories.write_subject(tmp_path)
    write_mri(tmp_path / "toy", 0)
    (tmp_path / "toy/label").mkdir()
    yield tmp_path / "toy"
    plt.close("all")


def write_mri(folder, shift):
    (folder / "mri/transforms").mkdir(parents=True)
    write_volume(folder, "T1", 0, 0)
    (folder / "mri/transforms/talairach.xfm").write_text(
        f"MNI Transform File\nLinear_Transform =\n1 0 0 0\n0 1 0 {shift}\n0 0 1 0;\n"
    )


def write_volume(folder, name, left, right):
    codes = np.full((64, 64, 64), left, np.int32)
    codes[:32] = right
    nibabel.MGHImage(codes, AFFINE).to_filename(folder / f"mri/{name}.mgz")


def write_annots(folder, atlas, names, chosen, n_vertices=120, numbered=True):
    """Give every vertex one region of a table ``{index: name}``; index 0 is black."""

    def integers(*values):
        return struct.pack(f">{len(values)}i", *values)

    def text(value):
        return integers(len(value) + 1) + value.encode() + b"\0"

    content = integers(n_vertices)
    content += b"".join(integers(vertex, chosen) for vertex in range(n_vertices))
    if numbered:
        content += integers(1, -2, max(names) + 1) + text("x") + integers(len(names))
    else:
        content += integers(1, len(names)) + text("x")
    for index, name in names.items():
        content += integers(index) * numbered + text(name) + integers(index, 0, 0, 0)
    for hemi in ("lh", "rh"):
        (folder / f"label/{hemi}.{atlas}.annot").write_bytes(content)


def regions(fit, folder, atlas="aparc"):
    table = fit.to_data_frame(TRANS, "toy", folder.parent, parcellation=atlas)
    return table["region"].tolist()


@pytest.mark.parametrize("numbered", [False, True])
def test_a_table_without_gaps_reads_as_in_nibabel(folder, numbered):
    write_annots(folder, "x", dict(enumerate("abc")), 2, numbered=numbered)
    ours = read_annotation(fname := folder / "label/lh.x.annot")
    indices, _, names = nibabel.freesurfer.read_annot(fname)
    np.testing.assert_array_equal(ours.indices, indices)
    assert ours.names == {i: name.decode() for i, name in enumerate(names)}
    fname.write_bytes(fname.read_bytes()[:-5])
    with pytest.raises(ValueError, match="lh.x.annot is damaged"):
        read_annotation(fname)


def test_an_atlas_has_its_own_names(fit, folder):
    write_annots(folder, "mine", {0: "none", 2: "b", 5: "c", 24: "d"}, 5)
    assert regions(fit, folder, "mine") == ["c-lh", "c-rh"]
    write_volume(folder, "mine+aseg", 1024, 2002)
    assert regions(fit, folder, "mine") == ["d-lh", "b-rh"]
    assert regions(fit, folder, "mine+aseg") == ["d-lh", "b-rh"]
    (folder / "label/rh.mine.annot").unlink()
    write_volume(folder, "mine+aseg", 1024, 53)
    with pytest.warns(RuntimeWarning, match=r"without a name, \[1024\]"):
        assert regions(fit, folder, "mine") == ["", "Right-Hippocampus"]


@pytest.mark.parametrize(
    ("atlas", "index", "code", "name"),
    [
        ("aparc", 30, 1030, "superiortemporal"),
        ("aparc.DKTatlas", 24, 1024, "precentral"),
        ("aparc.a2009s", 29, 11129, "G_precentral"),
    ],
)
def test_a_region_has_one_spelling(fit, folder, atlas, index, code, name):
    expected = [f"{name}-lh", f"{name}-rh"]
    write_volume(folder, f"{atlas}+aseg", code, code + 1000)
    assert regions(fit, folder, atlas) == expected
    write_annots(folder, atlas, {0: "unknown", index: name}, index)
    write_volume(folder, f"{atlas}+aseg", code, 41)
    assert regions(fit, folder, atlas) == expected


def test_the_cerebellum_is_not_named_after_the_cortex_above(fit, folder):
    write_annots(folder, "aparc", {0: "unknown", 7: "fusiform"}, 7)
    write_volume(folder, "aparc+aseg", 7, 0)
    assert regions(fit, folder) == ["Left-Cerebellum-White-Matter", "fusiform-rh"]


def test_plain_volumes(fit, folder):
    write_volume(folder, "aseg", 17, 42)
    assert regions(fit, folder, "aseg") == ["Left-Hippocampus", "Right-Cerebral-Cortex"]
    write_volume(folder, "wmparc", 3024, 2024)
    assert regions(fit, folder, "wmparc") == ["wm-lh-precentral", "precentral-rh"]


def test_another_subjects_annotation(fit, folder):
    write_annots(folder, "aparc", {1: "a"}, 1, n_vertices=500)
    with pytest.raises(ValueError, match="500 vertices.*has 120"):
        regions(fit, folder)


def test_another_subject(fit, folder):
    write_mri(folder.with_name("other"), 25)
    where = dict(trans=TRANS, subject="other", subjects_dir=folder.parent)
    for call in (
        fit.to_data_frame,
        mne_ap.DipoleFits([fit]).to_data_frame,
        fit.plot,
        lambda **where: fit.add_to_report(mne.Report(), **where),
    ):
        with pytest.warns(RuntimeWarning, match="subject 'toy', not 'other'") as seen:
            call(**where)
        assert len(seen) == 1
    report = mne.Report(subject="other", subjects_dir=folder.parent)
    fit.add_to_report(report, trans=TRANS)
    y, page = 1000 * fit.pos[0, 1], "".join(report.html)
    assert "mni_y_mm" in page
    assert f"<td>{y + 25:.1f}</td>" not in page


def test_an_mri_without_surfaces(fit, folder):
    write_annots(folder, "aparc", {1: "a"}, 1)
    (folder / "surf/rh.white").unlink()
    moved = mne.Transform("head", "mri", mne.transforms.translation(0, 0.01, 0))
    with pytest.warns(RuntimeWarning, match="10 mm elsewhere"):
        fig = fit.plot(moved, "toy", folder.parent)
    (top,) = (ax for ax in fig.axes if ax.get_title() == "Top")
    assert top.get_xlabel() == "MRI x (mm)"
    markers = [line.get_xydata()[0] for line in top.lines if line.get_marker() == "o"]
    np.testing.assert_allclose(markers, 1000 * fit.pos[:, :2] + [0, 10], atol=1e-6)
    assert "region" not in fit.to_data_frame(TRANS, "toy", folder.parent)


def test_regions_need_no_talairach_transform(fit, folder):
    write_annots(folder, "aparc", {1: "a"}, 1)
    (folder / "mri/transforms/talairach.xfm").unlink()
    with pytest.warns(RuntimeWarning, match="no MNI coordinates"):
        assert regions(fit, folder) == ["a-lh", "a-rh"]


SCANNER_CENTRE = np.array([5.0, -20, 30])


def store(folder, name, order, crop=slice(None)):
    """Write codes that tell the sides, and the two dipoles' own voxels, apart."""
    affine = AFFINE.copy()
    affine[:3, 3] += SCANNER_CENTRE
    points = nibabel.affines.apply_affine(AFFINE, np.indices((64,) * 3).T).T
    near = (np.abs(np.abs(points[0]) - 58) < 10) & (np.abs(points[1] - 5) < 14)
    near &= np.abs(points[2] - 52) < 12
    codes = (near * np.where(points[0] < 0, 17, 53)).astype(np.int32)
    image = nibabel.Nifti1Image(codes, affine).slicer[crop]
    orientations = nibabel.orientations
    turn = orientations.ornt_transform(*map(orientations.axcodes2ornt, ("LIA", order)))
    image = image.as_reoriented(turn)
    stored = nibabel.MGHImage(np.asarray(image.dataobj), image.affine)
    stored.to_filename(folder / f"mri/{name}.mgz")


@pytest.mark.parametrize(
    ("t1", "atlas", "surface_knows"),
    [
        ("LIA", "RAS", False),
        ("LIA", "LIA", False),
        ("RAS", "PSR", True),
        ("LIP", "RAS", False),
    ],
)
def test_volumes_in_any_order_and_extent(fit, folder, t1, atlas, surface_knows):
    store(folder, "T1", t1)
    store(folder, "aseg", atlas, crop=slice(12, None))
    if surface_knows:
        made_from = dict(head=[2, 0, 20], valid="1", filename="x", volume=[64] * 3)
        made_from |= dict(voxelsize=[4] * 3, cras=SCANNER_CENTRE)
        made_from |= dict(xras=[-1, 0, 0], yras=[0, 0, -1], zras=[0, 1, 0])
        white = folder / "surf/lh.white"
        nibabel.freesurfer.write_geometry(
            white, *mne.read_surface(white), "", made_from
        )
    certain = t1 == "LIA" or surface_knows
    with nullcontext() if certain else pytest.warns(RuntimeWarning, match="--conform"):
        table = fit.to_data_frame(TRANS, "toy", folder.parent, parcellation="aseg")
        fig = fit.plot_mri(TRANS, "toy", folder.parent, mri="aseg.mgz")
    assert table["region"].tolist() == ["Left-Hippocampus", "Right-Hippocampus"]
    # Alone, a flipped volume gives the conformed centre only to within a voxel.
    slack = 1e-3 if certain else 4.001
    mni = table[[f"mni_{x}_mm" for x in "xyz"]]
    np.testing.assert_allclose(mni, 1000 * fit.pos + SCANNER_CENTRE, atol=slack)
    for ax, code in zip(fig.axes, [17] * 3 + [53] * 3, strict=True):
        left, _, bottom, _ = ax.images[0].get_extent()
        (marker,) = (line for line in ax.lines if line.get_marker() == "o")
        column, row = (marker.get_xydata()[0] - [left, bottom]).astype(int)
        assert ax.images[0].get_array()[row, column] == pytest.approx(code)


def test_mni_coordinates_of_an_oblique_mri_are_mnes(fit, folder):
    tilt = mne.transforms.translation(*SCANNER_CENTRE) @ mne.transforms.rotation(x=0.2)
    image = nibabel.MGHImage(np.zeros((64,) * 3, np.uint8), tilt @ AFFINE)
    image.to_filename(folder / "mri/orig.mgz")
    mni = fit.to_data_frame(TRANS, "toy", folder.parent).filter(like="mni")
    expected = mne.head_to_mni(fit.pos, "toy", TRANS, folder.parent)
    np.testing.assert_allclose(mni, expected, atol=1e-3)
