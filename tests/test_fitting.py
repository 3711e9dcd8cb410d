import pickle
import warnings

import factories
import mne
import numpy as np
import pytest
from factories import assert_same_fit

import mne_ap
from mne_ap import alternating_projection, apply_ap
from mne_ap.simulation import localization_error, simulate_evoked


def dipole(position, orientation):
    return mne.Dipole([0.0], [position], [1e-8], [orientation], [100.0])


@pytest.mark.parametrize("search", ["single", "pairs"])
def test_apply_ap_equals_the_one_call(toy, search):
    expected = alternating_projection(*toy.inputs, 2, search=search)
    for operator in (toy.operator, pickle.loads(pickle.dumps(toy.operator))):
        fit = apply_ap(toy.evoked, operator, 2, search=search)
        assert_same_fit(fit, expected, 1e-9)
        np.testing.assert_allclose(
            fit.scan_maps()[1].data, expected.scan_maps()[1].data, atol=0.01
        )
    assert (np.diff(fit.history) >= 0).all()
    assert fit.history[-1] == pytest.approx(fit.gof, abs=1e-4)


def test_operator_outlives_changes_to_its_inputs(toy):
    fwd, info = toy.fwd.copy(), toy.info.copy()
    operator = mne_ap.make_ap(info, fwd, toy.cov)
    fwd["sol"]["data"][:], fwd["source_rr"][:], info["bads"] = 0, 0, ["MEG000"]
    assert_same_fit(apply_ap(toy.evoked, operator, 2), toy.fit)
    assert "96 channels, rank 95" in repr(operator)


def test_residual_is_as_from_mnes_rap_music(toy):
    evoked = toy.evoked.copy().set_eeg_reference(projection=True).apply_proj()
    evoked.info["bads"] = ["MEG002"]
    ours, residual = mne_ap.rap_music(evoked, toy.fwd, toy.cov, 2, return_residual=True)
    theirs = mne.beamformer.rap_music(
        evoked, toy.fwd, toy.cov, 2, return_residual=True
    )[1]
    assert residual is ours.residual
    assert residual.ch_names == theirs.ch_names
    scale = np.abs(theirs.data).max(axis=1, keepdims=True)
    np.testing.assert_allclose(residual.data / scale, theirs.data / scale, atol=1e-3)
    np.testing.assert_allclose(residual.copy().decimate(1).times, theirs.times)


def test_unsettled_fit_warns(toy):
    far_off = [dipole(toy.fwd["source_rr"][i], [1, 0, 0]) for i in (150, 151)]
    with pytest.warns(
        RuntimeWarning, match=r"not settled.*gof of \d+\.\d+ %. Ask for fewer"
    ):
        fit = apply_ap(
            toy.evoked, toy.operator, 2, init=far_off, max_iter=1, search="single"
        )
    assert (fit.converged, fit.n_iter) == (False, 1)
    assert "Not converged" in repr(fit)
    assert toy.fit.converged


@pytest.mark.parametrize("n_sources", [3, 6])
@pytest.mark.parametrize("noisy", [False, True])
def test_more_sources_than_the_data_hold(toy, n_sources, noisy):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*nearly cancel")
        fit = apply_ap(toy.evoked if noisy else toy.clean, toy.operator, n_sources)
    assert np.isfinite(factories.moments(fit)).all()
    assert localization_error(fit, toy.positions).max() < 1e-9
    assert len({(*d.pos[0], *np.abs(d.ori[0]).round(3)) for d in fit}) == n_sources
    if not noisy:
        np.testing.assert_allclose(
            factories.amplitudes(fit)[:2], toy.amplitudes, atol=1e-12
        )
        assert np.abs(factories.amplitudes(fit)[2:]).max() < 1e-12


def test_too_few_locations(toy):
    src = factories.discrete(toy.positions, toy.orientations)
    fwd = factories.forward(toy.info, src, force_fixed=True)
    with pytest.raises(ValueError, match="only 2 independent field pattern"):
        alternating_projection(toy.evoked, fwd, toy.cov, 3)
    assert len(alternating_projection(toy.evoked, fwd, toy.cov, "auto")) == 2


def test_cancelling_dipoles_warn(toy):
    points = toy.positions[0] + np.array([[0, 0, 0], [0.003, 0, 0]])
    fwd = factories.forward(toy.info, factories.discrete(points))
    opposed = np.array([[1], [-1]]) * toy.orientations[0]
    evoked = factories.make_evoked(
        toy.info, fwd, [0, 1], opposed, toy.amplitudes[[0, 0]]
    )
    with pytest.warns(RuntimeWarning, match="Dipoles 0 and 1 nearly cancel"):
        alternating_projection(evoked, fwd, toy.cov, 2)


def test_init_is_the_start(toy):
    fit = apply_ap(toy.evoked, toy.operator, 2, init=toy.fit, search="single")
    assert fit.history[0] == pytest.approx(toy.fit.gof, abs=1e-4)
    assert_same_fit(fit, toy.fit)
    assert_same_fit(
        apply_ap(toy.evoked, toy.operator, 2, init=toy.fit[1]), toy.fit, 1e-2
    )


