"""Noise-free sources come back exactly, whatever the forward is like."""

import factories
import mne
import numpy as np
import pytest
from factories import assert_same_fit, courses, forward, make_evoked, make_info, moments
from mne.io.constants import FIFF

from mne_ap import alternating_projection

STC = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}
CHANNELS = {"meg": dict(n_eeg=0), "eeg": dict(n_meg=0), "both": {}}


def recover(info, fwd, locations, n_times=30, **options):
    """Simulate, fit and compare; give the fit and the true time courses."""
    positions = fwd["source_rr"][locations]
    fixed = mne.forward.is_fixed_orient(fwd)
    orientations = (
        fwd["source_nn"][locations] if fixed else factories.tangential(positions)
    )
    amplitudes = courses(len(locations))[:, 15 - n_times // 2 :][:, :n_times]
    order = np.argsort(-amplitudes.max(axis=1))
    evoked = make_evoked(info, fwd, locations, orientations, amplitudes)
    fit = alternating_projection(
        evoked, fwd, mne.make_ad_hoc_cov(info), len(locations), **options
    )
    np.testing.assert_allclose(fit.pos, positions[order], atol=1e-9)
    np.testing.assert_allclose([d.ori[0] for d in fit], orientations[order], atol=1e-4)
    np.testing.assert_allclose(
        factories.amplitudes(fit), amplitudes[order], atol=1e-4 * 25e-9
    )
    assert fit.gof == pytest.approx(100)
    return fit, amplitudes


@pytest.mark.parametrize("channels", CHANNELS)
@pytest.mark.parametrize(
    ("kind", "conversion"),
    [
        ("surface", {}),
        ("surface", dict(surf_ori=True)),
        ("surface", dict(force_fixed=True)),
        ("volume", {}),
        ("discrete", {}),
        ("discrete", dict(force_fixed=True)),
        ("mixed", {}),
        ("mixed", dict(surf_ori=True)),
    ],
)
def test_exact_recovery(cortex, channels, kind, conversion):
    scattered = factories.CENTRE + 0.055 * factories.fibonacci(150, 0)
    src = {
        "surface": lambda: cortex,
        "volume": factories.volume,
        "discrete": lambda: factories.discrete(
            scattered, factories.tangential(scattered)
        ),
        "mixed": lambda: cortex + factories.volume(25.0),
    }[kind]()
    info = make_info(**CHANNELS[channels])
    fwd = forward(info, src, **conversion)
    # The stronger source comes later: in the right hemisphere, or in the volume.
    locations = [fwd["nsource"] - 9, 75]
    fit, amplitudes = recover(info, fwd, locations)

    stc, vector = fit.to_stc(), fit.to_stc(vector=True)
    assert type(stc) is STC.get(kind, mne.VolSourceEstimate)
    vertices = np.concatenate([part["vertno"] for part in fwd["src"]])[locations]
    parts, data = factories.active(stc)
    assert (parts[-1][-1], parts[0][0]) == tuple(vertices)
    expected = amplitudes.copy()
    if kind in ("surface", "mixed"):  # the cortex's rows are signed by its normals
        normals = np.concatenate([part["nn"] for part in cortex])
        for row, (location, dipole) in enumerate(zip(locations, fit, strict=True)):
            if location < len(normals):
                expected[row] *= np.sign(dipole.ori[0] @ normals[location])
    np.testing.assert_allclose(data, expected[::-1], atol=1e-4 * 25e-9)
    np.testing.assert_allclose(stc.times, fit.times, atol=1e-12)
    np.testing.assert_allclose(
        factories.active(vector)[1], moments(fit)[::-1].swapaxes(1, 2)
    )


@pytest.mark.parametrize("n_times", [1, 2])
def test_more_sources_than_samples(toy, n_times):
    recover(toy.info, toy.fwd, [60, 290, 200], n_times)


@pytest.mark.parametrize(
    "coil",
    [
        FIFF.FIFFV_COIL_KIT_GRAD,
        FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2,
        FIFF.FIFFV_COIL_POINT_MAGNETOMETER,
    ],
)
@pytest.mark.parametrize("head_radius", [None, 0.09])
def test_sensor_types_and_spheres(coil, head_radius):
    info = make_info(n_eeg=0, coil=coil)
    bem = mne.make_sphere_model(factories.CENTRE, head_radius)
    recover(info, forward(info, factories.volume(), bem), [60, 290])


def test_silent_locations_are_never_chosen(toy):
    info = make_info(n_eeg=0)
    points = np.r_[[factories.CENTRE], toy.fwd["source_rr"]]
    fwd = forward(info, factories.discrete(points))
    assert not fwd["sol"]["data"][:, :3].any()
    fwd["sol"]["data"][:, 30:33] = 0
    fwd["sol"]["data"][:, 40] = 0
    fit, _ = recover(info, fwd, [61, 291])
    assert fit.scan_maps()[0].data[0] == fit.scan_maps()[0].data[10] < 99
    fwd["sol"]["data"][3, 50] = np.nan
    with pytest.warns(RuntimeWarning, match="not finite at 1 location"):
        recover(info, fwd, [61, 291])


def test_forward_from_disk(toy, tmp_path):
    toy.fwd.save(tmp_path / "toy-fwd.fif")
    fwd = mne.read_forward_solution(tmp_path / "toy-fwd.fif")
    assert_same_fit(alternating_projection(toy.evoked, fwd, toy.cov, 2), toy.fit)


def test_forward_in_mri_coordinates(toy):
    move = mne.transforms.translation(0.01, -0.02, 0.03) @ mne.transforms.rotation(
        0.3, 0.1, -0.2
    )
    fwd = toy.fwd.copy()
    fwd["mri_head_t"] = mne.transforms.Transform("mri", "head", np.linalg.inv(move))
    fwd["source_rr"] = mne.transforms.apply_trans(move, fwd["source_rr"])
    blocks = fwd["sol"]["data"].reshape(fwd["nchan"], -1, 3)
    fwd["sol"]["data"] = (blocks @ move[:3, :3].T).reshape(fwd["nchan"], -1)
    fwd["coord_frame"] = FIFF.FIFFV_COORD_MRI
    assert_same_fit(alternating_projection(toy.evoked, fwd, toy.cov, 2), toy.fit)
    fwd["coord_frame"] = FIFF.FIFFV_COORD_DEVICE
    with pytest.raises(ValueError, match="neither head nor MRI"):
        alternating_projection(toy.evoked, fwd, toy.cov, 2)


def test_labels(toy, cortex):
    fwd = forward(toy.info, cortex)
    left, right = (
        mne.Label(np.arange(60, 90), hemi="lh"),
        mne.Label(np.arange(100, 120), hemi="rh"),
    )
    fit, _ = recover(toy.info, fwd, [231, 75], label=[left, right])
    assert np.count_nonzero(fit.scan_maps()[0].data) == 50
    recover(toy.info, fwd, [231, 75], label=left + right)
    restricted = mne.forward.restrict_forward_to_label(fwd, [left, right])
    assert_same_fit(alternating_projection(fit.explained, restricted, toy.cov, 2), fit)
    confined = alternating_projection(
        fit.explained, fwd, toy.cov, 1, label=left
    ).to_stc()
    assert confined.vertices[0][0] in left.vertices

    for label, forward_, error, message in [
        (
            mne.Label([500], hemi="lh"),
            fwd,
            ValueError,
            "none of the forward's locations",
        ),
        (mne.Label([1], hemi="lh", subject="other"), fwd, ValueError, "Morph it"),
        (left, toy.fwd, ValueError, "needs a surface source space"),
        ("lh.V1.label", fwd, ValueError, "mne.read_label"),
        (3, fwd, TypeError, "label must be"),
    ]:
        with pytest.raises(error, match=message):
            alternating_projection(toy.evoked, forward_, toy.cov, 1, label=label)


def test_volume_by_name(toy, cortex):
    fwd = forward(toy.info, cortex + factories.volume(25.0))
    fwd["src"][2]["seg_name"] = "Deep"
    stc = alternating_projection(toy.evoked, fwd, toy.cov, 2, label="Deep").to_stc()
    assert [len(part) for part in factories.active(stc)[0]] == [0, 0, 2]


def test_rotating_dipole(toy):
    first = toy.orientations[0]
    second = np.cross(first, toy.positions[0] - factories.CENTRE)
    axes = np.array([first, second / np.linalg.norm(second)])
    evoked = make_evoked(toy.info, toy.fwd, [60, 60], axes, toy.amplitudes)
    fit = alternating_projection(evoked, toy.fwd, toy.cov, 2)
    np.testing.assert_allclose(fit.pos, toy.positions[[0, 0]])
    moment = axes.T @ toy.amplitudes
    np.testing.assert_allclose(
        factories.active(fit.to_stc(vector=True))[1], [moment], atol=1e-12
    )
    np.testing.assert_allclose(
        factories.active(fit.to_stc())[1][0], np.linalg.norm(moment, axis=0), atol=1e-12
    )
