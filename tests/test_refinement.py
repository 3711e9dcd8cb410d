import factories
import mne
import numpy as np
import pytest
from factories import CENTRE, make_evoked, make_info
from scipy.spatial import ConvexHull

import mne_ap
from mne_ap import alternating_projection, refine_dipoles
from mne_ap.simulation import localization_error, simulate_evoked
from mne_ap.solver.offgrid.confidence import CHI2_95_3D
from mne_ap.solver.offgrid.skull_depth import ClosedSurface

OFF_GRID = CENTRE + np.array([[-0.0412, 0.0133, 0.0351], [0.0274, -0.0218, 0.0437]])


def off_grid(info, bem=None, points=OFF_GRID, orientations=None, noise=0.0):
    fwd = factories.forward(info, factories.discrete(points), bem)
    orientations = (
        factories.tangential(points) if orientations is None else orientations
    )
    correlated = np.array([[1, 0.3], [0.5, 0.5]]) @ factories.courses(2)
    count = len(points)
    return make_evoked(
        info, fwd, np.arange(count), orientations, correlated[:count], noise
    ), correlated


@pytest.fixture(scope="module")
def egg():
    """A one-layer BEM that is no sphere."""
    unit = factories.fibonacci(400)
    triangles = ConvexHull(unit).simplices
    inward = np.linalg.det(unit[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    surface = dict(
        rr=CENTRE + unit * [0.075, 0.092, 0.08],
        tris=triangles,
        np=400,
        ntri=len(triangles),
    )
    surface |= dict(id=1, sigma=0.3, coord_frame=mne.io.constants.FIFF.FIFFV_COORD_MRI)
    return mne.make_bem_solution([mne.surface.complete_surface_info(surface)])


@pytest.mark.parametrize("model", ["meg", "eeg", "bem"])
def test_noise_free_pair_from_a_7_mm_grid(model, egg):
    info = make_info(n_meg=0) if model == "eeg" else make_info(n_eeg=0)
    bem = egg if model == "bem" else factories.sphere()
    oblique = None if model == "meg" else np.array([[0.6, 0, 0.8], [0, 0.8, 0.6]])
    evoked, amplitudes = off_grid(info, bem, orientations=oblique)
    fwd, cov = (
        factories.forward(info, factories.volume(7.0), bem),
        mne.make_ad_hoc_cov(info),
    )
    fit = alternating_projection(evoked, fwd, cov, 2)
    refined = refine_dipoles(
        fit, evoked, cov, bem, mne.transforms.Transform("head", "mri")
    )
    assert localization_error(fit, OFF_GRID).max() > 1e-3
    np.testing.assert_allclose(refined.pos, OFF_GRID, atol=5e-5)
    np.testing.assert_allclose(factories.amplitudes(refined), amplitudes, atol=5e-10)
    assert (np.diff(refined.history) >= -1e-4).all()
    nearest = np.linalg.norm(fwd["source_rr"][:, None] - OFF_GRID, axis=2).argmin(
        axis=0
    )
    assert factories.active(refined.to_stc())[0][0].tolist() == sorted(
        fwd["src"][0]["vertno"][nearest]
    )


@pytest.mark.parametrize("model", ["sphere", "bem"])
@pytest.mark.parametrize("which", range(2))
def test_start_beyond_the_first_lattice(model, which, egg):
    info, truth = make_info(n_eeg=0), OFF_GRID[which : which + 1]
    bem = egg if model == "bem" else factories.sphere()
    evoked, cov = off_grid(info, bem, truth)[0], mne.make_ad_hoc_cov(info)
    away = truth - 0.02 * np.sign(truth - CENTRE)
    fit = alternating_projection(
        evoked, factories.forward(info, factories.discrete(away), bem), cov, 1
    )
    trans = mne.transforms.Transform("head", "mri")
    refined = refine_dipoles(fit, evoked, cov, bem, trans)
    np.testing.assert_allclose(refined.pos, truth, atol=5e-5)


def test_min_dist_is_kept(toy):
    shallow = CENTRE + np.array([[0.05, 0.02, 0.055]])
    evoked, _ = off_grid(toy.info, points=shallow)
    fit = mne_ap.apply_ap(evoked, toy.operator, 1)
    skull = factories.sphere()["layers"][0]["rad"]
    refined = refine_dipoles(fit, evoked, toy.cov, factories.sphere(), min_dist=10)
    assert 0.01 <= skull - np.linalg.norm(refined.pos - CENTRE) < 0.0101
    assert refined.gof > fit.gof
    with pytest.warns(RuntimeWarning, match="began and ended within min_dist"):
        stuck = refine_dipoles(fit, evoked, toy.cov, factories.sphere(), min_dist=40)
    assert stuck.gof >= fit.gof
    assert np.linalg.norm(stuck.pos - CENTRE) <= np.linalg.norm(fit.pos - CENTRE) + 1e-6


@pytest.mark.parametrize("lowpass", [None, 20])
def test_ellipsoids_have_the_size_of_the_errors(lowpass):
    info = make_info(n_eeg=0)
    src = factories.discrete(OFF_GRID, factories.tangential(OFF_GRID))
    fwd = factories.forward(info, src, force_fixed=True)
    squares = []
    for seed in range(20):
        sim = simulate_evoked(
            info, fwd, 2, correlation=0.9, snr=10, lowpass=lowpass, seed=seed
        )
        start = alternating_projection(sim.evoked, fwd, sim.cov, 2)
        fit = refine_dipoles(start, sim.evoked, sim.cov, factories.sphere())
        assert fit.gof >= start.gof
        offsets = fit.pos - OFF_GRID[(fit.pos[:, 0] > 0).astype(int)]
        squares += [
            d @ np.linalg.solve(c, d) for d, c in zip(offsets, fit.pos_cov, strict=True)
        ]
    # Chi-squared with 3 degrees: the mean of 40 is 3, give or take 0.4.
    assert 2 < np.mean(squares) < 4.2
    assert np.mean(np.array(squares) < CHI2_95_3D) >= 0.85


def test_a_dipole_that_fits_noise_could_be_anywhere(toy):
    sim = simulate_evoked(toy.info, toy.fwd, 1, snr=10, seed=0)
    fit = alternating_projection(sim.evoked, toy.fwd, sim.cov, 2)
    with pytest.warns(RuntimeWarning, match=r"Dipole\(s\) \[1\] explain no more than"):
        refined = refine_dipoles(fit, sim.evoked, sim.cov, factories.sphere())
    assert np.linalg.norm(refined.pos[0] - sim.dipoles[0].pos[0]) < 0.002
    assert refined[0].conf["depth"].max() < 0.003
    assert refined[1].conf["depth"].min() > 0.09


def test_known_dipoles_stay(toy):
    evoked, _ = off_grid(toy.info, points=np.array([toy.positions[0], OFF_GRID[1]]))
    known = mne.Dipole([0], toy.positions[:1], [1], toy.orientations[:1], [0])
    fit = mne_ap.apply_ap(evoked, toy.operator, 2, known=known)
    refined = refine_dipoles(fit, evoked, toy.cov, factories.sphere())
    np.testing.assert_array_equal(refined.pos[0], toy.positions[0])
    np.testing.assert_allclose(refined.pos[1], OFF_GRID[1], atol=5e-5)
    assert not refined.pos_cov[0].any()


def test_known_dipoles_return_to_where_they_were_given(toy):
    evoked, amplitudes = off_grid(toy.info)
    orientations = factories.tangential(OFF_GRID)
    sphere = factories.sphere()
    given = [
        mne.Dipole([0], OFF_GRID[:1], [1], orientations[:1], [0]),
        mne.fit_dipole(
            evoked.copy().pick("mag").crop(0, 0),
            toy.cov,
            sphere,
            pos=OFF_GRID[1],
            ori=orientations[1],
        )[0],
    ]
    assert isinstance(given[1], mne.DipoleFixed)
    for known in (given[:1], given[1], given):
        fit = mne_ap.apply_ap(evoked, toy.operator, 2, known=known)
        assert localization_error(fit, OFF_GRID).min() > 1e-3
        refined = refine_dipoles(fit, evoked, toy.cov, sphere)
        np.testing.assert_allclose(refined.pos, OFF_GRID, atol=5e-5)
        np.testing.assert_allclose(
            factories.amplitudes(refined), amplitudes, atol=2e-10
        )


def test_every_limit_holds_the_truth():
    info, truth = make_info(n_eeg=0), OFF_GRID[:1]
    ori = factories.tangential(truth)
    fwd, cov = (
        factories.forward(info, factories.discrete(truth)),
        mne.make_ad_hoc_cov(info),
    )
    operator = mne_ap.make_ap(info, fwd, cov)
    across = np.cross(ori[0], truth[0] - CENTRE)
    across /= np.linalg.norm(across)
    axes = dict(long=ori[0], trans=across, depth=np.cross(ori[0], across))
    course, shares = np.array([[2e-8, 5e-8]]), []
    for seed in range(100):
        evoked = make_evoked(info, fwd, [0], ori, course, 1.0, seed)
        fit = mne_ap.apply_ap(evoked, operator, 1)
        dipole = refine_dipoles(fit, evoked, cov, factories.sphere())[0]
        errors = {name: (dipole.pos - truth) @ axis for name, axis in axes.items()}
        errors["qlong"] = dipole.amplitude - course[0]
        errors["qtrans"] = dipole.amplitude * (dipole.ori @ across)
        shares.append([errors[name] / dipole.conf[name] for name in errors])
    # A 95 % limit is 1.96 deviations; 100 draws know a deviation to 7 %.
    deviations = 1.96 * np.sqrt(np.mean(np.square(shares), axis=0))
    np.testing.assert_allclose(deviations, 1, atol=0.2)


@pytest.mark.parametrize("sigmas", [(0.33, 1.79, 0.02, 0.33), (0.4, 1.2, 0.0048, 0.4)])
def test_other_conductor_with_the_same_gof(sigmas):
    info = make_info(n_meg=0)
    evoked, cov = off_grid(info, points=OFF_GRID[:1])[0], mne.make_ad_hoc_cov(info)
    fwd = factories.forward(info, factories.discrete(OFF_GRID))
    fit = alternating_projection(evoked, fwd, cov, 1)
    other = mne.make_sphere_model(CENTRE, 0.09, sigmas=sigmas)
    with pytest.warns(RuntimeWarning, match="off those of the forward"):
        refine_dipoles(fit, evoked, cov, other)


def test_source_outside_the_skull(egg):
    info, eye = make_info(n_eeg=0), CENTRE + np.array([[0.03, 0.092, -0.02]])
    evoked = off_grid(info, mne.make_sphere_model(CENTRE, None), eye)[0]
    cov, trans = mne.make_ad_hoc_cov(info), mne.transforms.Transform("head", "mri")
    fwd = factories.forward(info, factories.volume(), egg)
    fit = alternating_projection(evoked, fwd, cov, 1, reduce_rank=True)
    with pytest.warns(RuntimeWarning, match="ended against the inner skull"):
        refine_dipoles(fit, evoked, cov, egg, trans)


def test_clean_near_radial_pair_gets_its_weak_directions_back(egg):
    info = make_info(n_eeg=0)
    radial = (OFF_GRID - CENTRE) + 0.01 * factories.tangential(OFF_GRID)
    radial /= np.linalg.norm(radial, axis=1, keepdims=True)
    evoked, amplitudes = off_grid(info, egg, orientations=radial)
    fwd, cov = (
        factories.forward(info, factories.volume(7.0), egg),
        mne.make_ad_hoc_cov(info),
    )
    fit = alternating_projection(evoked, fwd, cov, 2)
    refined = refine_dipoles(fit, evoked, cov, egg, mne.Transform("head", "mri"))
    np.testing.assert_allclose(refined.pos, OFF_GRID, atol=1e-4)
    np.testing.assert_allclose(factories.amplitudes(refined), amplitudes, atol=1e-9)


def test_other_window(toy):
    refined = refine_dipoles(
        toy.fit, toy.evoked.copy().crop(0.02, 0.06), toy.cov, factories.sphere()
    )
    assert len(refined[0].times) == len(refined.residual.times) == 11
    assert localization_error(refined, toy.positions).max() < 0.003
    with pytest.raises(ValueError, match="other data"):
        refined.scan_maps()


def test_wrong_models(toy, egg):
    def refine(*arguments, evoked=toy.evoked):
        return refine_dipoles(toy.fit, evoked, toy.cov, *arguments)

    with pytest.raises(ValueError, match="EEG needs a conductor model with layers"):
        refine(egg)
    with pytest.raises(ValueError, match="outside the inner skull"):
        refine(mne.make_sphere_model(CENTRE + 0.08, 0.03))
    with pytest.raises(ValueError, match="lack channels that the fit uses"):
        refine(factories.sphere(), evoked=toy.evoked.copy().pick("eeg"))
    with pytest.warns(RuntimeWarning, match="Check that they are those of the fit"):
        refine(mne.make_sphere_model(CENTRE, 0.09, sigmas=(0.33, 1.0, 0.1, 0.33)))
    meg = toy.evoked.copy().pick("mag")
    with pytest.raises(ValueError, match="trans is needed"):
        refine_dipoles(
            alternating_projection(meg, toy.fwd, toy.cov, 1), meg, toy.cov, egg
        )
    with pytest.raises(TypeError, match="fit must be an instance of DipoleFit"):
        refine_dipoles(list(toy.fit), toy.evoked, toy.cov, factories.sphere())


def test_every_location_of_a_folded_skull_is_inside(head):
    skull = head.bem["surfs"][0]
    points = mne.transforms.apply_trans(head.trans, head.fwd["source_rr"])
    assert (ClosedSurface(skull["rr"], skull["tris"]).depth(points) > 0).all()
