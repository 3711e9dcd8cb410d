import re

import factories
import joblib
import mne
import numpy as np
import pandas
import pytest
from factories import assert_same_fit

import mne_ap
from mne_ap import apply_ap, apply_ap_epochs, apply_ap_windows


@pytest.fixture(scope="module")
def epochs(toy):
    truth = toy.locations, toy.orientations, toy.amplitudes
    trials = [
        factories.make_evoked(toy.info, toy.fwd, *truth, 1.0, seed).data
        for seed in range(8)
    ]
    events = np.column_stack(
        [100 * np.arange(8), np.zeros(8, int), 1 + np.arange(8) % 2]
    )
    return mne.EpochsArray(trials, toy.info, events, -0.02, dict(left=1, right=2))


@pytest.fixture
def raw(toy, epochs, tmp_path):
    data = np.hstack(epochs.get_data())
    mne.io.RawArray(data, toy.info, first_samp=500).save(
        tmp_path / "x_raw.fif", fmt="double"
    )
    return mne.io.read_raw_fif(tmp_path / "x_raw.fif")


def assert_all_same(fits, others):
    for fit, other in zip(fits, others, strict=True):
        assert_same_fit(fit, other, 1e-9)


@pytest.mark.usefixtures("eager_workers")
def test_epochs_equal_single_calls(toy, epochs):
    fits = apply_ap_epochs(epochs, toy.operator, 2)
    assert_all_same(
        fits, [apply_ap(evoked, toy.operator, 2) for evoked in epochs.iter_evoked()]
    )
    assert fits[1].residual.comment == "right"
    assert fits[3].scan_maps()[0].data.max() == pytest.approx(fits[3].gof, abs=0.01)
    table = fits.to_data_frame()
    assert table["fit"].tolist() == np.repeat(range(8), 2).tolist()
    np.testing.assert_allclose(
        table["x_mm"], [1000 * d.pos[0, 0] for f in fits for d in f]
    )
    assert_all_same(apply_ap_epochs(epochs, toy.operator, 2, n_jobs=2), fits)


def test_lazy_epochs_are_left_alone(toy, raw):
    raw.annotations.append(raw.first_time + 0.15, 0.01, "BAD_blink")
    events = np.column_stack([505 + 30 * np.arange(3), [0] * 3, [1] * 3])
    lazy = mne.Epochs(raw, events, tmin=-0.02, tmax=0.096, baseline=None)
    fits = apply_ap_epochs(lazy, toy.operator, 2)
    assert len(lazy.events) == 3
    assert_all_same(fits, apply_ap_epochs(lazy.load_data(), toy.operator, 2))
    assert len(fits) == 2


def test_rows_name_their_epoch(toy, raw, tmp_path):
    raw.annotations.append(raw.first_time + 0.15, 0.01, "BAD_blink")
    events = np.column_stack([505 + 30 * np.arange(4), [0] * 4, [1, 1, 2, 1]])
    metadata = pandas.DataFrame(
        {"rt/s": [0.1, 0.2, np.nan, 0.4], "gof": list("abcé"), "event": range(4)}
    )
    lazy = mne.Epochs(
        raw, events, dict(go=1, stop=2), -0.02, 0.096, None, metadata=metadata
    )
    fits = apply_ap_epochs(lazy, toy.operator, 2)
    table, kept = fits.to_data_frame(), [0, 0, 2, 2, 3, 3]
    assert table["epoch"].tolist() == kept
    assert table["event"].tolist() == ["go", "go", "stop", "stop", "go", "go"]
    assert table["event_sample"].tolist() == events[kept, 0].tolist()
    np.testing.assert_array_equal(table["rt/s"], metadata["rt/s"][kept])
    assert table["metadata_gof"].tolist() == list("aaccéé")
    assert table["metadata_event"].tolist() == kept
    assert table["gof"].tolist() == [fit.gof for fit in fits for _ in fit]
    assert "epoch 2, 'stop'" in repr(fits[1])

    assert fits[:0:-1].to_data_frame()["epoch"].tolist() == [3, 3, 2, 2]
    assert (fits[:1] + fits[1:]).copy().to_data_frame().equals(table)
    for i, fit in enumerate(fits):
        fit.save(tmp_path / f"{i}-ap.h5")
    back = map(mne_ap.read_dipole_fit, sorted(tmp_path.glob("*-ap.h5")))
    assert mne_ap.DipoleFits(back).to_data_frame().equals(table)


