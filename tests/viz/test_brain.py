"""3D views, rendered for real. They need a screen, such as that of xvfb-run."""

import os
import sys

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from matplotlib.colors import to_rgb

import mne_ap
from mne_ap.viz.style import source_color

pytestmark = pytest.mark.skipif(
    sys.platform == "linux" and not os.environ.get("DISPLAY"),
    reason="no DISPLAY: use xvfb-run",
)


@pytest.fixture(autouse=True)
def close_windows():
    pytest.importorskip("pyvistaqt")
    yield
    mne.viz.close_all_3d_figures()
    plt.close("all")


def columns_with(image, color):
    """Give the pixel columns, from -1 to 1, that hold a colour in any shade."""
    pixels, color = (
        image[..., :3] - image[..., :3].mean(2, keepdims=True),
        np.array(to_rgb(color)),
    )
    color = (color - color.mean()) / np.linalg.norm(color - color.mean())
    strength = np.linalg.norm(pixels, axis=2)
    found = (strength > 25) & (pixels @ color > 0.97 * strength)
    return 2 * np.nonzero(found)[1] / image.shape[1] - 1


def test_dipoles_in_a_brain(head, head_fit):
    _, fit = head_fit
    brain = fit.plot_3d(head.trans, subjects_dir=head.subjects_dir, size=400)
    brain.show_view(azimuth=-90, elevation=0.1, distance=450)
    image = brain.screenshot()
    brain.close()
    across = [columns_with(image, source_color(i)) for i in range(2)]
    assert min(map(len, across)) > 10
    assert (across[0].mean() < across[1].mean()) == (fit.pos[0, 0] < fit.pos[1, 0])
    with pytest.raises(ValueError, match="displaced surface"):
        fit.plot_3d(head.trans, subjects_dir=head.subjects_dir, surf="inflated")


@pytest.mark.parametrize(("units", "to_mm"), [("mm", 1), ("m", 1000)])
def test_arrows_are_placed_and_turned_into_the_mri(head, head_fit, units, to_mm):
    _, fit = head_fit
    matrix = mne.transforms.rotation(x=0.8)
    matrix[:3, 3] = 0.005, -0.01, -0.04
    trans = mne.Transform("head", "mri", matrix)
    with pytest.warns(RuntimeWarning, match="trans is not"):
        brain = fit.plot_3d(
            trans, subjects_dir=head.subjects_dir, size=200, units=units
        )
    arrows = list(brain.plotter.actors.values())[-2:]
    meshes = [to_mm * np.array(arrow.mapper.dataset.points) for arrow in arrows]
    brain.close()
    for dipole, points in zip(fit, meshes, strict=True):
        tail = 1000 * (matrix @ np.r_[dipole.pos[0], 1])[:3]
        tip = points[np.linalg.norm(points - tail, axis=1).argmax()]
        expected = tail + 20 * matrix[:3, :3] @ dipole.ori[0]
        np.testing.assert_allclose(tip, expected, atol=0.1)


@pytest.mark.parametrize("what", ["dipoles", "scan map"])
def test_estimates_on_a_brain(head, head_fit, what):
    _, fit = head_fit
    stc = abs(fit.to_stc()) if what == "dipoles" else fit.scan_maps()[0]
    top = stc.data.max()
    brain = stc.plot(
        subjects_dir=head.subjects_dir,
        hemi="both",
        views=["lateral", "medial", "dorsal", "ventral"],
        colormap="autumn",
        clim=dict(kind="value", lims=top * np.array([0.3, 0.6, 1])),
        initial_time=stc.get_peak()[1],
        smoothing_steps=3,
        colorbar=False,
        time_viewer=False,
        size=500,
    )
    image = brain.screenshot().astype(int)
    brain.close()
    assert (image[..., 0] - image[..., 2] > 80).sum() > 10


def test_the_surface_map_shows_with_the_default_scale(head_fit):
    _, fit = head_fit
    stc = fit.to_surface_stc()
    brain = stc.plot(
        subjects_dir=fit.subjects_dir,
        hemi="both",
        views=["lateral", "medial", "dorsal", "ventral"],
        initial_time=stc.get_peak()[1],
        colorbar=False,
        time_viewer=False,
        size=500,
    )
    image = brain.screenshot().astype(int)
    brain.close()
    coloured, lit = image[..., 0] - image[..., 2] > 80, image.any(axis=2)
    assert 0.001 < coloured.sum() / lit.sum() < 0.05


def test_sparse_estimate(head, head_fit):
    _, fit = head_fit
    figure = mne.viz.plot_sparse_source_estimates(
        head.fwd["src"], fit.to_stc(), show=False, fig_number=1
    )
    _cortex, *markers = (actor.center for actor in figure.plotter.actors.values())
    np.testing.assert_allclose(
        sorted(markers), sorted((170 * fit.pos).tolist()), atol=1
    )
    lines = plt.gcf().axes[0].lines
    np.testing.assert_allclose(
        [line.get_ydata() for line in lines], 1e9 * fit.to_stc().data
    )


def test_a_patch_is_painted(head, head_fit):
    sim, _ = head_fit
    counts = []
    for radius in (0, 20):
        fit = mne_ap.alternating_projection(
            sim.evoked, head.fwd, sim.cov, 1, extent=[radius]
        )
        brain = fit.plot_3d(head.trans, subjects_dir=head.subjects_dir, size=400)
        brain.show_view(azimuth=-90, elevation=0.1, distance=450)
        counts.append(len(columns_with(brain.screenshot(), source_color(0))))
        brain.close()
    assert counts[1] > 2 * counts[0]
