"""``mne-ap localize``: from files to trials, and on to one person's fit or a group's."""

import argparse
from pathlib import Path
from typing import Any

import mne

from ..adapters.files.bids_electrodes import bids_electrodes
from ..adapters.files.electrodes import as_montage
from ..adapters.files.opening import read_file
from ..group import localize_group
from ..localization import localize
from ..pipeline.group import naming
from ..result.anatomy.coordinates import own_head
from ..spikes import find_rising_flank
from ..support.argument_types import Response
from ..support.messages import listed, warn
from .arguments import REDUCE_RANK
from .difference import Difference, as_fitted, average_of, difference_wave
from .fit import announce_template, read_forward
from .inputs import (
    SPIKE_SPAN,
    Files,
    bads_of,
    count_trials,
    expand_wildcards,
    find_people,
    read_person,
)
from .output import check_outputs, put_out, put_out_group, say
from .steps import Preparation, describe_steps

_LARGE = 5_000_000  # values, from which a person's trials wait on disk for the group
_AXES_WITHOUT_FILE = (
    "--axes is for a file of electrodes, and none is used here. Name one with --montage, "
    "or leave --axes out."
)
#: What a group does not take, with the value that leaves it unset.
_ONE_PERSON = dict(
    rising=False, rotating=False, refine=False, trans=None, subject=None,
    search="pairs", prior="auto", reduce_rank="auto",
)  # fmt: skip


def run_localize(args: argparse.Namespace) -> None:
    """Check the options, and fit."""
    args.files = expand_wildcards(args.files)
    args.marks = expand_wildcards(args.marks or [])
    check_outputs(args, [*args.files, *args.marks, args.montage])
    if args.bem:
        raise ValueError("localize refines from the forward alone. Leave --bem out.")
    if args.axes and args.montage and not Path(args.montage).expanduser().is_file():
        raise ValueError(_AXES_WITHOUT_FILE)
    args.montage = args.montage and as_montage(args.montage, args.axes)
    args.cov = args.cov and read_file(mne.read_cov, args.cov, "a covariance")
    args.tmin = SPIKE_SPAN[0] if args.tmin is None else args.tmin
    args.tmax = SPIKE_SPAN[1] if args.tmax is None else args.tmax
    people = find_people(args)
    if len(people) > 1:
        _group(args, people)
    else:
        _one_person(args, *people.popitem())


def _to_fit(args: argparse.Namespace, conditions: dict[str, Response]) -> Any:
    """Return what ``localize`` takes: one response, or a dict of several."""
    if args.difference:
        # A given covariance is of real trials, and is scaled by the average's nave.
        return difference_wave(conditions, as_trials=args.cov is None)
    if len(conditions) > 1:
        return conditions
    ((name, inst),) = conditions.items()
    if isinstance(inst, mne.BaseEpochs):  # MNE would name the average by all its events
        inst.events[:, 2] = 1
        inst.event_id = {name: 1}
    return inst


def _montage(args: argparse.Namespace, files: Files) -> Any:
    """Return the electrodes that were given, or those of a BIDS dataset's first run."""
    if args.montage:
        return args.montage
    tables = []
    if not args.fwd:  # a forward has its own electrodes
        tables = list(dict.fromkeys(filter(None, map(bids_electrodes, files))))
    if args.axes and not tables:
        raise ValueError(_AXES_WITHOUT_FILE)
    if len({table.read_bytes() for table in tables}) > 1:
        warn(
            f"The runs have different electrode files: {listed(x.name for x in tables)}. "
            f"All are fitted with the positions of {tables[0].name}."
        )
    return as_montage(tables[0], args.axes) if tables else None


def _head(args: argparse.Namespace) -> tuple[mne.Forward | None, tuple[Any, Any, Any]]:
    if args.fwd:
        return read_forward(args)
    announce_template(args)
    return None, (None, None, None)


def _one_person(args: argparse.Namespace, person: str, files: Files) -> None:
    reading = read_person(args, files, bads_of(args.bads, person, [person]))
    for text in count_trials(reading):
        say("note", text)
    facts = {"Trials": " ".join(count_trials(reading))}
    inst, window = _to_fit(args, reading.conditions), (args.tmin, args.tmax)
    if args.rising:
        first = next(iter(inst.values())) if isinstance(inst, dict) else inst
        window = find_rising_flank(first, *window)
        say("note", "The rising flank is {:.4g} to {:.4g} s.".format(*window))
    fwd, where = _head(args)
    montage = _montage(args, files)
    found = localize(
        inst,
        *window,
        args.n_sources,
        fwd=fwd,
        cov=args.cov,
        montage=montage,
        prior=args.prior,
        refine=args.refine or "auto",
        symmetric=args.symmetric,
        rotating=args.rotating,
        search=args.search,
        reduce_rank=REDUCE_RANK[args.reduce_rank],
        label=None if args.whole_volume else "grey",
        subjects_dir=args.subjects_dir,
    )
    fits: Any = found if isinstance(inst, dict) else [found]
    electrodes = fits[0].record.choices["Electrodes"]
    if electrodes:
        say("note", f"Electrodes: {electrodes}.")
    difference = None
    if args.difference:
        difference = Difference(fits, [as_fitted(reading.conditions, montage)])
    put_out(
        args,
        fits,
        listed((path.name for path in files), 3),
        own_head(fits[0].record, *where),
        {heading: text for heading, text in facts.items() if text},
        steps=describe_steps(args, [Preparation.of(reading)]),
        difference=difference,
    )


def _group(args: argparse.Namespace, people: dict[str, Files]) -> None:
    for name, unset in _ONE_PERSON.items():
        if getattr(args, name) != unset:
            raise ValueError(
                f"--{name.replace('_', '-')} is for one person, and these files make a "
                "group. Leave it out, fit each by itself, or add --runs if they are one "
                "person's."
            )
    responses, montages, preparations, both_conditions = {}, {}, [], []
    for index, (person, files) in enumerate(people.items()):
        with naming(person):
            reading = read_person(args, files, bads_of(args.bads, person, list(people)))
            for text in count_trials(reading):
                say("note", f"{person}: {text}")
            preparations.append(Preparation.of(reading))
            montages[person] = _montage(args, files)
            if args.difference:
                averages = {x: average_of(y) for x, y in reading.conditions.items()}
                both_conditions.append(as_fitted(averages, montages[person]))
            stem = args.scratch / str(index)
            responses[person] = _parked(_to_fit(args, reading.conditions), stem)
        del reading  # before the next person's trials take their memory
    group = localize_group(
        responses,
        args.tmin,
        args.tmax,
        args.n_sources,
        fwd=_head(args)[0],
        cov=args.cov,
        montage=montages,
        symmetric=args.symmetric,
        label=None if args.whole_volume else "grey",
        subjects_dir=args.subjects_dir,
    )
    difference = Difference(group.fits, both_conditions) if args.difference else None
    put_out_group(
        args, group, steps=describe_steps(args, preparations), difference=difference
    )


def _parked(inst: Any, stem: Path) -> Any:
    """Move large epochs, or those in a dict, to files whose names begin with ``stem``."""
    if isinstance(inst, dict):
        return {
            name: _parked(each, Path(f"{stem}-{index}"))
            for index, (name, each) in enumerate(inst.items())
        }
    if isinstance(inst, mne.Evoked) or inst.get_data(copy=False).size < _LARGE:
        return inst
    inst.save(f"{stem}-epo.fif", verbose="error")
    return mne.read_epochs(f"{stem}-epo.fif", preload=False, verbose="error")