def test_progress_rises_to_the_end(toy, raw, capfd):
    apply_ap_windows(raw, toy.operator, 1, 0.04, 0.04, verbose="info")
    counts = [int(count) for count in re.findall(r"(\d+)/24", capfd.readouterr().err)]
    assert counts == sorted(counts)
    assert counts[-1] == 24


def test_dask_gets_the_operator_once_a_worker(toy, epochs):
    distributed = pytest.importorskip("distributed")

    class Counted(type(toy.operator.record)):
        def __setstate__(self, state):
            self.__dict__.update(state)
            mne_ap.n_arrivals = getattr(mne_ap, "n_arrivals", 0) + 1

    operator = mne_ap.APOperator(object.__new__(Counted))
    vars(operator.record).update(vars(toy.operator.record))
    many = mne.concatenate_epochs([epochs] * 3)
    cluster = dict(
        n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"
    )
    with (
        distributed.LocalCluster(**cluster) as local,
        distributed.Client(local) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            fits = apply_ap_epochs(many, operator, 2)
        arrivals = client.run(lambda: getattr(__import__("mne_ap"), "n_arrivals", 0))
    assert max(arrivals.values()) == 1
    assert_all_same(fits, apply_ap_epochs(many, toy.operator, 2))


def test_windows_of_an_evoked(toy):
    fits = apply_ap_windows(toy.evoked, toy.operator, 2, 0.04, 0.02)
    np.testing.assert_allclose(
        [fit.times[0] for fit in fits], [-0.02, 0, 0.02, 0.04, 0.06]
    )
    assert_all_same(
        fits,
        [
            apply_ap(toy.evoked.copy().crop(*f.times[[0, -1]]), toy.operator, 2)
            for f in fits
        ],
    )
    for duration, step in ((40, 20), (0.001, 0.02), (0.04, 0.001)):
        with pytest.raises(ValueError, match="are in seconds"):
            apply_ap_windows(toy.evoked, toy.operator, 2, duration, step)


def test_overlapping_windows_are_not_taken_for_a_reduced_rank(toy, raw):
    fits = apply_ap_windows(raw, toy.operator, 2, 0.12, 0.02, search="single")
    whole = mne.EvokedArray(raw.get_data(), raw.info)
    last = whole.crop(*fits[-1].times[[0, -1]])
    assert_same_fit(fits[-1], apply_ap(last, toy.operator, 2, search="single"), 1e-9)


def test_raw_is_read_in_pieces_and_bad_spans_are_skipped(toy, epochs, raw, monkeypatch):
    lengths, read = [], type(raw).get_data

    def watched(*args, **kwargs):
        lengths.append((data := read(*args, **kwargs)).shape[1])
        return data

    monkeypatch.setattr(type(raw), "get_data", watched)
    raw.annotations.append(raw.first_time + 0.25, 0.01, "BAD_jump")
    fits = apply_ap_windows(raw, toy.operator, 2, 0.12, 0.12)
    assert set(lengths) == {30}
    assert not raw.preload
    np.testing.assert_allclose(
        [fit.times[0] for fit in fits], 0.12 * np.array([0, 1, 3, 4, 5, 6, 7])
    )
    assert_all_same(fits, apply_ap_epochs(epochs.copy().drop(2), toy.operator, 2))
    assert (
        len(
            apply_ap_windows(
                raw, toy.operator, 1, 0.12, 0.12, reject_by_annotation=False
            )
        )
        == 8
    )


def test_faults_name_the_piece(toy, epochs, capfd):
    data = epochs.get_data()
    with pytest.warns(RuntimeWarning, match="fits need attention"):
        apply_ap_epochs(
            epochs, toy.operator, 3, max_iter=1, tol=0, search="single", verbose="info"
        )
    assert "Fitting" in capfd.readouterr().err
    data[7, 3, 0] = np.nan
    with pytest.raises(ValueError, match="epoch 7 hold NaN or infinity in MEG003"):
        apply_ap_epochs(mne.EpochsArray(data, toy.info).drop(0), toy.operator, 2)
    with pytest.raises(ValueError, match="n_jobs must be"):
        apply_ap_epochs(epochs, toy.operator, 2, n_jobs=0)


def test_covariance_gives_the_fit_of_its_samples(toy):
    data = toy.evoked.data
    data_cov = mne.Covariance(
        data @ data.T / data.shape[1], toy.info["ch_names"], [], [], 30
    )
    fit = mne_ap.apply_ap_cov(data_cov, toy.operator, 2)
    np.testing.assert_allclose(fit.pos, toy.fit.pos)
    assert fit.gof == pytest.approx(toy.fit.gof)
    rms = np.sqrt(np.square(factories.amplitudes(toy.fit)).mean(axis=1, keepdims=True))
    np.testing.assert_allclose(factories.amplitudes(fit), rms, rtol=1e-4)
    with pytest.raises(AttributeError, match="no residual data"):
        _ = fit.residual
    with pytest.raises(ValueError, match="diagonal"):
        mne_ap.apply_ap_cov(toy.cov, toy.operator, 2)
    data_cov["bads"] = ["MEG004"]
    with pytest.raises(ValueError, match="marks as bad.*MEG004"):
        mne_ap.apply_ap_cov(data_cov, toy.operator, 2)


@pytest.mark.parametrize("lag", [0, 1.0])
def test_coherent_sources_in_a_cross_spectrum(toy, lag):
    phase = 2 * np.pi * 20 * np.arange(250) / factories.SFREQ
    waves = np.array([[30e-9], [20e-9]]) * np.sin([phase, phase + lag])
    evoked = factories.make_evoked(
        toy.info, toy.fwd, toy.locations, toy.orientations, waves
    )

    def spectrum(data, **names):
        return mne.time_frequency.csd_array_fourier(
            [data], factories.SFREQ, fmin=18, fmax=22, **names
        )

    fit = mne_ap.apply_ap_csd(
        spectrum(evoked.data, ch_names=evoked.ch_names), toy.operator, 2
    )
    np.testing.assert_allclose(fit.pos, toy.positions)
    expected = np.sqrt(spectrum(waves).mean().get_data().diagonal().real)
    np.testing.assert_allclose(factories.amplitudes(fit)[:, 0], expected, rtol=1e-4)


def held_bytes(fits):
    """Count the memory behind the fits' samples, each buffer once."""
    arrays = (fit.record.recording.data for fit in fits)
    owners = [data if data.base is None else data.base for data in arrays]
    return sum({id(owner): owner.nbytes for owner in owners}.values())


@pytest.mark.parametrize("step", [0.004, 0.01, 0.06])
def test_windows_hold_one_copy_of_the_recording(toy, raw, step):
    raw.load_data().set_annotations(mne.Annotations(0.5, 0.02, "bad"))
    before = mne.EvokedArray(raw.get_data(), raw.info)
    fits = apply_ap_windows(raw, toy.operator, 1, 0.02, step, search="single")
    assert held_bytes(fits) < 1.1 * before.data.nbytes * min(1, 0.02 / step)
    assert held_bytes(fits[:1]) < before.data.nbytes / 2
    raw[:] = 0
    before.data[64:] -= before.data[64:].mean(axis=0)
    rows = fits[0].record.recording.channels.rows_in(raw.ch_names)
    size = np.abs(before.data[rows]).max(axis=1, keepdims=True)
    for fit in fits:
        expected = before.data[rows][:, before.time_as_index(fit.times, True)]
        np.testing.assert_allclose(
            fit.record.recording.data / size, expected / size, atol=1e-12
        )


def test_epochs_are_held_once_and_apart_from_the_users(toy, epochs):
    own = epochs.copy()
    fits = apply_ap_epochs(own, toy.operator, 1, search="single")
    assert held_bytes(fits) == own.get_data().nbytes
    own.get_data(copy=False)[:] = 0
    expected = apply_ap_epochs(epochs[-1], toy.operator, 1, search="single")[0]
    np.testing.assert_allclose(fits[-1].residual.data, expected.residual.data, 1e-8)
