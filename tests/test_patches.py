"""``extent``, against MNE's own discs, enumeration and known truth."""

import pickle
from dataclasses import replace
from types import SimpleNamespace

import factories
import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from scipy.spatial import ConvexHull

import mne_ap

N_VERTICES = 700


@pytest.fixture(scope="module")
def folded(tmp_path_factory):
    """A subject whose hemispheres are wrinkled balls, under MEG and EEG."""
    subjects_dir = tmp_path_factory.mktemp("subjects")
    (surf := subjects_dir / "folded" / "surf").mkdir(parents=True)
    unit = factories.fibonacci(N_VERTICES)
    triangles = ConvexHull(unit).simplices
    inward = np.linalg.det(unit[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    shape = unit * (26 + 3 * np.sin(7 * unit).prod(axis=1, keepdims=True))
    for hemi, x in (("lh", -33), ("rh", 33)):
        mne.write_surface(
            surf / f"{hemi}.white", shape + np.array([x, 5, 60]), triangles
        )
    src = mne.setup_source_space(
        "folded", "all", subjects_dir=subjects_dir, add_dist=False
    )
    areas = np.zeros(N_VERTICES)
    for corners in triangles:
        a, b, c = shape[corners] / 1000
        areas[corners] += np.linalg.norm(np.cross(b - a, c - a)) / 6
    info = factories.make_info()
    free = factories.forward(info, src)
    fwd = mne.convert_forward_solution(free, force_fixed=True)
    return SimpleNamespace(
        subjects_dir=subjects_dir,
        info=info,
        free=free,
        fwd=fwd,
        areas=areas,
        operator=mne_ap.make_ap(info, fwd, mne.make_ad_hoc_cov(info)),
    )


def discs(folded, centres, radius, hemi=0):
    """Grow discs with MNE, which gives their positions in mm."""
    return mne.grow_labels("folded", list(centres), radius, hemi, folded.subjects_dir)


def field_of(folded, label):
    """Give the field of a total moment of 1 Am."""
    areas = folded.areas[label.vertices]
    columns = label.vertices + N_VERTICES * (label.hemi == "rh")
    return folded.fwd["sol"]["data"][:, columns] @ areas / areas.sum()


def simulate(folded, labels, noise=0.0, seed=0, synchronous=False):
    courses = factories.courses(len(labels))
    if synchronous:
        courses = courses[0] * 0.75 ** np.arange(len(labels))[:, None]
    data = np.transpose([field_of(folded, label) for label in labels]) @ courses
    level = noise * np.sqrt(mne.make_ad_hoc_cov(folded.info).data)[:, None]
    data += level * np.random.default_rng(seed).normal(size=data.shape)
    return mne.EvokedArray(data, folded.info), courses


@pytest.fixture(scope="module")
def two(folded):
    labels = discs(folded, [650], 14) + discs(folded, [560], 20, hemi=1)
    evoked, courses = simulate(folded, labels, noise=0.003, synchronous=True)
    fit = mne_ap.apply_ap(evoked, folded.operator, 2, extent="auto")
    return SimpleNamespace(labels=labels, evoked=evoked, courses=courses, fit=fit)


@pytest.mark.parametrize(
    ("orientation", "prior", "n_sources"),
    [("fwd", None, "auto"), ("fwd", "auto", 2), ("free", None, 2)],
)
def test_two_synchronous_discs_are_found(folded, two, orientation, prior, n_sources):
    fwd = getattr(folded, orientation)
    fit = mne_ap.alternating_projection(
        two.evoked,
        fwd,
        mne.make_ad_hoc_cov(folded.info),
        n_sources,
        extent="auto",
        prior=prior,
    )
    np.testing.assert_allclose(fit.extent, [0.014, 0.02])
    np.testing.assert_allclose(fit.extent_limits, [[0.012, 0.016], [0.018, 0.022]])
    np.testing.assert_allclose(fit.pos, fwd["source_rr"][[650, N_VERTICES + 560]])
    np.testing.assert_allclose(factories.amplitudes(fit), two.courses, atol=1e-10)
    for found, area, true in zip(fit.labels, fit.area, two.labels, strict=True):
        assert (found.hemi, found.subject) == (true.hemi, "folded")
        np.testing.assert_array_equal(found.vertices, true.vertices)
        np.testing.assert_allclose(found.pos, true.pos / 1000, atol=1e-7)
        assert area == pytest.approx(folded.areas[true.vertices].sum(), rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_equals_enumeration_inside_a_label(folded, seed):
    centres = np.arange(600, N_VERTICES)
    evoked, _ = simulate(folded, discs(folded, [620 + 30 * seed], 12), 1.0, seed)
    label = mne.Label(centres, hemi="lh")
    fit = mne_ap.alternating_projection(
        evoked, folded.fwd, None, 1, label=label, extent=[15, 9]
    )
    is_eeg = np.array(evoked.get_channel_types()) == "eeg"
    whiten = np.eye(len(is_eeg)) - np.outer(is_eeg, is_eeg) / is_eeg.sum()
    whiten /= np.sqrt(mne.make_ad_hoc_cov(folded.info).data)
    gofs = {
        (tuple(disc.vertices)): factories.explained(
            whiten @ field_of(folded, disc)[:, None], whiten @ evoked.data
        )
        for radius in (9, 15)
        for disc in discs(folded, centres, radius)
    }
    assert tuple(fit.labels[0].vertices) == max(gofs, key=gofs.get)
    assert fit.gof == pytest.approx(100 * max(gofs.values()))


@pytest.mark.parametrize("prior", [None, "auto"])
def test_a_point_stays_a_point(folded, prior):
    for seed in range(4):
        point = mne.Label([600 + 20 * seed], hemi="lh")
        evoked, _ = simulate(folded, [point], 1.0, seed)
        fit = mne_ap.apply_ap(evoked, folded.operator, 1, extent="auto", prior=prior)
        assert (fit.extent[0], fit.area[0], fit.extent_limits[0, 0]) == (0, 0, 0)
        assert fit.labels[0].vertices.tolist() == point.vertices.tolist()
        if prior is None:  # the prior's criterion is not the gof, which may then fall
            assert (np.diff(fit.history) >= 0).all()
        assert fit.history[-1] == pytest.approx(fit.gof, abs=0.01)


def test_limits_widen_with_the_noise(folded):
    widths = []
    for noise in (0.03, 3.0):
        evoked, _ = simulate(folded, discs(folded, [650], 13), noise)
        fit = mne_ap.apply_ap(evoked, folded.operator, 1, extent="auto")
        low, high = fit.extent_limits[0]
        assert low < 0.013 < high
        widths.append(high - low)
    assert "may be larger than any radius" in repr(
        mne_ap.apply_ap(evoked, folded.operator, 1, extent=[0, 5])
    )
    assert widths[0] < 0.007 < widths[1]


def test_the_estimate_makes_the_fitted_field(folded, two):
    stc = two.fit.to_stc()
    for part, label, course in zip(stc.vertices, two.labels, two.courses, strict=True):
        np.testing.assert_array_equal(part, label.vertices)
        np.testing.assert_allclose(stc.in_label(label).data.sum(0), course, atol=1e-10)
    columns = np.r_[stc.vertices[0], stc.vertices[1] + N_VERTICES]
    vectors = two.fit.to_stc(vector=True).data
    gain = folded.free["sol"]["data"][:64].reshape(64, -1, 3)[:, columns]
    explained = two.fit.explained.data[:64]
    for field in (
        folded.fwd["sol"]["data"][:64, columns] @ stc.data,
        np.einsum("cna,nat->ct", gain, vectors),
    ):
        np.testing.assert_allclose(field, explained, atol=1e-5 * explained.max())


def test_a_thinned_forward_in_mri_coordinates_gives_the_whole_disc(folded):
    rng = np.random.default_rng(0)
    kept = np.union1d(rng.choice(N_VERTICES, 500, replace=False), [650])
    labels = [mne.Label(kept, hemi=hemi) for hemi in ("lh", "rh")]
    fwd = mne.forward.restrict_forward_to_label(folded.free, labels)
    shift = np.array([0.01, 0.02, -0.03])
    fwd["coord_frame"] = mne.io.constants.FIFF.FIFFV_COORD_MRI
    fwd["mri_head_t"] = mne.Transform("mri", "head", mne.transforms.translation(*shift))
    (true,) = discs(folded, [650], 16)
    evoked, courses = simulate(folded, [true], 0.01)
    fit = mne_ap.alternating_projection(evoked, fwd, None, 1, extent=[8, 16, 24])
    np.testing.assert_array_equal(fit.labels[0].vertices, true.vertices)
    np.testing.assert_allclose(fit.labels[0].pos, true.pos / 1000, atol=1e-7)
    points = fit.record.sources.patches[0].points
    np.testing.assert_allclose(points, true.pos / 1000 + shift, atol=1e-7)
    np.testing.assert_allclose(fit.to_stc().data.sum(0), courses[0], atol=2e-9)


def test_a_known_dipole_stays_a_point(folded):
    point, disc = mne.Label([600], hemi="rh"), discs(folded, [650], 14)[0]
    known = mne_ap.apply_ap(simulate(folded, [point])[0], folded.operator, 1)
    evoked, courses = simulate(folded, [disc, point], 0.003)
    fit = mne_ap.apply_ap(evoked, folded.operator, 2, known=known, extent="auto")
    np.testing.assert_allclose(fit.extent, [0.014, 0])
    np.testing.assert_allclose(fit.to_stc().rh_data, courses[1:], atol=1e-10)


def test_table_file_and_pickle_keep_the_patches(two, tmp_path):
    two.fit.save(tmp_path / "x-ap.h5")
    saved = mne_ap.read_dipole_fit(tmp_path / "x-ap.h5")
    for fit in (saved, pickle.loads(pickle.dumps(two.fit))):
        table = fit.to_data_frame()
        np.testing.assert_allclose(table["extent_mm"], [14, 20])
        np.testing.assert_allclose(table["area_cm2"], 1e4 * two.fit.area)
        np.testing.assert_array_equal(
            table["label"][1].vertices, two.labels[1].vertices
        )
        np.testing.assert_array_equal(fit.to_stc().data, two.fit.to_stc().data)
        assert "2 patches" in repr(fit)


def test_the_figure_has_every_vertex(two):
    fig = two.fit.plot(show=False)
    top = next(ax for ax in fig.get_axes() if ax.get_title() == "Top")
    for dots, label in zip(top.collections, two.labels, strict=True):
        np.testing.assert_allclose(dots.get_offsets(), label.pos[:, :2], atol=1e-3)
    plt.close(fig)


def test_other_input_forms(folded, two):
    evoked, operator = two.evoked, folded.operator
    noise = (
        simulate(folded, two.labels, 1.0)[0].data - simulate(folded, two.labels)[0].data
    )
    epochs = mne.EpochsArray([evoked.data, noise], evoked.info)
    fits = mne_ap.apply_ap_epochs(epochs, operator, "auto", extent="auto")
    np.testing.assert_allclose(fits.to_data_frame()["extent_mm"], [14, 20])
    assert (fits[1].labels, fits[1].extent_limits.shape) == ([], (0, 2))
    cov = mne.Covariance(evoked.data @ evoked.data.T, evoked.ch_names, [], [], 30)
    fit = mne_ap.apply_ap_cov(cov, operator, 2, extent="auto")
    np.testing.assert_allclose(fit.extent, [0.014, 0.02])


@pytest.mark.parametrize("extent", ["big", True, [], [0.005], [-5], [80], [np.nan], {}])
def test_bad_radii_are_refused(folded, two, extent):
    with pytest.raises(ValueError, match="radii in mm"):
        mne_ap.apply_ap(two.evoked, folded.operator, 1, extent=extent)


def test_patches_start_from_init(folded, two):
    options = dict(extent="auto", init=two.fit, search="single")
    fit = mne_ap.apply_ap(two.evoked, folded.operator, 2, **options)
    np.testing.assert_allclose(fit.pos, two.fit.pos)
    assert fit.history[0] > two.fit.history[0] + 5  # which began with one dipole


def test_refusals(toy, cortex, folded, two):
    def fit(operator=folded.operator, **options):
        mne_ap.apply_ap(two.evoked, operator, 2, extent="auto", **options)

    assert toy.fit.extent is toy.fit.labels is None
    with pytest.raises(ValueError, match="needs a cortical surface"):
        fit(toy.operator)
    with pytest.raises(ValueError, match="Make it again"):
        fit(mne_ap.APOperator(replace(folded.operator.record, cortex=None)))
    with pytest.raises(ValueError, match="with symmetric=True"):
        fit(symmetric=True)
    with pytest.warns(RuntimeWarning, match="too far to tell"):
        fit(mne_ap.make_ap(toy.info, factories.forward(toy.info, cortex), None))
    with pytest.raises(ValueError, match="refine_dipoles moves point dipoles"):
        mne_ap.refine_dipoles(two.fit, two.evoked, None, factories.sphere())
    with pytest.raises(ValueError, match="sample_posterior moves point dipoles"):
        mne_ap.sample_posterior(two.fit, two.evoked, folded.operator)


def test_a_point_off_the_normal_gets_no_extent(folded):
    operator = mne_ap.make_ap(folded.info, folded.free, None)
    gain = mne.convert_forward_solution(folded.free, surf_ori=True)["sol"]["data"]
    level = np.sqrt(mne.make_ad_hoc_cov(folded.info).data)[:, None]
    for vertex in range(560, 700, 20):
        field = gain[:, 3 * vertex : 3 * vertex + 3] @ [0.36, 0, 1]  # by 20 degrees
        noise = level * np.random.default_rng(vertex).normal(size=(len(level), 30))
        evoked = mne.EvokedArray(
            field[:, None] * factories.courses(1) + noise, folded.info
        )
        assert mne_ap.apply_ap(evoked, operator, 1, extent="auto").extent == [0]
