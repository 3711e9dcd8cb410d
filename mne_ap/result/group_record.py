"""The record of a group's fit, beside those of its people."""

from dataclasses import dataclass

import numpy as np

from .parts import Hypothesis
from .placing import NamedSources

#: A person disagrees if a source is less likely than this to lie at the group's place.
_AGREES = 0.5


@dataclass(frozen=True, eq=False)
class GroupRecord:
    """What belongs to all people together. Positions are in MNI space (m)."""

    people: list[str]
    #: Empty if each person had a lone response.
    conditions: list[str]
    model: NamedSources
    #: For each source: the number of its mirrored pair, from one, or zero; and the root
    #: mean square distance of a person's source from the group's.
    pairs: np.ndarray
    scatter: np.ndarray
    #: For each person and source: the position, and the chance that it is the group's.
    positions: np.ndarray
    agreement: np.ndarray
    #: Each person's log odds for the group's sources against none.
    evidence: np.ndarray
    hypotheses: list[Hypothesis]
    warnings: list[str]
    #: The direction of a positive amplitude, shape (n_sources, 3), and the angle (degrees)
    #: of each person's dipole from it, shape (n_people, n_sources). None in a group of
    #: release 0.4.0, whose signs were chosen to make the people's waveforms alike.
    axes: np.ndarray | None = None
    angles: np.ndarray | None = None
    #: As ``positions``, but not drawn toward the group's. None in such a group too.
    unpooled_positions: np.ndarray | None = None
    #: Whether only pairs were allowed, or none; None if the evidence decided.
    symmetric: bool | None = None

    @property
    def agrees(self) -> np.ndarray:
        """Whether each person shows each source at the group's place."""
        return (self.agreement >= _AGREES) & (self.evidence[:, None] > 0)

    @property
    def outliers(self) -> dict[str, str]:
        """Those who do not, each with the reason."""
        found = {}
        for person, agrees, evidence in zip(
            self.people, self.agrees, self.evidence, strict=True
        ):
            if not agrees.all():
                names = ", ".join(np.array(self.model.names)[~agrees])
                found[person] = (
                    f"{names} elsewhere" if evidence > 0 else "no clear response"
                )
        return found
