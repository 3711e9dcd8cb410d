"""Known answers in real recordings."""

import factories
import mne
import numpy as np
import pytest

import mne_ap
from mne_ap import alternating_projection
from mne_ap.simulation import localization_error


@pytest.fixture(scope="module")
def operator(real):
    return mne_ap.make_ap(
        real.auditory().info, real.sample_forward(), real.sample_cov()
    )


@pytest.fixture(scope="module")
def phantom_operator(phantom):
    return mne_ap.make_ap(phantom.info, phantom.fwd, phantom.cov)


@pytest.mark.parametrize("search", ["single", "pairs"])
@pytest.mark.parametrize("window", [(0.07, 0.11), (0.09, 0.09)])
def test_both_auditory_cortices(real, operator, window, search):
    fit = mne_ap.apply_ap(real.auditory().crop(*window), operator, 2, search=search)
    assert localization_error(fit, real.AUDITORY).mean() < 0.01
    assert np.abs(factories.amplitudes(fit)).max() < 100e-9
    assert (np.diff(fit.history) >= 0).all()


def test_keeping_the_weak_direction_inflates_amplitudes(real, operator):
    fit = mne_ap.apply_ap(
        real.auditory().crop(0.07, 0.11), operator, 2, reduce_rank=False
    )
    assert np.abs(factories.amplitudes(fit)).max() > 150e-9


@pytest.mark.parametrize("picks", ["meg", "grad", "mag"])
def test_model_error_earns_no_weak_direction(real, picks):
    evoked, cov = real.auditory_55().pick(picks), real.sample_cov()
    operator = mne_ap.make_ap(evoked.info, real.sample_forward(), cov)
    windows = (0.09, 0.09), (0.1, 0.1), (0.05, 0.15), (0.07, 0.11)
    fits = [mne_ap.apply_ap(evoked.copy().crop(*w), operator, 2) for w in windows]
    model = cov, real.sample_bem(), real.sample_trans()
    fits.append(mne_ap.refine_dipoles(fits[-1], evoked.crop(*windows[-1]), *model))
    for fit in fits:
        assert localization_error(fit, real.AUDITORY_55).mean() < 0.008
        assert np.abs(factories.amplitudes(fit)).max() < 90e-9


def test_one_source_agrees_with_fit_dipole(real):
    evoked = real.sample_conditions()[2].copy().pick("meg").crop(0.09, 0.09)
    model = real.sample_cov(), real.sample_bem(), real.sample_trans()
    theirs = mne.fit_dipole(evoked, *model, verbose="error")[0]
    fit = alternating_projection(evoked, real.sample_forward(), model[0], 1)
    assert localization_error(fit, theirs) < 0.005
    assert fit[0].amplitude == pytest.approx(theirs.amplitude, rel=0.25)


def test_left_auditory_dipole_on_and_off_the_grid(real):
    evoked = real.one_side(real.auditory(), "Left").crop(0.09, 0.09)
    model = real.sample_cov(), real.sample_bem(), real.sample_trans()
    theirs = mne.fit_dipole(evoked, *model, verbose="error")[0]
    fit = alternating_projection(evoked, real.sample_forward(), model[0], 1)
    assert localization_error(fit, theirs) < 0.005
    # The best grid point is 4 mm shallower than MNE's optimum, and so 26 % weaker.
    there = mne.fit_dipole(evoked, *model, pos=fit.pos[0], verbose="error")[0]
    assert fit[0].amplitude == pytest.approx(there.amplitude, rel=0.03)
    refined = mne_ap.refine_dipoles(fit, evoked, *model)[0]
    assert localization_error(refined, theirs) < 0.001
    assert refined.amplitude == pytest.approx(theirs.amplitude, rel=0.05)
    assert refined.khi2 == pytest.approx(theirs.khi2, rel=0.01)
    assert refined.nfree == theirs.nfree
    # MNE takes the noise to be the covariance's; here it is measured in the residual.
    noise = np.sqrt(theirs.khi2 / theirs.nfree)
    for name in ("depth", "long", "trans"):
        assert refined.conf[name] == pytest.approx(noise * theirs.conf[name], rel=0.15)
    assert refined.conf["vol"] == pytest.approx(noise**3 * theirs.conf["vol"], rel=0.3)


def test_ctf(real):
    evoked, cov, sphere = real.ctf()
    src = mne.setup_volume_source_space(pos=5.0, sphere=(0, 0, 0.04, 0.09))
    fwd = mne.make_forward_solution(evoked.info, None, src, sphere)
    fit = alternating_projection(evoked.crop(0.035, 0.035), fwd, cov, 1)
    reference = [[-0.0529, 0, 0.0946]]
    assert localization_error(fit, reference) < 0.005
    theirs = mne.fit_dipole(evoked, cov, sphere, verbose="error")[0]
    assert fit[0].amplitude == pytest.approx(theirs.amplitude, rel=0.25)
    assert (
        localization_error(mne_ap.refine_dipoles(fit, evoked, cov, sphere), reference)
        < 0.001
    )
    with pytest.raises(ValueError, match="no reference channels"):
        mne_ap.refine_dipoles(fit, evoked.pick("mag"), cov, sphere)


@pytest.mark.parametrize(("size", "limit"), [(1, 0.0025), (2, 0.0035)])
def test_phantom(phantom, phantom_operator, size, limit):
    groups = phantom.groups(size)
    fits = [
        mne_ap.apply_ap(phantom.mixture(group), phantom_operator, size)
        for group in groups
    ]
    errors = [
        localization_error(f, phantom.truth[g])
        for f, g in zip(fits, groups, strict=True)
    ]
    assert np.mean(errors) < limit
    assert size > 1 or not any(fit.tie for fit in fits)


def test_phantom_count(phantom, phantom_operator):
    cases = [
        phantom.averages[0].copy().crop(None, -0.001),
        phantom.mixture([0]),
        phantom.mixture([0, 9]),
    ]
    assert [len(mne_ap.apply_ap(case, phantom_operator, "auto")) for case in cases] == [
        0,
        1,
        2,
    ]


def test_auditory_plus_visual_is_a_tie(real, operator):
    with mne.utils.catch_logging() as log:
        evoked = real.auditory_plus_visual().crop(0.07, 0.11)
        fit = mne_ap.apply_ap(evoked, operator, 3, verbose="info")
    rival = fit.alternatives[0]
    assert rival.tie
    assert rival.gof <= fit.gof
    assert np.linalg.norm(rival.pos - fit.pos, axis=1).max() > 0.01
    assert all(
        "Tie: " in text for text in (log.getvalue(), repr(fit), fit._repr_html_())
    )
    assert fit.to_data_frame()["tie"].all()


@pytest.mark.parametrize("group", [[6, 14, 15], [5, 9, 11]])
def test_no_dipole_fits_noise_while_one_stands_for_two(
    phantom, phantom_operator, group
):
    """The lowest cost of these has a dipole 6 to 9 cm from any source."""
    with mne.use_log_level("error"):
        fit = mne_ap.apply_ap(
            phantom.mixture(group), phantom_operator, 3, prior="auto", refine=True
        )
    assert localization_error(fit, phantom.truth[group]).max() < 0.035


def test_a_fit_with_a_large_residual_settles(real):
    """Undamped Gauss-Newton steps swing round this minimum for hundreds of iterations."""
    evoked = mne.read_evokeds(real.folder() / "ctf/somatosensory-ave.fif", 0)
    fit = mne_ap.localize(evoked, 0.015, 0.1, verbose="error")
    assert fit.converged
