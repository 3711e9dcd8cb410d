"""From many people's recordings to the group's sources, and back to each person's."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import mne
import mne.transforms
import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from ..adapters.space.midplane import Midplane, mirror_pairs
from ..heads.anatomy import find_anatomy
from ..result.anatomy.naming import LabelledPoints, name_source
from ..result.anatomy.regions import find_regions
from ..result.group_record import GroupRecord
from ..result.parts import FitRecord, Kept, Posterior
from ..result.placing import NamedSources, head_to_mni, rotation_of, within_reach
from ..solver.inference.evidence import Candidate
from ..solver.inference.group import GroupLikelihood, Lattice, Person, choose_group_kind
from ..solver.inference.prior import weigh
from ..solver.inference.summaries import mean_of_mode, reach, widened
from ..solver.scan import Scanner
from ..solver.source_kind import Kind
from ..support.messages import Caution, held_back
from .head_error import typical_head_error
from .model_error import error_sizes, with_model_error
from .polarity import group_axes, signs_and_angles, with_signs
from .radius import with_radii
from .request import Options, make_request
from .response import Conditions, Defaults, read_responses
from .shared_dipoles import Joined, join, split
from .solve import finish, solve
from .steps.search_log import hypotheses_at

#: What the head model gets wrong alike for all people (m, root mean square), so that no
#: number of them averages it out.
_COMMON_ERROR = 0.008
#: A group counts so much more of the model's error than one person does. Pooling wins back
#: the precision that this costs, but not the bias that it saves.
_MORE_ERROR = 1.5
#: People's orientations have a mean if that of their unit vectors is so long. Random ones
#: that are turned to one side of an axis reach 0.5, and in MEG's tangential plane 0.64.
_ALIGNED = 0.7
_MNI_MIDPLANE, _MIRROR = Midplane(np.eye(3)[0], 0.0, "MNI"), np.array([-1, 1, 1])


@dataclass(frozen=True, eq=False)
class GroupOptions:
    """What all people are prepared with."""

    tmin: float | None
    tmax: float | None
    model_error: float | str
    defaults: Defaults


@dataclass(frozen=True, eq=False)
class Member:
    """One person's conditions, joined and whitened."""

    name: str
    joined: Joined
    to_mni: np.ndarray
    #: Entries of the provenance of that person's fits.
    made: dict[str, Any]
    cautions: list[Caution]

    def scanned(self) -> Person:
        """Weight the data as the prior does."""
        forward, evoked = self.joined.forward, self.joined.evoked
        white = forward.whitener.matrix @ self.joined.samples
        hints = forward.whitener.hints(evoked.info["sfreq"], evoked.nave)
        weighted = weigh(forward.grid, white, white.T[:0], None, hints=hints)
        if weighted.prior is None:
            raise ValueError(
                "The data have no noise, so nothing tells their weight. Add some."
            )
        kind = Kind(pairs=forward.pairs)
        scanner = Scanner(forward.grid, weighted.columns, None, weighted.prior, kind)
        points = forward.space.positions[forward.searched]
        points = mne.transforms.apply_trans(self.to_mni, points)
        return Person(scanner, scanner.noise / weighted.n_samples, points)


@contextmanager
def naming(person: str) -> Iterator[None]:
    """Say whose data an error is about."""
    try:
        yield
    except (TypeError, ValueError, RuntimeError, FileNotFoundError) as error:
        kind = next(x for x in type(error).__mro__ if x.__module__ == "builtins")
        raise kind(f"Person {person!r}: {error}") from error


def prepare_member(
    options: GroupOptions, name: str, inst: Any, fwd: Any, cov: Any, montage: Any
) -> Member:
    """Do for one person what ``localize`` does before its search."""
    with naming(name), held_back() as heard:
        conditions = read_responses(inst, options.tmin, options.tmax, montage, fwd)
        forward, made = options.defaults.prepare(conditions, fwd, cov)
        to_mni = head_to_mni(forward.space, forward.subjects_dir)
        names = conditions.names or [conditions.windows[0].comment or ""]
        joined = join(names, conditions.windows, forward, None)
        sizes = error_sizes(joined.forward, options.model_error)
        if options.model_error == "auto":
            sizes = {name: _MORE_ERROR * size for name, size in sizes.items()}
        forward = with_model_error(joined.forward, joined.evoked, sizes)
        joined = replace(joined, forward=forward)
        _ = joined.forward.pairs
    return Member(name, joined, to_mni, made | dict(in_group=True), heard)


