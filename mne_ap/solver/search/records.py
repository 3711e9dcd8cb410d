"""What goes into a search, and what comes out."""

from dataclasses import dataclass, field

from ..arrangement import Arrangement


@dataclass(frozen=True)
class Settings:
    """How to search; the names are those of ``mne_ap.alternating_projection``."""

    search: str = "pairs"
    reduce_rank: bool | str = "auto"
    max_iter: int = 100
    tol: float = 1e-6
    #: For the count: the share of the sources' power that the head model gets wrong.
    model_error: float = 0.1**2
    #: Whether it also allows for what the dipoles lose by lying on the grid.
    grid_error: bool = True
    #: For a count by the evidence: dipoles nearer than this (m) are mostly one source.
    least_apart: float = 0.0

    @property
    def use_weak(self) -> bool:
        """Whether sources start with their weak directions open."""
        return self.reduce_rank is not True


@dataclass
class Outcome:
    """The arrangements that a search went through, each at least as good as the last."""

    path: list[Arrangement]
    n_sweeps: int = 0
    converged: bool = True
    #: The other local maxima that it met.
    alternatives: list[Arrangement] = field(default_factory=list)

    @property
    def end(self) -> Arrangement:
        """The best arrangement."""
        return self.path[-1]

    def keep_if_better(self, arrangement: Arrangement, tol: float) -> None:
        """Make an arrangement the end if it beats that; the loser is an alternative."""
        if arrangement.beats(self.end, tol):
            self.alternatives.append(self.end)
            self.path.append(arrangement)
        else:
            self.alternatives.append(arrangement)
