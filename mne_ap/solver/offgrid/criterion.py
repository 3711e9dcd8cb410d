"""What a refinement minimizes: the misfit, and the penalty of a prior if there is one."""

import numpy as np

from ..projection import Projection, compress, remove, span
from ..scan import Prior
from .dipoles import Dipoles


class Criterion:
    """The grid's criterion for dipoles anywhere, as a share of the data's power.

    With a prior it is least squares in further dimensions, one a dipole; see
    :class:`Projection`. Held dipoles have no prior.
    """

    def __init__(self, white: np.ndarray, prior: Prior | None = None) -> None:
        factor = compress(white / np.abs(white).max())
        #: The data as rows.
        self.data = factor.T / np.linalg.norm(factor)
        #: The weight of the penalty, and the ridge of a unit moment.
        self.noise = prior.noise / float(np.square(white).sum()) if prior else 0.0
        self.ridge = prior.noise / prior.moment if prior else 0.0

    def fields(self, dipoles: Dipoles) -> np.ndarray:
        """Give the topographies with their further dimensions."""
        if not self.ridge:
            return dipoles.topographies
        own = np.diag(np.sqrt(self.ridge) * ~dipoles.held)
        return np.hstack([dipoles.topographies, own])

    def padded(self, rows: np.ndarray, dipoles: Dipoles) -> np.ndarray:
        """Give rows with zeros in the further dimensions."""
        return np.pad(rows, ((0, 0), (0, len(dipoles.held)))) if self.ridge else rows

    def penalty(self, dipoles: Dipoles) -> float:
        """Give the prior's ``log det`` term."""
        if not self.ridge:
            return 0.0
        fields = dipoles.topographies
        moving = remove(span(fields[dipoles.held]), fields[~dipoles.held])
        together = Projection(moving, np.full(len(moving), self.ridge))
        return self.noise * float(np.log(together.own_power / self.ridge).sum())

    def __call__(self, dipoles: Dipoles) -> float:
        """Give the whole cost."""
        left = remove(span(self.fields(dipoles)), self.padded(self.data, dipoles))
        return float(np.square(left).sum()) + self.penalty(dipoles)