def test_known_dipoles_stay(toy):
    true = dipole(toy.positions[1] + 0.001, -toy.orientations[1])
    fit = apply_ap(toy.clean, toy.operator, 2, known=true)
    np.testing.assert_allclose(fit.pos, toy.positions)
    np.testing.assert_allclose(
        factories.amplitudes(fit), [[1], [-1]] * toy.amplitudes, atol=1e-12
    )
    assert fit.to_data_frame()["known"].tolist() == [False, True]
    assert len(apply_ap(toy.evoked, toy.operator, "auto", known=true)) == 2

    wrong = dipole(toy.fwd["source_rr"][150], [0, 1, 0])
    fit = alternating_projection(*toy.inputs, 3, known=[wrong])
    np.testing.assert_allclose(fit.pos, [*toy.positions, wrong.pos[0]])
    np.testing.assert_allclose(fit[2].ori[0], [0, 1, 0])
    assert fit.scan_maps()[0].data.max() == pytest.approx(fit.gof, abs=0.01)


def test_bad_prior_knowledge(toy):
    here = dipole(toy.positions[0], toy.orientations[0])
    moving = mne.Dipole([0, 1], toy.positions, [1, 1], toy.orientations, [1, 1])
    for n_sources, options, message in [
        (1, dict(known=toy.fit), "counts all dipoles.*at least 2"),
        (1, dict(init=toy.fit), "at least 2"),
        (3, dict(known=[here, here]), "same location and orientation"),
        (2, dict(init=[here, here]), "repeats another"),
        (2, dict(init=moving), "moves over time"),
        (2, dict(known=dipole([0.2, 0, 0], [1, 0, 0])), "mm from the nearest"),
    ]:
        with pytest.raises(ValueError, match=message):
            apply_ap(toy.evoked, toy.operator, n_sources, **options)


def test_scan_maps_equal_least_squares(toy):
    meg = toy.evoked.copy().pick("mag")  # equal noise, so whitening is a mere scaling
    fit = alternating_projection(meg, toy.fwd, toy.cov, 2)
    blocks = toy.fwd["sol"]["data"][:64].reshape(64, -1, 3).swapaxes(0, 1)
    blocks = blocks / np.linalg.norm(blocks, axis=(1, 2), keepdims=True)
    other = (
        blocks[np.linalg.norm(toy.fwd["source_rr"] - fit.pos[1], axis=1).argmin()]
        @ fit[1].ori[0]
    )
    expected = [100 * factories.best_added(other[:, None], b, meg.data) for b in blocks]
    np.testing.assert_allclose(fit.scan_maps()[0].data[:, 0], expected, atol=0.01)


def test_two_equal_sources_tie_as_one_dipole(toy):
    info = factories.make_info(n_eeg=0)
    mirrored = factories.CENTRE + np.array([[0.06, 0, 0.02], [-0.06, 0, 0.02]])
    fwd = factories.forward(
        info, factories.discrete(np.r_[mirrored, toy.fwd["source_rr"]])
    )
    equal = (
        np.sqrt(2)
        * 1e-8
        * np.array([np.sin(t := np.arange(30) * np.pi / 15), np.cos(t)])
    )
    fits = [
        alternating_projection(
            factories.make_evoked(
                info, fwd, [0, 1], [[0, 1, 0]] * 2, sizes * equal, 2.0
            ),
            fwd,
            toy.cov,
            1,
        )
        for sizes in (np.ones((2, 1)), np.array([[1], [0.3]]))
    ]
    assert [fit.tie for fit in fits] == [True, False]
    assert fits[0].alternatives[0].pos[0, 0] * fits[0].pos[0, 0] < 0


@pytest.mark.parametrize("lowpass", [None, 40])
@pytest.mark.parametrize("n_sources", [0, 1, 2, 3])
def test_automatic_count(toy, n_sources, lowpass):
    counts = []
    for seed in range(8):
        snr = 10 if n_sources else -150
        options = dict(correlation=seed % 2, snr=snr, lowpass=lowpass, seed=seed)
        sim = simulate_evoked(toy.info, toy.fwd, n_sources or 1, **options)
        sim.evoked.nave = 1 + 50 * seed
        fit = alternating_projection(sim.evoked, toy.fwd, sim.cov, "auto")
        counts.append(len(fit))
        passed = fit.source_count.gain[1:] > fit.source_count.needed[1:]
        assert passed[: len(fit)].all()
        assert passed[len(fit) :].tolist() in ([False], [False, False])
        assert fit.source_count.gof[len(fit)] == pytest.approx(fit.gof, abs=1e-4)
    assert counts.count(n_sources) >= 7


def test_automatic_count_without_noise(toy):
    assert_same_fit(
        apply_ap(toy.clean, toy.operator, "auto"), apply_ap(toy.clean, toy.operator, 2)
    )


@pytest.mark.parametrize("seed", range(4))
def test_rap_music_picks_what_mnes_picks(cortex, seed):
    info = factories.make_info(n_eeg=0)
    fwd = factories.forward(info, cortex, force_fixed=True)
    sim = simulate_evoked(info, fwd, 3, correlation=0.9, seed=seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*nearly cancel")
        ours = mne_ap.rap_music(sim.evoked, fwd, sim.cov, 3)
    assert (
        localization_error(
            ours, mne.beamformer.rap_music(sim.evoked, fwd, sim.cov, 3)
        ).max()
        < 1e-7
    )


@pytest.mark.parametrize(
    "method", [mne_ap.rap_music, mne_ap.trap_music, mne_ap.rap_beamformer]
)
def test_baselines_find_distinct_sources(toy, method):
    fit = method(*toy.inputs, 2)
    np.testing.assert_allclose(fit.pos, toy.positions)
    assert fit.method == method.__name__
    assert np.isfinite(
        method(toy.evoked.copy().crop(0.04, 0.04), toy.fwd, toy.cov, 2).gof
    )
    with pytest.raises(ValueError, match="positive integer, got 'auto'"):
        method(*toy.inputs, "auto")