def search_group(
    members: list[Member], n_dipoles: int | None, symmetric: bool | None
) -> tuple[Lattice, list[Candidate], GroupLikelihood | None]:
    """Find the number, kind and places of the sources."""
    people = []
    for member in members:
        with naming(member.name):
            people.append(member.scanned())
    lattice, pairs = Lattice([person.points for person in people]), None
    if symmetric is not False and all(x.scanner.kind.pairs is not None for x in people):
        axes = np.tile(np.eye(3), (count := len(lattice.positions), 1, 1))
        pairs = mirror_pairs(
            _MNI_MIDPLANE, lattice.positions, axes, np.ones(count, bool)
        )
    if symmetric and pairs is None:
        raise ValueError(
            "symmetric=True needs locations on both sides, but those searched lie on one. "
            "Use a label that covers both."
        )
    kinds, best = choose_group_kind(
        people, lattice, Kind(pairs=pairs), n_dipoles, bool(symmetric)
    )
    if n_dipoles and best is None:
        raise ValueError(
            f"The locations searched have no room for {n_dipoles} dipoles that a group's "
            "data could part. Ask for fewer, or use a larger label."
        )
    return lattice, kinds, best


@dataclass(frozen=True, eq=False)
class _Dipole:
    """One of the group's dipoles; both of a pair come from one source's scan."""

    position: np.ndarray
    #: The posterior of that position, on the lattice.
    chances: np.ndarray
    pair: int
    scatter: float
    agreement: np.ndarray
    #: For each person, the searched locations that it may have, and their chances.
    own: list[tuple[np.ndarray, np.ndarray]]
    #: Where each person's data put it without the group's place as a prior, (n_people, 3).
    unpooled: np.ndarray


def _dipoles(
    lattice: Lattice, best: GroupLikelihood, rng: np.random.Generator
) -> list[_Dipole]:
    found = []
    for source in sorted(best.odds):
        pairs, nodes = best.kind.of(source).pairs, best.nodes(source)
        points, chances = lattice.positions[nodes], best.chances(source)
        centre = mean_of_mode(chances, points, points[chances.argmax()])[0]
        scatter, maps, agreement = best.around(source, centre)
        unpooled = best.unpooled_positions(source)
        spread = widened(best.chances(source, rng), points, _COMMON_ERROR)
        for side in range(1 if pairs is None else 2):
            on_lattice, own = np.zeros(len(lattice.positions)), []
            on_lattice[nodes if pairs is None else pairs.locations[:, side]] = spread
            for person, row in zip(best.people, maps, strict=True):
                theirs = person.scanner.kind.pairs
                if pairs is None or theirs is None:
                    own.append((np.arange(len(row)), row))
                else:
                    own.append((theirs.locations[:, side], row))
            number = 0 if pairs is None else source - best.kind.n_single + 1
            to_side = _MIRROR**side
            found.append(
                _Dipole(
                    centre * to_side,
                    on_lattice,
                    number,
                    scatter,
                    agreement,
                    own,
                    unpooled * to_side,
                )
            )
    return found


def _own_fit(member: Member, index: int, dipoles: list[_Dipole]) -> FitRecord:
    """Put each dipole at the mean of one person's posterior, and let the data turn it."""
    joined = member.joined
    forward = copy(joined.forward)  # what is cached on the way goes with it
    grid, count = forward.space.positions, len(dipoles)
    maps = np.zeros((count, len(grid)))
    for row, dipole in zip(maps, dipoles, strict=True):
        np.add.at(row, forward.searched[dipole.own[index][0]], dipole.own[index][1])
    kept = tuple(Kept(f"Source {i}") for i in range(count))
    means = maps @ grid
    if not forward.interpolates:  # the mean of a folded sheet may lie far from it
        means = grid[
            forward.searched[cdist(means, grid[forward.searched]).argmin(axis=1)]
        ]
    held = NamedSources(means, np.zeros((count, 3)), kept, in_mni=False)
    held = within_reach(held, forward)
    options = Options(prior="auto", refine=forward.interpolates, known=held)
    request = make_request(forward, count, options)
    request = request.for_data(forward, joined.evoked.info["sfreq"], joined.evoked.nave)
    solved = solve(forward, joined.samples, request)
    fit = finish(forward, solved, joined.recording, joined.samples).with_maps()
    numbers = np.array([dipole.pair for dipole in dipoles], int)
    is_left = np.r_[numbers[:-1] == numbers[1:], False][:count]
    partners = np.where(numbers, np.arange(count) + np.where(is_left, 1, -1), -1)
    sources = replace(fit.sources, known=np.zeros(count, bool), partners=partners)
    fit = replace(fit, sources=sources, confidence=None).with_cautions(solved.cautions)
    error = typical_head_error(fit)
    radius = with_radii(fit, forward, maps, np.zeros_like(maps), error)
    posterior = Posterior(
        radius, maps.astype(np.float32), np.ones(count), error, True, True
    )
    return replace(fit, posterior=posterior)


