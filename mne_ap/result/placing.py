"""Named sources on their way between MNI space and the head of a forward."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mne.transforms import Transform, apply_trans
from scipy import linalg
from scipy.spatial.distance import cdist

from ..adapters.prepared import PreparedForward
from ..adapters.space.mri import mri_to_mni
from ..adapters.space.source_space import FARTHEST_SNAP, SourceSpace
from ..heads.subjects import find_subjects_dir
from ..solver.offgrid.grid_fields import room_in
from ..support.messages import warn
from .anatomy.coordinates import own_head
from .anatomy.probabilities import posterior_regions
from .parts import FitRecord, Kept

_SLIGHT = 0.005  # m; a source of the cortex may lie so far outside another head's grid


@dataclass(frozen=True, eq=False)
class NamedSources:
    """The record behind a ``SourceModel``."""

    #: In m, and unit vectors; a regional source has an orientation of zeros.
    positions: np.ndarray
    orientations: np.ndarray
    kept: tuple[Kept, ...]
    #: Whether those are in MNI space, and not in the head of the forward at hand.
    in_mni: bool = True

    @property
    def names(self) -> list[str]:
        """The name of each."""
        return [each.name for each in self.kept]

    @property
    def is_regional(self) -> np.ndarray:
        """Which have no orientation."""
        return np.asarray(~self.orientations.any(axis=1))

    def moved(self, affine: np.ndarray, *, in_mni: bool) -> "NamedSources":
        """Bring them to another frame."""
        turned = self.orientations @ rotation_of(affine).T
        return NamedSources(
            apply_trans(affine, self.positions), turned, self.kept, in_mni
        )


def rotation_of(affine: np.ndarray) -> np.ndarray:
    """Give the turn of an affine without its stretch, which a moment does not follow."""
    return linalg.polar(affine[:3, :3])[0]


def head_to_mni(space: SourceSpace, subjects_dir: Any) -> np.ndarray:
    """Give the affine, in m; raise ``ValueError`` where the anatomy does not tell it."""
    if space.to_mri is None or space.subject is None:
        raise ValueError(
            "The forward names no MRI subject, so its head has no MNI coordinates. Leave "
            "fwd out to use the template, or make the source space with its subject."
        )
    to_mni = np.eye(4)
    if space.subject != "fsaverage":
        root = find_subjects_dir(space.subject, subjects_dir) or subjects_dir or "."
        try:
            to_mni = mri_to_mni(Path(root).expanduser() / space.subject)
        except OSError:
            raise ValueError(
                f"The MNI coordinates of subject {space.subject!r} need its mri/T1.mgz and "
                "mri/transforms/talairach.xfm. Set MNE's SUBJECTS_DIR to the folder that "
                "holds it, or give that as subjects_dir to localize, make_ap or the model."
            ) from None
        to_mni[:3, 3] /= 1000
    return to_mni @ space.to_mri


def fit_to_mni(fit: FitRecord, subjects_dir: Any = None) -> np.ndarray:
    """Give that affine for a fit, which may remember its subject's folder."""
    made = fit.log.provenance
    return head_to_mni(fit.space, (made and made.subjects_dir) or subjects_dir)


def named_sources(
    fit: FitRecord, names: list[str], subjects_dir: Any = None
) -> NamedSources:
    """Give a fit's dipoles, in its head, with their limits. Rotating ones are regional."""
    sources, kept = fit.sources, [Kept(name) for name in names]
    if (posterior := fit.posterior) is not None:
        trans, *where = own_head(fit, None, None, subjects_dir)
        if trans is None and subjects_dir and fit.space.to_mri is not None:
            trans = Transform("head", "mri", fit.space.to_mri)
        found = {}
        if trans is not None:
            with suppress(FileNotFoundError):  # the subject has no parcellation
                found = posterior_regions(fit, posterior, trans, *where)
        for i in np.flatnonzero(posterior.radius > 0).tolist():
            kept[i] = Kept(names[i], float(posterior.radius[i]))
        for i, own in found.items():
            kept[i] = replace(kept[i], regions=own.probabilities, region=own.name)
    for i, earlier in enumerate(sources.kept):
        if sources.known[i]:
            kept[i] = replace(earlier, name=names[i])
    orientations = sources.orientations * (sources.rotation is None)
    return NamedSources(sources.positions.copy(), orientations, tuple(kept), False)


def carried(
    sources: NamedSources, fit: FitRecord, forward: PreparedForward
) -> NamedSources:
    """Bring a fit's dipoles to the same places of the brain in a forward's head."""
    if (affine := _between_heads(fit, forward)) is None:
        return sources
    return within_reach(sources.moved(affine, in_mni=False), forward)


def _between_heads(fit: FitRecord, forward: PreparedForward) -> np.ndarray | None:
    """Give the affine from a fit's head to a forward's; None if the same or unknown."""
    theirs, ours = fit.space, forward.space
    if (
        theirs.to_mri is None
        or ours.to_mri is None
        or not (theirs.subject and ours.subject)
    ):
        return None
    if theirs.subject == ours.subject:
        is_same = np.allclose(theirs.to_mri, ours.to_mri, atol=1e-5)
        return None if is_same else np.linalg.solve(ours.to_mri, theirs.to_mri)
    try:
        to_mni = head_to_mni(ours, forward.subjects_dir)
        return np.linalg.solve(to_mni, fit_to_mni(fit, forward.subjects_dir))
    except ValueError as error:
        warn(
            f"The given dipoles were fitted in subject {theirs.subject!r}, and the forward "
            f"is of {ours.subject!r}. They keep their head coordinates, and so lie "
            f"elsewhere in this brain. {error}"
        )
        return None


def in_head(sources: NamedSources, forward: PreparedForward) -> NamedSources:
    """Bring sources into a forward's head, and within the reach of its locations."""
    if not sources.in_mni:
        return sources
    to_mni = head_to_mni(forward.space, forward.subjects_dir)
    return within_reach(sources.moved(np.linalg.inv(to_mni), in_mni=False), forward)


def within_reach(sources: NamedSources, forward: PreparedForward) -> NamedSources:
    """Move sources that lie outside a volume grid to its edge; refuse those far outside."""
    positions = sources.positions
    gaps = cdist(positions, forward.space.positions).min(axis=1, initial=np.inf)
    for name, gap in zip(sources.names, gaps, strict=True):
        if gap > FARTHEST_SNAP:
            raise ValueError(
                f"Source {name!r} is {1000 * gap:.0f} mm from the nearest location of the "
                "forward. Check its MNI coordinates, or use a forward of the whole brain."
            )
    if not (len(positions) and forward.interpolates):
        return sources
    room, inward = room_in(forward.between.grid, positions)
    steps = np.maximum(1e-5 - room, 0)
    for name, step in zip(sources.names, steps, strict=True):
        if step > _SLIGHT:
            warn(
                f"Source {name!r} lies outside the forward's grid, and was moved "
                f"{1000 * step:.0f} mm to its edge. Check its MNI coordinates."
            )
    return replace(sources, positions=positions + steps[:, None] * inward)
