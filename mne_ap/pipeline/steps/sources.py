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
from .locate import Located

_NEARLY_EXACT = 1e-6  # a misfit so small that the float32 grid limits the orientations


def make_sources(
    forward: PreparedForward,
    request: Request,
    located: Located,
    white: np.ndarray,
    as_rms: bool,
) -> Sources:
    """Join known and found dipoles, strongest first."""
    known, scanner, arrangement = request.known, located.scanner, located.outcome.end
    moments, found = exact_fields(forward, scanner, arrangement, request.rival is None)
    locations = np.r_[known.locations, forward.searched[arrangement.locations]]
    is_known = np.arange(len(locations)) < len(known.locations)
    positions = forward.space.positions[locations]
    orientations = np.einsum(
        "qa,qax->qx", np.r_[known.moments, moments], forward.axes[locations]
    )
    placed = np.stack([positions, orientations], axis=1)
    topographies = np.r_[known.topographies(forward), found]
    return solve_sources(
        forward.whitener,
        white,
        topographies,
        signed=is_known | (forward.axes.shape[1] == 1),
        as_rms=as_rms,
        partners=None if request.pairs is None else partner_rows(is_known),
        positions=positions,
        orientations=orientations,
        given=np.r_[known.given, placed[~is_known]],
        locations=locations,
        known=is_known,
        gain_ratio=np.linalg.norm(topographies, axis=1) / forward.grid.median_gain,
        full_rank=np.r_[is_known[is_known], arrangement.use_weak],
    )[0]


def exact_fields(
    forward: PreparedForward, scanner: Scanner, arrangement: Arrangement, may_turn: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Give unit moments, in the gain's axes, and their float64 topographies."""
    grid, weights = forward.grid, arrangement.weights
    gain = forward.white_gain(forward.searched[arrangement.locations])
    if gain.shape[1] == 1:
        return np.ones((len(gain), 1)), gain[:, 0]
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
        vectors = remove(scanner.held, allowed * basis @ gain)
        weights = solve_orientations(vectors[None], scanner.data, weights[None])[0][0]
    moments = np.einsum("qk,qka->qa", weights, basis)
    moments /= np.linalg.norm(moments, axis=1, keepdims=True)
    return moments, np.einsum("qa,qam->qm", moments, gain)
