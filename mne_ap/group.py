"""``localize_group``: one model for many people."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.utils import logger, verbose

from .adapters.arguments import check_n_sources
from .adapters.files.electrodes import as_montage
from .heads.template import TemplateForwards
from .pipeline.group import (
    GroupOptions,
    assemble_group,
    naming,
    prepare_member,
    search_group,
)
from .pipeline.model_error import check_model_error
from .pipeline.response import Conditions, Defaults, read_responses
from .pipeline.symmetric import check_symmetric
from .result.fit import DipoleFit
from .result.group import GroupFit
from .result.group_record import GroupRecord
from .result.parts import FitRecord
from .result.series import DipoleFits
from .support.argument_types import FileName, Labels, Montage, Responses, Seed
from .support.docstrings import fill_doc
from .support.jobs import run_jobs
from .support.messages import held_back, listed, warn

_UNPLACED = 0.03  # m; a group with a larger radius has no common place


@verbose
@fill_doc
def localize_group(
    people: Mapping[str, Responses],
    tmin: float | None,
    tmax: float | None,
    n_sources: int | str = "auto",
    *,
    fwd: mne.Forward | Mapping[str, mne.Forward | None] | None = None,
    cov: mne.Covariance | Mapping[str, mne.Covariance | None] | None = None,
    montage: Montage | Mapping[str, Montage] = None,
    symmetric: bool | str = "auto",
    label: Labels = "grey",
    model_error: float | str = "auto",
    subjects_dir: FileName | None = None,
    n_jobs: int | None = None,
    random_state: Seed = 0,
    verbose: bool | str | None = None,
) -> GroupFit:
    """Find the sources that the responses of many people share.

    Each person counts by their own sensors and noise, and gets the group's sources, moved
    as far as their data support. As for :func:`localize`, the defaults **may improve
    between releases**. See :doc:`/howto/group`.

    .. versionadded:: 0.4.0

    Parameters
    ----------
    people : dict
        Each person's name, and what :func:`localize` takes: an average, epochs, or a dict
        of conditions. All must have the same conditions; their sensors may differ.
    tmin, tmax : float | None
        The window to fit (s); None is the edge of the data.
    n_sources : int | "auto"
        The number of dipoles. ``"auto"`` keeps those that a typical person shows, and on
        whose place the people agree.
    fwd : mne.Forward | dict | None
        The forward, or each person's; its subject needs MNI coordinates. None fits a
        template to each person's sensors.
    cov : mne.Covariance | dict | None
        The noise covariance, or each person's. None estimates it from that person's data.
    montage : str | path-like | mne.channels.DigMontage | dict | None
        As for :func:`localize`, or each person's.
    symmetric, label
        As for :func:`localize`.
    model_error : "auto" | float
        The error of the model that counts as noise: see :func:`add_model_error`.
        ``"auto"`` is half as much again as for one person.
    subjects_dir : path-like | None
        As for :func:`localize`.
    {n_jobs}
    random_state : None | int | numpy.random.Generator
        The seed of resampling the people, for the radius.
    {verbose}

    Returns
    -------
    group : GroupFit
        The group's model, and each person's fit and waveforms.

    Examples
    --------
    {simulated}
    >>> people = {name: sim.evoked for name in ("s01", "s02", "s03")}
    >>> group = mne_ap.localize_group(people, None, None, fwd=head.fwd, cov=sim.cov)
    >>> len(group.model), len(group.fits)
    (2, 3)
    """
    count, pairs = check_n_sources(n_sources), check_symmetric(symmetric)
    if pairs and count and count % 2:
        raise ValueError(
            f"n_sources counts dipoles, and symmetric=True fits them in pairs, but {count} "
            f"is odd. Ask for {count + 1}."
        )
    size = check_model_error(model_error, "model_error")
    rng = np.random.default_rng(random_state)
    named = _read_people(people)
    fwds, montages = _each(fwd, people, "fwd"), _read_montages(montage, people)
    tasks = zip(
        named, named.values(), fwds, _each(cov, people, "cov"), montages, strict=True
    )
    # Beside people's own heads, the folder need not hold a template.
    has_template = (
        subjects_dir and (Path(subjects_dir).expanduser() / "fsaverage").is_dir()
    )
    templates = TemplateForwards(
        subjects_dir if has_template or not any(fwds) else None
    )
    defaults = Defaults("mne_ap.localize_group", label, subjects_dir, templates)
    options = GroupOptions(tmin, tmax, size, defaults)
    members = list(run_jobs(prepare_member, options, tasks, len(named), n_jobs))
    logger.info(f"Searching for the sources that {len(members)} people share")
    lattice, kinds, best = search_group(members, count, pairs)
    if best is None:
        raise ValueError(
            "No source stands out at a place that these people share. Narrow the window to "
            "the response's peak, pass epochs, or give n_sources and read the radius."
        )

    def reread(inst: Any, own: Any, fwd: Any) -> Conditions:
        with held_back():  # they were not kept, since they may be large copies
            return read_responses(inst, tmin, tmax, own, fwd)

    recordings = map(reread, named.values(), montages, fwds)
    record, fits = assemble_group(members, recordings, (lattice, kinds, best), rng)
    record = replace(record, warnings=_warnings(record, fits), symmetric=pairs)
    for message in record.warnings:
        warn(message)
    return GroupFit(record, DipoleFits(map(DipoleFit, fits)))


def _read_people(people: Any) -> dict[str, Any]:
    """Name the people, and put their conditions into one order."""
    if not isinstance(people, Mapping):
        raise TypeError(
            f"people must be a dict of names and recordings, got {type(people).__name__}. "
            "For a list, pass dict(enumerate(recordings))."
        )
    named = {str(name): inst for name, inst in people.items()}
    if len(named) < max(2, len(people)):
        raise ValueError(
            "A group needs two or more people, with distinct names. For one, use localize."
        )
    keys = {
        x: list(inst) if isinstance(inst, Mapping) else None
        for x, inst in named.items()
    }
    first, wanted = next(iter(keys.items()))
    for name, own in keys.items():
        if (own and set(own)) != (wanted and set(wanted)):
            raise ValueError(
                f"Person {name!r} has the conditions {own}, and {first!r} has {wanted}. "
                "Give all the same ones, or leave that person out."
            )
        if wanted:
            named[name] = {key: named[name][key] for key in wanted}
    return named


def _each(value: Any, people: Mapping[str, Any], what: str) -> list[Any]:
    """Give an option for each person."""
    if isinstance(value, mne.Forward | mne.Covariance) or not isinstance(
        value, Mapping
    ):
        return [value] * len(people)
    if missing := people.keys() - value.keys():
        raise ValueError(
            f"{what} lacks {listed(map(repr, missing))}. Give one for each person, or None "
            "for the default."
        )
    return [value[name] for name in people]


def _read_montages(montage: Any, people: Mapping[str, Any]) -> list[Any]:
    """Read each file once, though every person's recording is read twice."""
    if not isinstance(montage, Mapping):
        return [None if montage is None else as_montage(montage)] * len(people)
    found = []
    for name, own in zip(people, _each(montage, people, "montage"), strict=True):
        with naming(str(name)):
            found.append(None if own is None else as_montage(own))
    return found


def _warnings(group: GroupRecord, fits: list[FitRecord]) -> list[str]:
    """Word each warning once, with the people whom it concerns."""
    whose: dict[str, set[str]] = {}
    for fit, person in zip(
        fits, np.repeat(group.people, len(group.conditions) or 1), strict=True
    ):
        for text in fit.warnings:
            whose.setdefault(text, set()).add(repr(str(person)))
    found = [f"For {listed(names)}: {text}" for text, names in whose.items()]
    if far := [repr(x.name) for x in group.model.kept if (x.radius or 0) > _UNPLACED]:
        found.append(
            f"The group's place of {listed(far)} is uncertain by over "
            f"{1000 * _UNPLACED:.0f} mm. Report the radius, not the region. More people "
            "help, and so may fewer sources."
        )
    return found
