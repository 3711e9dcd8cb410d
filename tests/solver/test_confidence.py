import numpy as np
import pytest
from factories import fibonacci

from mne_ap.solver.criterion import make_criterion
from mne_ap.solver.offgrid.confidence import _bending, inverse_curvature
from mne_ap.solver.offgrid.dipoles import LocalCoordinates
from mne_ap.solver.offgrid.refiner import Refiner
from mne_ap.solver.projection import remove, span

SENSORS = 0.09 * fibonacci(40)
COURSES = np.array([[1.0, 0.4, -0.7], [0.8, -0.5, 0.1]])


def potentials(points):
    """Give the lead field of an unbounded conductor."""
    offsets = SENSORS - points[:, None]
    return (offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3).swapaxes(
        1, 2
    )


@pytest.fixture(scope="module")
def dipoles():
    refiner = Refiner(
        make_criterion(np.eye(40)),
        potentials,
        lambda at: np.ones(len(at)),
        np.zeros(2),
        costly_calls=False,
    )
    positions = np.array([[0.01, 0.0, 0.05], [-0.015, 0.01, 0.04]])
    orientations = np.array([[0.6, 0.0, 0.8], [0.0, 0.8, 0.6]])
    return refiner.start(positions, orientations, np.ones(2, bool), np.zeros(2, bool))


def test_bending_equals_sampling_the_curved_model(dipoles):
    coordinates, fields = LocalCoordinates(dipoles), dipoles.topographies
    slopes = remove(span(fields), coordinates.start_slopes)
    courses, data = COURSES[coordinates.owner], COURSES.T @ fields

    def gradient(x):
        moved = [coordinates._place(i, x[None, coordinates.owner == i]) for i in (0, 1)]
        left = remove(span(np.concatenate([each[2] for each in moved])), data)
        return -np.einsum("pd,pd->p", slopes, courses @ left)

    sizes = np.where(coordinates.is_shift, 0.1, 0.003)
    draws = sizes * np.random.default_rng(0).normal(size=(1500, 10))
    even = np.array([(gradient(x) + gradient(-x)) / 2 for x in draws])
    found = _bending(coordinates, fields, courses @ courses.T, np.diag(sizes**2))
    np.testing.assert_allclose(found.diagonal(), np.mean(even**2, axis=0), rtol=0.2)


def test_noise_is_taken_out_of_the_curvature_but_never_all_of_it():
    signal, noise = np.array([[4.0, 1], [1, 2]]), np.array([[1.0, -0.5], [-0.5, 3]])
    found = inverse_curvature(signal + noise, noise)
    np.testing.assert_allclose(found, np.linalg.inv(signal))
    found = inverse_curvature(noise, 2 * noise)
    np.testing.assert_allclose(found, 10 * np.linalg.inv(noise))
