"""Passes over the lead field, remembered so that turning a source needs no new one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

_KEPT_PLACES, _KEPT_ARRAYS = 48, 72
_NOTHING_NEW = 1e-9  # of a topography's norm: far below the rounding of float32


@dataclass
class _Known:
    """Orthonormal topographies of one location, and the function's value for each."""

    axes: np.ndarray
    values: np.ndarray


class Passes:
    """A costly linear function of topographies.

    All topographies of one location lie in a space of ``n_directions`` dimensions.
    Once the function is known on that space, its values there are mixtures.
    """

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], n_directions: int
    ) -> None:
        self._function = function
        self._most = min(_KEPT_PLACES, _KEPT_ARRAYS // n_directions)
        #: By location, the one used longest ago first.
        self._known: dict[int | bytes, _Known] = {}

    def __call__(self, sources: Sequence[tuple[np.ndarray, int | None]]) -> np.ndarray:
        """Evaluate it for topographies, each with its location if it has one."""
        terms = [self._terms(*source) for source in sources]
        like = terms[0][1]
        out = np.empty((len(terms), like[0].size), like.dtype)
        for row, (weights, values) in zip(out, terms, strict=True):
            np.dot(weights.astype(out.dtype), values.reshape(len(weights), -1), out=row)
        return out.reshape(len(terms), *like.shape[1:])

    def _terms(
        self, topography: np.ndarray, location: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the weights, and the known values, that mix to the wanted one."""
        key = topography.tobytes() if location is None else location
        known = self._known.pop(key) if key in self._known else self._first(topography)
        self._known[key] = known
        if len(self._known) > self._most:
            del self._known[next(iter(self._known))]
        weights = known.axes @ topography
        new = topography - weights @ known.axes
        if new @ new > _NOTHING_NEW**2 * (topography @ topography):
            new -= (known.axes @ new) @ known.axes  # the first pass's rounding
            further = self._first(new)
            known.axes = np.concatenate([known.axes, further.axes])
            known.values = np.concatenate([known.values, further.values])
            weights = known.axes @ topography
        return weights, known.values

    def _first(self, topography: np.ndarray) -> _Known:
        axis = topography / (np.linalg.norm(topography) or 1)
        return _Known(axis[None], self._function(axis)[None])
