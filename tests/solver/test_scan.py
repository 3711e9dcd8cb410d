import numpy as np
import pytest
from factories import best_added, explained, mixture, smooth_gain

from mne_ap.solver import small_matrices
from mne_ap.solver.grid import make_grid
from mne_ap.solver.projection import Projection, compress
from mne_ap.solver.scan import Scanner
from mne_ap.solver.search.pair_scores import Candidates, pair_scores
from mne_ap.solver.search.records import Settings
from mne_ap.solver.search.whole import search


@pytest.mark.parametrize("size", [1, 2, 3])
def test_closed_forms_equal_lapack(size):
    vectors = np.random.default_rng(0).normal(size=(5, size, 200))
    vectors[:, -1, :50] *= 1e-4
    vectors[:, :, 50] = np.eye(5, size)  # equal eigenvalues
    matrices = small_matrices.gram(vectors)
    expected = np.linalg.eigvalsh(matrices.T).T[::-1]
    values, axes = small_matrices.eigh(matrices)
    np.testing.assert_allclose(values, expected, atol=1e-12)
    np.testing.assert_allclose(
        np.einsum("kin,kn,kjn->ijn", axes, values, axes), matrices, atol=1e-12
    )
    np.testing.assert_allclose(
        small_matrices.top_eigenvalue(matrices), expected[0], rtol=1e-7
    )


@pytest.mark.parametrize("n_axes", [1, 3])
@pytest.mark.parametrize("n_others", [0, 1, 3])
def test_scan_equals_least_squares_at_every_location(n_axes, n_others):
    gain = smooth_gain(60, n_axes)
    data, _ = mixture(gain, n_axes, 3, noise=0.3)
    blocks = gain.reshape(len(gain), -1, n_axes).swapaxes(0, 1)
    others = blocks[[5, 6, 40][:n_others], :, 0]
    others /= np.linalg.norm(others, axis=1, keepdims=True)
    expected = [best_added(others.T, block, data) for block in blocks]
    for dtype, atol in ((np.float32, 1e-4), (np.float64, 1e-9)):
        scanner = Scanner(make_grid(gain, np.eye(len(gain)), n_axes, dtype=dtype), data)
        np.testing.assert_allclose(scanner.fit_map(others, True), expected, atol=atol)
        assert scanner.best(Projection(others), True)[0] == np.argmax(expected)


@pytest.mark.parametrize("n_axes", [1, 3])
def test_error_bound_holds(n_axes):
    gain = smooth_gain(3000, n_axes)
    grid = make_grid(gain, np.eye(len(gain)), n_axes)
    for seed in range(3):
        scanner = Scanner(grid, mixture(gain, n_axes, 3, noise=0, seed=seed)[0])
        others = scanner.vectors(np.array([100, 121, 2000]) + seed, True)[:, 0]
        locations, score, error = scanner.estimate(Projection(others), True)
        exact = scanner.confirm(Projection(others), locations, True)[0]
        assert np.isfinite(error).mean() > 0.95
        assert (np.abs(score - exact) <= error).all()


@pytest.mark.parametrize("n_axes", [1, 3])
@pytest.mark.parametrize("case", ["noisy", "noise-free", "neighbours"])
def test_float32_picks_what_float64_picks(n_axes, case):
    gain = smooth_gain(2000, n_axes, n_dims=40)
    grids = [
        make_grid(gain, np.eye(40), n_axes, dtype=t) for t in (np.float32, np.float64)
    ]
    for seed in range(4):
        data = mixture(gain, n_axes, 2, noise=0.3 * (case == "noisy"), seed=seed)[0]
        if case == "neighbours":
            unit = gain[:, ::n_axes] / np.linalg.norm(gain[:, ::n_axes], axis=0)
            closest = np.argsort(np.abs(unit[:, 300 * seed] @ unit))[-2:]
            data = unit[:, closest] @ np.random.default_rng(seed).normal(size=(2, 8))
        single, double = (
            search(Scanner(grid, data), 2, Settings()).end for grid in grids
        )
        assert single.key == double.key
        assert case != "neighbours" or single.key == tuple(sorted(closest))


@pytest.mark.parametrize("n_axes", [1, 2, 3])
def test_pair_scores_equal_least_squares(n_axes):
    vectors = smooth_gain(14, 3).reshape(24, 14, 3).T[:n_axes]
    data = np.random.default_rng(0).normal(size=(24, 4))
    candidates = Candidates(
        small_matrices.gram(vectors.transpose(2, 0, 1)), vectors @ data
    )
    overlap = np.einsum("aim,bjm->aibj", vectors, vectors)
    scores = pair_scores(candidates, candidates, overlap, 1e-9) / np.square(data).sum()
    for i, j in zip(*np.nonzero(1 - np.eye(14)), strict=True):
        columns = vectors[:, [i, j]].reshape(-1, 24).T
        assert scores[i, j] == pytest.approx(explained(columns, data))


def test_long_data_shrink_to_the_number_of_channels():
    data = np.random.default_rng(0).normal(size=(10, 500))
    factor = compress(data)
    assert factor.shape == (10, 10)
    np.testing.assert_allclose(factor @ factor.T, data @ data.T, atol=1e-9)


@pytest.mark.parametrize("order", ["C", "F"])
def test_grid_takes_any_rows_locations_and_byte_order(order):
    gain = np.array(smooth_gain(1500, 3), ">f4", order=order)
    rows, locations = np.arange(20, 2, -1), np.arange(3, 1500, 7)
    whitener = np.random.default_rng(0).normal(size=(15, 18))
    grid = make_grid(gain, whitener, 3, rows=rows, locations=locations)
    white = (whitener @ gain[rows]).reshape(15, -1, 3)[:, locations]
    np.testing.assert_allclose(
        np.einsum("cna,kan->ckn", white, grid.moments), grid.basis, atol=1e-5
    )
    np.testing.assert_allclose(
        small_matrices.gram(grid.basis).T, np.tile(np.eye(3), (214, 1, 1)), atol=1e-5
    )
