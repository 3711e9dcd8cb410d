import numpy as np
import pytest
from factories import fibonacci, log_likelihood

from mne_ap.solver.criterion import make_criterion
from mne_ap.solver.lattice import RegularGrid, ball, find_axes
from mne_ap.solver.offgrid.descent import Model, Starts, descend, expand
from mne_ap.solver.offgrid.grid_fields import FINE, GridFields, room_in
from mne_ap.solver.scan import Prior

SENSORS = 0.09 * fibonacci(40)
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
STEPS = np.array([[0.005], [0.0055], [0.006]]) * TURN
POINTS = ball(8) @ STEPS
POSITIONS = np.array([[0.011, 0.002, 0.021], [-0.014, 0.012, -0.009]])
ORIENTATIONS = np.array([[0.6, 0.0, 0.8], [0.0, 0.8, 0.6]])


def gain_at(points):
    """Give potentials whose third direction is weak, and turns from place to place."""
    offsets = SENSORS - points[..., None, :]
    gain = (offsets / np.linalg.norm(offsets, axis=-1, keepdims=True) ** 3).swapaxes(
        -1, -2
    )
    weak = points + np.array([0.06, 0, 0])
    weak /= np.linalg.norm(weak, axis=-1, keepdims=True)
    return gain - 0.87 * weak[..., None] * (weak[..., None, :] @ gain)


def exact_fields(points):
    steps = 1e-6 * np.eye(3)
    slopes = [(gain_at(points + h) - gain_at(points - h)) * 500 for h in steps]
    return np.stack([gain_at(points), *slopes], axis=-3)


def data(noise):
    rng = np.random.default_rng(1)
    fields = np.einsum("qa,qad->dq", ORIENTATIONS, gain_at(POSITIONS))
    return fields @ rng.normal(size=(2, 4)) + noise * rng.normal(size=(40, 4)), fields


@pytest.fixture(scope="module")
def grid():
    return RegularGrid(POINTS, find_axes(POINTS), np.arange(len(POINTS)))


def test_a_turned_and_rounded_grid_is_recognized():
    axes = find_axes(POINTS.round(4))
    np.testing.assert_allclose(
        np.abs(axes @ np.linalg.inv(STEPS)), np.eye(3), atol=1e-3
    )


def test_interpolated_fields_and_slopes(grid):
    fields = GridFields(grid, lambda part: gain_at(POINTS[part]), 3, FINE)
    points = np.random.default_rng(0).uniform(-0.015, 0.015, (20, 3))
    found, exact = fields(points), exact_fields(points)
    np.testing.assert_allclose(found[:, 0], exact[:, 0], atol=1e-3 * exact[:, 0].max())
    np.testing.assert_allclose(
        found[:, 1:], exact[:, 1:], atol=2e-2 * exact[:, 1:].max()
    )


def test_cost_with_a_prior_is_the_likelihood():
    white, fields = data(30.0)
    criterion, held = (
        make_criterion(white, Prior(4 * 30.0**2, 4 * 2.0)),
        np.zeros(2, bool),
    )
    gain = (1 - criterion(fields.T, held)) * np.square(white).sum() / (2 * 30.0**2)
    with_them, without = (
        log_likelihood(f, white, 30.0, 2.0) for f in (fields, 0 * fields)
    )
    assert gain == pytest.approx(with_them - without)


@pytest.mark.parametrize("use_weak", [False, True])
@pytest.mark.parametrize("prior", [None, Prior(3600.0, 8.0)])
def test_gradient_is_that_of_the_cost(use_weak, prior):
    criterion = make_criterion(data(30.0)[0], prior)
    model = Model(exact_fields, None, 3, np.zeros(2, bool))
    flags = np.full((10, 2), use_weak)
    here = expand(
        criterion, model, POSITIONS[None] + 0.003, ORIENTATIONS[None], flags[:1]
    )
    assert here.tilts[0, :, 1].any() == use_weak

    def cost(steps):
        turned = here.orientations + (steps[:, :, None, 3:] @ here.tilts)[:, :, 0]
        moved = here.positions + 1e-3 * steps[..., :3]
        return expand(criterion, model, moved, turned, flags).cost

    steps = 1e-4 * np.eye(10).reshape(10, 2, 5)
    slopes = (cost(steps) - cost(-steps)) / 2e-4
    np.testing.assert_allclose(-2 * here.downhill[0], slopes, rtol=1e-4, atol=1e-10)


def test_a_dipole_slides_along_its_bounds(grid):
    beyond = 1.2 * POINTS[[-1]]
    criterion = make_criterion((ORIENTATIONS[0] @ gain_at(beyond)).T)
    model = Model(exact_fields, lambda at: room_in(grid, at), 3, np.zeros(1, bool))
    starts = Starts(
        0.8 * POINTS[None, [-1]], ORIENTATIONS[None, :1], np.ones((1, 1), bool)
    )
    end = descend(criterion, model, starts)
    assert abs(room_in(grid, end.positions)[0]) < 2e-6
    near = end.positions[0] + np.random.default_rng(0).normal(0, 3e-4, (500, 3))
    bases = np.linalg.qr(gain_at(near[room_in(grid, near)[0] > 0]).swapaxes(1, 2))[0]
    assert end.cost[0] <= 1 - np.square(criterion.data @ bases).sum(axis=(1, 2)).max()
