"""Bad input gets a message with cause and remedy, before any heavy work."""

import factories
import mne
import numpy as np
import pytest

import mne_ap
from mne_ap import alternating_projection, apply_ap


@pytest.fixture
def refuses(toy, monkeypatch):
    """Check that a call with some arguments replaced fails, without making a grid."""
    monkeypatch.setattr(mne_ap.adapters.prepared, "make_grid", None)

    def check(error, message, **replaced):
        arguments = dict(evoked=toy.evoked, fwd=toy.fwd, cov=toy.cov, n_sources=2)
        with pytest.raises(error, match=message):
            alternating_projection(**arguments | replaced)

    return check


def test_wrong_types(toy, refuses):
    refuses(TypeError, "fwd must be.*swapped", fwd=toy.cov, cov=toy.fwd)
    refuses(TypeError, "evoked must be.*swapped", evoked=toy.fwd, fwd=toy.evoked)
    refuses(
        TypeError,
        r"epochs\.average\(\)",
        evoked=mne.EpochsArray([toy.evoked.data], toy.info),
    )
    refuses(
        TypeError, "apply_ap_windows", evoked=mne.io.RawArray(toy.evoked.data, toy.info)
    )
    refuses(TypeError, "pick a condition", evoked=[toy.evoked])
    refuses(TypeError, "mne.read_evokeds", evoked="x-ave.fif")
    refuses(TypeError, "mne.read_forward_solution", fwd="x-fwd.fif")
    refuses(TypeError, "mne.read_cov", cov="noise-cov.fif")
    refuses(TypeError, "init must be an mne.Dipole", init=toy.positions)
    with pytest.raises(TypeError, match="Pass its .info"):
        mne_ap.make_ap(toy.evoked, toy.fwd, toy.cov)
    with pytest.raises(TypeError, match="mne_ap.make_ap"):
        apply_ap(toy.evoked, toy.fwd, 2)


@pytest.mark.parametrize("n_sources", [0, -1, 2.0, True, "2", None, [2]])
def test_n_sources_is_a_positive_integer(refuses, n_sources):
    refuses(
        (TypeError, ValueError),
        "n_sources must be a positive integer",
        n_sources=n_sources,
    )


def test_too_many_sources(toy, refuses):
    refuses(ValueError, "above the limit of 30", n_sources=31)
    few = toy.evoked.copy().pick(toy.info["ch_names"][-5:])
    refuses(
        ValueError, "below the rank of the data, which is 4", evoked=few, n_sources=4
    )


@pytest.mark.parametrize(
    "option",
    [
        dict(search="both"),
        dict(reduce_rank="yes"),
        dict(max_iter=0),
        dict(tol=-1),
        dict(tol=np.nan),
        dict(tol=2),
        dict(rank=70),
        dict(rank=dict(ecog=3)),
    ],
)
def test_options(refuses, option):
    refuses(ValueError, f"{next(iter(option))} .*must be", **option)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_broken_samples(toy, refuses, value):
    evoked = toy.evoked.copy()
    evoked.data[7, 3] = value
    refuses(ValueError, "NaN or infinity in MEG007. Mark", evoked=evoked)


def test_data_without_signal(toy, refuses):
    zeros = np.zeros_like(toy.evoked.data)
    refuses(ValueError, "all zero", evoked=mne.EvokedArray(zeros, toy.info))
    common = mne.EvokedArray(zeros + 1e-6, toy.info).pick("eeg")
    refuses(ValueError, "all zero after the projectors", evoked=common)
    refuses(
        ValueError, "complex", evoked=mne.EvokedArray(1j * toy.evoked.data, toy.info)
    )
    error = mne.EvokedArray(toy.evoked.data, toy.info, kind="standard_error")
    refuses(ValueError, "standard error", evoked=error)


