"""``mne-ap localize``: from files to trials, and on to one person's fit or a group's."""

import argparse
import os
import tempfile
from pathlib import Path
from typing import Any

import mne

from ..adapters.files.bids_electrodes import bids_electrodes
from ..adapters.files.continuous import Cut
from ..adapters.files.electrodes import as_montage
from ..adapters.files.opening import read_file
from ..adapters.files.recordings import read_conditions
from ..adapters.sensors.baseline import needs_baseline
from ..group import localize_group
from ..localization import localize
from ..pipeline.group import naming
from ..result.anatomy.coordinates import own_head
from ..spikes import align_spikes, find_rising_flank
from ..support.argument_types import Response
from ..support.messages import listed
from .arguments import REDUCE_RANK
from .fit import announce_template, read_forward
from .output import check_outputs, put_out, put_out_group, say

#: Times (s): the span that holds a spike, and how long before its mark it may begin.
_SPIKE, _ONSET = (-0.04, 0.04), 0.1
_BEFORE, _AFTER = 0.2, 0.3  # that a trial reaches beyond the window, by default
_LONGEST = 30.0  # s, of a trial
_LARGE = 5_000_000  # values, from which a person's trials wait on disk for the group
#: What a group does not take, with the value that leaves it unset.
_ONE_PERSON = dict(
    rising=False, rotating=False, refine=False, trans=None, subject=None,
    search="pairs", prior="auto", reduce_rank="auto",
)  # fmt: skip


def run_localize(args: argparse.Namespace) -> None:
    """Check the options, and fit."""
    check_outputs(args)
    if args.bem:
        raise ValueError("localize refines from the forward alone. Leave --bem out.")
    args.montage = args.montage and as_montage(args.montage)
    args.cov = args.cov and read_file(mne.read_cov, args.cov, "a covariance")
    args.tmin = _SPIKE[0] if args.tmin is None else args.tmin
    args.tmax = _SPIKE[1] if args.tmax is None else args.tmax
    (_group if args.files[1:] else _one_person)(args)


def _cut(args: argparse.Namespace) -> Cut:
    start = min(_end_of_baseline(args), (args.baseline or [0])[-1] or 0) - _BEFORE
    start = min(start, (args.baseline or [0])[0] or 0)
    first, last = args.epoch or (start, max(args.tmax, 0) + _AFTER)
    if last - first > _LONGEST:
        raise ValueError(
            f"The epoch would last {last - first:g} s. Give all times in seconds, not ms."
        )
    if not first <= args.tmin <= args.tmax <= last:
        raise ValueError(
            f"The window ({args.tmin} to {args.tmax}) must lie in the epoch ({first:g} to "
            f"{last:g}). Both are in seconds, with the start first."
        )
    low, high = (x or None for x in args.filter or (None, None))
    if min(low or 0, high or 0) < 0 or (low and high and low >= high):
        raise ValueError(
            "--filter takes the lower edge and then the upper, as in: 1 40."
        )
    if args.reject is not None and not args.reject >= 1:
        raise ValueError("--reject is in µV, as in: --reject 150.")
    band = (low, high) if low or high else None
    return Cut((first, last), band, args.reject and 1e-6 * args.reject)


def _end_of_baseline(args: argparse.Namespace) -> float:
    return min(args.tmin, -_ONSET if args.align or args.rising else 0.0)


def _responses(args: argparse.Namespace, path: Path) -> tuple[dict[str, Response], str]:
    """Give a file's conditions, and its trials in words."""
    names = args.events or (args.condition and [args.condition])
    conditions, n_marked = read_conditions(path, names, args.index, _cut(args))
    told = []
    for name, inst in conditions.items():
        if isinstance(inst, mne.BaseEpochs):
            told.append(_count(inst, n_marked[name]))
            if args.align:
                inst = conditions[name] = align_spikes(inst, *_around_spike(args))
        elif args.align or args.reject:
            raise ValueError(
                f"--align and --reject need trials, and {path} has averages."
            )
        _subtract_baseline(args, inst)
    for text in told:
        say("note", f"{path.name}: {text}" if args.files[1:] else text)
    return conditions, " ".join(told)


def _around_spike(args: argparse.Namespace) -> tuple[float, float]:
    """Widen a window, which may hold only the flank, to the whole spike."""
    middle = (args.tmin + args.tmax) / 2
    return min(args.tmin, middle + _SPIKE[0]), max(args.tmax, middle + _SPIKE[1])


