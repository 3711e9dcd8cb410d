"""Orientations for known sources that have only a place."""

from dataclasses import replace

import numpy as np

from ...adapters.prepared import PreparedForward
from ...solver.arrangement import best_arrangement
from ...solver.grid import make_grid, open_axes
from ...solver.inference.prior import weigh
from ...solver.scan import Scanner
from ..request import GivenDipoles, Request


def _gains(forward: PreparedForward, request: Request) -> np.ndarray:
    return forward.gain_at(request.known.given[:, 0], exactly=request.refine)


def with_all_directions(forward: PreparedForward, request: Request) -> Request:
    """Hold each regional source as two or three dipoles, so that it claims all of them."""
    known, rows = request.known, []
    for i, gain in enumerate(_gains(forward, request)):
        axes = open_axes(gain, 3, False) if i in known.regional else known.given[i, 1:]
        rows += [(i, axis) for axis in axes if axis.any()]
    owners, axes = map(np.array, zip(*rows, strict=True))
    given = np.stack([known.given[owners, 0], axes], axis=1)
    count = request.n_sources and request.n_sources + len(owners) - len(known.locations)
    if (count or len(owners) + 1) >= forward.rank:
        raise ValueError(
            f"The regional sources of known leave no room for others in data of rank "
            f"{forward.rank}. Give them orientations, or use fewer."
        )
    held = GivenDipoles.at(forward, known.locations[owners], given)
    return replace(request, n_sources=count, known=held)


def oriented(
    forward: PreparedForward,
    request: Request,
    white: np.ndarray,
    others: np.ndarray,
    as_rms: bool,
) -> Request:
    """Turn the regional sources together, beside the whitened fields of other dipoles."""
    known, gains = request.known, _gains(forward, request)
    regional, given = np.array(known.regional), known.given.copy()
    fixed = np.delete(np.einsum("qx,qxm->qm", given[:, 1], gains), regional, axis=0)
    columns, prior = white, None
    if request.prior is not None:
        size = None if isinstance(request.prior, str) else request.prior
        weighted = weigh(
            forward.grid, white, fixed[:0], size, as_rms=as_rms, hints=request.hints
        )
        columns, prior = weighted.columns, weighted.prior
    grid = make_grid(np.concatenate(gains[regional]).T, np.eye(forward.rank), 3)
    scanner = Scanner(grid, columns, np.r_[fixed, others], prior)
    places = np.arange(len(regional))[None]
    weights = best_arrangement(scanner, places, request.settings.use_weak).weights
    moments = np.einsum("qk,kxq->qx", weights, grid.moments)
    moments /= np.linalg.norm(moments, axis=1, keepdims=True)
    # As for any dipole that was fitted, the peak is positive.
    fields = np.r_[np.einsum("qx,qxm->qm", moments, gains[regional]), fixed, others]
    courses = (np.linalg.pinv(fields.T) @ white)[: len(regional)]
    signs = np.where(courses.max(axis=1) < -courses.min(axis=1), -1, 1)
    given[regional, 1] = signs[:, None] * moments
    return replace(
        request, known=GivenDipoles.at(forward, known.locations, given, known.kept)
    )