def test_no_channel_in_common(toy, refuses):
    renamed = toy.evoked.copy().rename_channels(str.lower)
    refuses(ValueError, "forward have no good channel in common", evoked=renamed)
    refuses(
        ValueError,
        "covariance have no good channel",
        cov=mne.make_ad_hoc_cov(renamed.info),
    )
    renamed.info["bads"] = renamed.ch_names
    refuses(ValueError, "no good MEG or EEG channel", evoked=renamed)


@pytest.mark.parametrize("value", [0, -1e-28, np.nan])
@pytest.mark.parametrize("name", ["MEG003", "EEG003"])
def test_broken_covariance(toy, refuses, name, value):
    cov = toy.cov.copy()
    cov.data[cov.ch_names.index(name)] = value
    refuses(ValueError, f"zero, negative or not finite for {name}", cov=cov)


def test_indefinite_covariance(toy, refuses):
    matrix = np.diag(toy.cov.data)
    matrix[0, 1] = matrix[1, 0] = 3 * matrix[0, 0]
    refuses(
        ValueError,
        "negative eigenvalues",
        cov=mne.Covariance(matrix, toy.cov.ch_names, [], [], 9),
    )


def test_derived_eeg(toy, refuses):
    density = mne.preprocessing.compute_current_source_density(
        toy.evoked, (*factories.CENTRE, 0.09)
    )
    refuses(ValueError, "current source density", evoked=density)
    bipolar = mne.set_bipolar_reference(toy.evoked, "EEG000", "EEG001")
    bipolar.rename_channels({"EEG000-EEG001": "EEG000"})
    refuses(ValueError, "bipolar channels: EEG000", evoked=bipolar)


def test_another_head_position_warns(toy):
    moved = mne_ap.simulation.displace_head(toy.info, (0, 0.004, 0))
    evoked = mne.EvokedArray(toy.evoked.data, moved)
    with pytest.warns(RuntimeWarning, match="another head position.*4.0 mm"):
        alternating_projection(evoked, toy.fwd, toy.cov, 2)
    with pytest.warns(RuntimeWarning, match="another head position"):
        apply_ap(evoked, toy.operator, 2)
    evoked = toy.evoked.copy()
    evoked.info["chs"][-1]["loc"][0] += 0.01
    with pytest.warns(RuntimeWarning, match="another electrode position"):
        apply_ap(evoked, toy.operator, 2)


def test_wrong_units_and_dead_channels_warn(toy):
    evoked = toy.evoked.copy()
    evoked.data[64:] *= 1e6
    with pytest.warns(
        RuntimeWarning, match="eeg data are .* times the noise level.*SI units"
    ):
        apply_ap(evoked, toy.operator, 2)
    evoked = toy.evoked.copy()
    evoked.data[5] = 0
    with pytest.warns(RuntimeWarning, match="exactly zero in MEG005"):
        apply_ap(evoked, toy.operator, 2)


def test_operator_refuses_other_data(toy):
    marked = toy.evoked.copy()
    marked.info["bads"] = ["MEG001"]
    projected = toy.evoked.copy().add_proj(
        mne.compute_proj_evoked(toy.evoked, n_mag=1, n_eeg=0)
    )
    compensated = toy.evoked.copy()
    for ch in compensated.info["chs"][:64]:
        ch["coil_type"] = int(ch["coil_type"]) + (3 << 16)
    for evoked, info, message in [
        (toy.evoked.copy().pick("eeg"), toy.info, "lack channels"),
        (marked, toy.info, "bad channels that the operator uses: MEG001"),
        (toy.evoked, marked.info, "were bad or absent.*MEG001"),
        (projected, toy.info, "have projectors"),
        (toy.evoked, projected.info, "lack projectors"),
        (compensated, toy.info, "compensation grade 3"),
    ]:
        with pytest.raises(ValueError, match=f"{message}.*make_ap"):
            apply_ap(evoked, mne_ap.make_ap(info, toy.fwd, toy.cov), 2)
