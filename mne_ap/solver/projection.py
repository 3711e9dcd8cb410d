"""Projecting sources out of data and fields, with or without a prior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

#: A topography with less than this share of its power outside the span of the other
#: sources is a duplicate of them.
DUPLICATE = 1e-8


def compress(data: np.ndarray) -> np.ndarray:
    """Give a factor of ``data @ data.T`` with at most as many columns as rows."""
    if data.shape[1] <= data.shape[0]:
        return data
    return square_root(data @ data.T)


def square_root(product: np.ndarray) -> np.ndarray:
    """Factor a positive semi-definite matrix, leaving out its null space."""
    power, vectors = np.linalg.eigh(product)
    keep = power > 1e-15 * power[-1]
    return vectors[:, keep] * np.sqrt(power[keep])


def span(topographies: np.ndarray) -> np.ndarray:
    """Orthonormalize rows in turn; for so few, a library QR is mostly overhead."""
    basis = np.empty_like(topographies)
    for i, row in enumerate(topographies):
        for _ in range(2 if i else 0):  # the second pass removes the first's rounding
            row = row - (basis[:i] @ row) @ basis[:i]
        basis[i] = row / (np.sqrt(row @ row) + 1e-300)
    return basis


def independent(rows: np.ndarray) -> bool:
    """Tell whether no row is a duplicate of those before it."""
    own = np.einsum("qm,qm->q", span(rows), rows)
    return bool((own**2 > DUPLICATE * np.square(rows).sum(axis=1)).all())


def remove(basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Project the span of orthonormal ``basis`` out of ``rows`` ``(..., dims)``."""
    if not len(basis):
        return rows
    flat = rows.reshape(-1, rows.shape[-1])
    return (flat - np.dot(flat @ basis.T, basis)).reshape(rows.shape)


@dataclass(frozen=True, eq=False)
class Projection:
    """What some sources take of any field.

    With a prior, each has a *ridge*: the noise over its prior variance. That is least
    squares again, if each field gets one further dimension of its own, as long as the
    root of its ridge.
    """

    fields: np.ndarray
    #: None without a prior.
    ridges: np.ndarray | None = None
    #: Where they stand, if on the grid that is scanned.
    locations: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.fields)

    @property
    def placed(self) -> list[tuple[np.ndarray, int | None]]:
        """Each field with its location."""
        if self.locations is None:
            return [(field, None) for field in self.fields]
        return list(zip(self.fields, self.locations.tolist(), strict=True))

    @cached_property
    def _extended(self) -> np.ndarray:
        if self.ridges is None:
            return self.fields
        return np.hstack([self.fields, np.diag(np.sqrt(self.ridges))])

    @cached_property
    def _rows(self) -> np.ndarray:
        return span(self._extended)

    @property
    def basis(self) -> np.ndarray:
        """The orthonormal basis, without the further dimensions."""
        return self._rows[:, : self.fields.shape[1]]

    @property
    def unmixing(self) -> np.ndarray:
        """The weights of the fields that give ``basis``."""
        return np.linalg.inv(self._extended @ self._rows.T)

    @property
    def own_power(self) -> np.ndarray:
        """What each source has beyond those before it."""
        return np.einsum("qm,qm->q", self._rows, self._extended) ** 2

    def leave(self, rows: np.ndarray) -> np.ndarray:
        """Give what is left of ``(..., dims)`` rows, further dimensions included."""
        if self.ridges is not None:
            rows = np.concatenate([rows, np.zeros((*rows.shape[:-1], len(self)))], -1)
        return remove(self._rows, rows)

    def cost(self, data: np.ndarray, noise: float) -> float:
        """Give the power left of data rows, plus the prior's ``log det`` penalty."""
        left = float(np.square(self.leave(data)).sum())
        if self.ridges is None:
            return left
        return left + noise * float(np.log(self.own_power / self.ridges).sum())


def likeness_to_rest(fields: np.ndarray) -> np.ndarray:
    """Give for ``(n, 1 or 3, dims)`` fields the best cosine with a mix of the rest."""
    cosines = np.zeros(len(fields))
    for i, own in enumerate(fields if len(fields) > 1 else ()):
        rest = np.delete(fields, i, axis=0)
        bases = span(own[own.any(axis=1)]), span(rest[rest.any(axis=2)])
        cosines[i] = np.linalg.norm(bases[0] @ bases[1].T, 2)
    return cosines