def assemble_group(
    members: list[Member],
    recordings: Iterator[Conditions],
    found: tuple[Lattice, list[Candidate], GroupLikelihood],
    rng: np.random.Generator,
) -> tuple[GroupRecord, list[FitRecord]]:
    """Give the group's record, and one for each person and condition."""
    lattice, kinds, best = found
    dipoles, shared = _dipoles(lattice, best, rng), []
    for index, member in enumerate(members):
        with naming(member.name), held_back() as heard:
            fit = _own_fit(member, index, dipoles)
        shared.append(fit.with_cautions([*member.cautions, *heard]))
    positions = np.array([dipole.position for dipole in dipoles])
    pairs = np.array([dipole.pair for dipole in dipoles])
    agreement = np.array([dipole.agreement for dipole in dipoles]).T
    orientations = np.array(
        [
            fit.sources.orientations @ rotation_of(member.to_mni).T
            for member, fit in zip(members, shared, strict=True)
        ]
    )
    # In logarithms and relative to the largest, since all may be next to zero.
    responds = special.softmax(special.log_expit(best.evidence))
    axes = group_axes(orientations, responds[:, None] * agreement, positions, pairs)
    signs, angles = signs_and_angles(orientations, axes)
    shared = list(map(with_signs, shared, signs))

    fits, conditions = [], list[str]()
    for member, fit, given in zip(members, shared, recordings, strict=True):
        conditions = given.names or []
        with held_back():
            own = given.finished(split(member.joined, fit, compared=False), member.made)
        for each in own:
            who = {"person": member.name}
            who |= {"condition": each.recording.comment} if conditions else {}
            fits.append(replace(each, recording=replace(each.recording, metadata=who)))

    both = list(zip(members, shared, strict=True))
    turned = (signs[..., None] * orientations).mean(axis=0)
    lengths = np.linalg.norm(turned, axis=1, keepdims=True)
    model = NamedSources(
        positions,
        np.divide(turned, lengths, out=0 * turned, where=lengths >= _ALIGNED),
        tuple(_limits(lattice, dipoles)),
    )
    record = GroupRecord(
        [member.name for member in members],
        conditions,
        model,
        pairs,
        np.sqrt(3) * np.array([dipole.scatter for dipole in dipoles]),
        np.array(
            [mne.transforms.apply_trans(m.to_mni, x.sources.positions) for m, x in both]
        ),
        agreement,
        best.evidence,
        hypotheses_at(lattice.positions, kinds),
        warnings=[],
        axes=axes,
        angles=angles,
        unpooled_positions=np.stack([dipole.unpooled for dipole in dipoles], axis=1),
    )
    return record, fits


def _limits(lattice: Lattice, dipoles: list[_Dipole]) -> Iterator[Kept]:
    """Give each of the group's dipoles its name, its 95 % radius and its regions."""
    count = len(dipoles)
    points = 1000 * np.vstack([*(x.position for x in dipoles), lattice.positions])
    regions = None
    with suppress(ImportError):  # without the template extra, there is no atlas
        regions = find_regions(points, find_anatomy(None), "aparc")
    for i, dipole in enumerate(dipoles):
        distances = np.linalg.norm(lattice.positions - dipole.position, axis=1)
        kept = Kept(f"Source {i}", reach(dipole.chances, distances, 0.95))
        if regions is not None:
            grid = LabelledPoints(points[count:], regions[count:])
            found = name_source(
                dipole.chances, grid, points[i], regions[i], in_mni=True
            )
            kept = replace(kept, regions=found.probabilities, region=found.name)
        yield kept