def _count(epochs: mne.BaseEpochs, n_marked: int) -> str:
    codes = epochs.events[:, 2]
    counts = (
        f"{(codes == code).sum()} of {x!r}" for x, code in epochs.event_id.items()
    )
    text = f"Averaging {len(epochs)} trial(s): {listed(counts)}."
    if lost := n_marked - len(epochs):
        text += (
            f" Left out {lost} in bad spans, at the recording's ends or by --reject."
        )
    return text


def _subtract_baseline(args: argparse.Namespace, inst: Response) -> None:
    """Do in place what ``localize`` would do to a copy, and spare a spike's onset."""
    end = _end_of_baseline(args)
    if args.baseline:
        inst.apply_baseline(tuple(args.baseline))
    elif needs_baseline(inst, end):
        inst.apply_baseline((None, end))


def _montage(args: argparse.Namespace, path: Path) -> Any:
    return args.montage or (None if args.fwd else bids_electrodes(path))


def _head(args: argparse.Namespace) -> tuple[mne.Forward | None, tuple[Any, Any, Any]]:
    if args.fwd:
        return read_forward(args)
    announce_template(args)
    return None, (None, None, None)


def _one_person(args: argparse.Namespace) -> None:
    (path,), window = args.files, (args.tmin, args.tmax)
    conditions, told = _responses(args, path)
    first, *others = conditions.values()
    facts = {"Trials": told + " They were aligned to each other." * args.align}
    if args.rising:
        window = find_rising_flank(first, *window)
        facts["Window"] = "the rising flank, from half the height to the peak"
        say("note", "The rising flank is {:.4g} to {:.4g} s.".format(*window))
    fwd, where = _head(args)
    found = localize(
        conditions if others else first,
        *window,
        args.n_sources,
        fwd=fwd,
        cov=args.cov,
        montage=_montage(args, path),
        prior=args.prior,
        refine=args.refine or "auto",
        symmetric=args.symmetric,
        rotating=args.rotating,
        search=args.search,
        reduce_rank=REDUCE_RANK[args.reduce_rank],
        label=None if args.whole_volume else "grey",
        subjects_dir=args.subjects_dir,
    )
    fits: Any = found if others else [found]
    if electrodes := fits[0].record.choices["Electrodes"]:
        say("note", f"Electrodes: {electrodes}.")
    facts = {heading: text for heading, text in facts.items() if text}
    put_out(args, fits, path.name, own_head(fits[0].record, *where), facts)


def _group(args: argparse.Namespace) -> None:
    for name, unset in _ONE_PERSON.items():
        if getattr(args, name) != unset:
            raise ValueError(
                f"--{name.replace('_', '-')} is for one file, and several make a group, "
                "whose people share their settings. Leave it out, or fit each by itself."
            )
    names = _names_of(args.files)
    with tempfile.TemporaryDirectory() as folder:
        people: dict[str, Any] = {}
        for i, (person, path) in enumerate(zip(names, args.files, strict=True)):
            with naming(person):
                own = _responses(args, path)[0]
            own = {
                x: _parked(own[x], f"{folder}/{i}-{j}-epo.fif")
                for j, x in enumerate(own)
            }
            people[person] = own if len(own) > 1 else own.popitem()[1]
        group = localize_group(
            people,
            args.tmin,
            args.tmax,
            args.n_sources,
            fwd=_head(args)[0],
            cov=args.cov,
            montage={
                x: _montage(args, path)
                for x, path in zip(names, args.files, strict=True)
            },
            symmetric=args.symmetric,
            label=None if args.whole_volume else "grey",
            subjects_dir=args.subjects_dir,
        )
    put_out_group(args, group)


def _names_of(paths: list[Path]) -> list[str]:
    """Name people by their files, and where those are alike by their folders too."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("A file stands twice. Give each person's once.")
    if len({path.stem for path in paths}) == len(paths):
        return [path.stem for path in paths]
    root = os.path.commonpath([path.absolute() for path in paths])
    return [path.absolute().relative_to(root).as_posix() for path in paths]


def _parked(inst: Response, fname: str) -> Response:
    if isinstance(inst, mne.Evoked) or inst.get_data(copy=False).size < _LARGE:
        return inst
    inst.save(fname, verbose="error")
    return mne.read_epochs(fname, preload=False, verbose="error")
