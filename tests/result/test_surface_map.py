"""A fit on the cortex: the signs of ``to_stc``, and the map of ``to_surface_stc``."""

from dataclasses import replace

import factories
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_ap
from mne_ap.heads.template import BEST

PLACES = np.array([[-40, -24, 56], [48, -22, 8]])  # MNI, mm


def fit_at(head, places):
    """Give an exact fit of dipoles at the grid points nearest to some MNI places."""
    where = head.subject, head.trans, head.subjects_dir
    grid = mne.head_to_mni(head.fwd["source_rr"], *where)
    locations = [np.linalg.norm(grid - place, axis=1).argmin() for place in places]
    courses = factories.courses(len(places)) * np.cos(np.arange(30) / 4)
    along = np.tile([0, 0.6, 0.8], (len(places), 1))
    evoked = factories.make_evoked(head.info, head.fwd, locations, along, courses)
    cov = mne.make_ad_hoc_cov(head.info)
    return mne_ap.alternating_projection(evoked, head.fwd, cov, len(places))


@pytest.fixture(scope="module")
def template():
    return mne_ap.make_template_head(factories.cap("biosemi32"), **BEST)


@pytest.fixture(scope="module")
def fit(template):
    return fit_at(template, PLACES)


@pytest.mark.parametrize("fwhm", [6.0, 12.0])
def test_the_map_is_a_gaussian_round_each_dipole(template, fit, fwhm):
    stc = fit.to_surface_stc(fwhm)
    assert type(stc) is mne.SourceEstimate
    assert (stc.subject, fit.subjects_dir) == (template.subject, template.subjects_dir)
    assert_allclose(stc.times, fit.times, atol=1e-12)
    in_mri = 1000 * mne.transforms.apply_trans(template.trans, fit.pos)
    for dipole, position in zip(fit, in_mri, strict=True):
        hemi, data = ("lh", stc.lh_data) if position[0] < 0 else ("rh", stc.rh_data)
        white = mne.read_surface(fit.subjects_dir / stc.subject / f"surf/{hemi}.white")[
            0
        ]
        distances = np.linalg.norm(white - position, axis=1)
        assert_allclose(data[distances.argmin()], np.abs(dipole.amplitude))
        bell = np.exp(-(distances**2) / (2 * (fwhm / 2.35482) ** 2))
        assert_allclose(data.max(axis=1) / data.max(), bell / bell.max(), atol=0.05)


def test_the_default_morph_keeps_it_focal(fit):
    stc = fit.to_surface_stc()
    morph = mne.compute_source_morph(
        stc, subject_to="fsaverage5", subjects_dir=fit.subjects_dir, verbose="error"
    )
    morphed = morph.apply(stc)
    assert 0.002 < morphed.data.any(axis=1).mean() < 0.02
    for hemi, place in zip(("lh", "rh"), PLACES, strict=True):
        white = mne.read_surface(fit.subjects_dir / f"fsaverage5/surf/{hemi}.white")[0]
        assert np.linalg.norm(white[morphed.get_peak(hemi)[0]] - place) < 10


def test_a_deep_dipole_is_not_painted_on_the_cortex(template):
    fit = fit_at(template, [PLACES[0], [5, -60, -42]])
    with pytest.warns(RuntimeWarning, match=r"Dipole\(s\) \[\d\] lie over 15 mm from"):
        stc = fit.to_surface_stc()
    assert stc.lh_data.any()
    assert not stc.rh_data.any()


def test_refusals(fit, toy):
    with pytest.raises(ValueError, match="width in mm"):
        fit.to_surface_stc(0.01)
    with pytest.raises(TypeError, match="needs trans"):
        toy.fit.to_surface_stc()


@pytest.mark.parametrize("has_patches", [False, True])
@pytest.mark.parametrize("surf_ori", [False, True])
def test_the_sign_on_a_surface_is_that_of_the_normal(cortex, surf_ori, has_patches):
    """MNE projects on the normal of a location's patch, if the source space has patches."""
    src, info = cortex.copy(), factories.make_info()
    if has_patches:
        for hemi in src:
            hemi["inuse"][1::2] = 0
            hemi.update(vertno=np.flatnonzero(hemi["inuse"]), nuse=hemi["inuse"].sum())
        mne.add_source_space_distances(src, dist_limit=0)
    fwd = factories.forward(info, src, surf_ori=surf_ori)
    normals = mne.convert_forward_solution(fwd, force_fixed=True)["source_nn"]
    locations = [45, len(normals) - 20]
    inward = -normals[locations] + 0.5 * factories.tangential(
        fwd["source_rr"][locations]
    )
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    evoked = factories.make_evoked(info, fwd, locations, inward, factories.courses(2))
    fit = mne_ap.alternating_projection(evoked, fwd, mne.make_ad_hoc_cov(info), 2)
    assert_allclose(fit.record.space.normals, normals, atol=1e-6)
    assert_allclose(fit.to_stc().data, -factories.courses(2), atol=1e-12)
    projected = fit.to_stc(vector=True).project("normal", fwd["src"])[0]
    assert (projected.data < 0).all()

    stored = replace(fit.record, space=replace(fit.record.space, normals=None))
    with pytest.warns(RuntimeWarning, match="lacks the cortex's normals"):
        mne_ap.DipoleFit(stored).to_stc()
