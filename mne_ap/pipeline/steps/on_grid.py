"""From an arrangement on the grid to dipoles with orientations and amplitudes."""

import numpy as np

from ...adapters.prepared import PreparedForward
from ...result.parts import Sources
from ...solver.arrangement import Arrangement
from ...solver.orient import solve_orientations
from ...solver.projection import remove
from ...solver.scan import Scanner
from ..request import Request
from ..symmetric import partner_rows
from .assemble import solve_sources
from .locate import Located, known_rows, known_use_weak, rows_on_grid

_NEARLY_EXACT = 1e-6  # a misfit so small that the float32 grid limits the orientations


def make_sources(
    forward: PreparedForward,
    request: Request,
    located: Located,
    white: np.ndarray,
    as_rms: bool,
) -> Sources:
    """Join known and found dipoles, in a fit's order."""
    known, scanner, end = request.known, located.scanner, located.outcome.end
    locations = np.r_[known.locations, forward.searched[end.locations]]
    axes, fields = exact_rows(forward, scanner, end, request.rival is None)
    if len(known.locations):
        both = zip(known_rows(forward, request), (axes, fields), strict=True)
        axes, fields = map(np.concatenate, both)
    is_known = np.arange(len(locations)) < len(known.locations)
    positions = forward.space.positions[locations]
    placed = np.stack([positions, axes[:, 0]], axis=1)
    return solve_sources(
        forward.whitener,
        white,
        axes,
        fields,
        signed=is_known | (forward.axes.shape[1] == 1),
        as_rms=as_rms,
        partners=partner_rows(is_known, scanner.kind),
        midplane=forward.space.midplane,
        median_gain=forward.grid.median_gain,
        kept=known.kept,
        positions=positions,
        given=np.r_[known.given, placed[~is_known]],
        locations=locations,
        known=is_known,
        full_rank=np.r_[known_use_weak(request), end.use_weak],
    )[0]


def exact_rows(
    forward: PreparedForward, scanner: Scanner, arrangement: Arrangement, may_turn: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Give the axes and the float64 fields of an arrangement's rows."""
    locations, rotating = forward.searched[arrangement.locations], scanner.kind.rotating
    moments = _unit_moments(forward, scanner, arrangement, may_turn and not rotating)
    return rows_on_grid(forward, locations, moments, arrangement.use_weak, rotating)


def _unit_moments(
    forward: PreparedForward, scanner: Scanner, arrangement: Arrangement, may_turn: bool
) -> np.ndarray:
    """Give the orientations in the gain's axes, solved again if the fit is nearly exact."""
    grid, weights = forward.grid, arrangement.weights
    if forward.axes.shape[1] == 1:
        return np.ones((len(weights), 1))
    basis = grid.moments[:, :, arrangement.locations].transpose(2, 0, 1)
    if (
        may_turn
        and len(arrangement)
        and scanner.ridges is None
        and arrangement.misfit < _NEARLY_EXACT
    ):
        allowed = (grid.strong[:, arrangement.locations] | arrangement.use_weak).T[
            :, :, None
        ]
        gain = forward.white_gain(forward.searched[arrangement.locations])
        vectors = remove(scanner.held, allowed * basis @ gain)
        weights = solve_orientations(vectors[None], scanner.data, weights[None])[0][0]
    moments = np.einsum("qk,qka->qa", weights, basis)
    return moments / np.linalg.norm(moments, axis=1, keepdims=True)
