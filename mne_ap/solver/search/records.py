"""What goes into a search, and what comes out."""

from dataclasses import dataclass, field

from ..layout import Layout


@dataclass(frozen=True)
class Settings:
    """How to search; the names are those of ``mne_ap.alternating_projection``."""

    search: str = "pairs"
    reduce_rank: bool | str = "auto"
    max_iter: int = 100
    tol: float = 1e-6

    @property
    def use_weak(self) -> bool:
        """Whether sources start with their weak directions open."""
        return self.reduce_rank is not True


@dataclass
class Outcome:
    """The layouts that a search went through, each at least as good as the last."""

    path: list[Layout]
    n_sweeps: int = 0
    converged: bool = True
    #: The other local maxima that it met.
    rivals: list[Layout] = field(default_factory=list)

    @property
    def end(self) -> Layout:
        """The best layout."""
        return self.path[-1]

    def keep_if_better(self, layout: Layout, tol: float) -> None:
        """Make a layout the end if it beats that; the loser becomes a rival."""
        if layout.beats(self.end, tol):
            self.rivals.append(self.end)
            self.path.append(layout)
        else:
            self.rivals.append(layout)
