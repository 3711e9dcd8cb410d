"""``mne-ap fit``, and the head that the options name."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import mne.bem
import mne.transforms
import numpy as np

from ..adapters.data import cropped
from ..adapters.files.opening import read_file
from ..adapters.files.recordings import read_average
from ..adapters.files.runs import find_channels
from ..adapters.sensors.baseline import warn_of_offsets
from ..adapters.sensors.channels import good_names
from ..adapters.space.source_space import as_transform, read_space
from ..fitting import alternating_projection
from ..heads.template import describe_template, make_template_head
from ..refinement import refine_dipoles
from ..result.anatomy.coordinates import subject_folder, warn_if_other_head
from .arguments import REDUCE_RANK
from .inputs import bads_of
from .output import check_outputs, put_out, say
from .steps import describe_bad_channels


def _read_trans(path: str, verbose: str) -> mne.transforms.Transform:
    with mne.use_log_level(verbose):
        return as_transform(path, "head", "mri")


@dataclass(frozen=True, eq=False)
class _Head:
    """The head model, and what the report says of it."""

    fwd: mne.Forward
    bem: mne.bem.ConductorModel | None
    #: ``trans``, ``subject`` and ``subjects_dir``, for tables and figures.
    where: tuple[Any, str | None, Path | None]
    description: str


def announce_template(args: argparse.Namespace) -> None:
    """Say that a template is coming, and refuse the options of another head."""
    for name in ("bem", "trans", "subject"):
        if getattr(args, name):
            raise ValueError(
                f"--{name} needs --fwd. Without that a template head is used, which "
                "has its own."
            )
    say("note", "No --fwd: fitting a template head, which is slow only the first time.")


def _template_head(args: argparse.Namespace, info: mne.Info) -> _Head:
    announce_template(args)
    head = make_template_head(info, subjects_dir=args.subjects_dir)
    description = describe_template(head)
    say("note", f"Using {description}.")
    where = head.trans, head.subject, head.subjects_dir
    return _Head(head.fwd, head.bem, where, description)


def _own_head(args: argparse.Namespace) -> _Head:
    if args.bem and not args.refine:
        raise ValueError("--bem is used only by --refine. Add that, or leave it out.")
    fwd, where = read_forward(args)
    if not args.trans and args.subjects_dir:
        raise ValueError("--subject and --subjects-dir need --trans as well.")
    bem = args.bem and read_file(mne.read_bem_solution, args.bem, "a BEM solution")
    return _Head(fwd, bem, where, f"the forward in {args.fwd.name}")


def read_forward(args: argparse.Namespace) -> tuple[mne.Forward, tuple[Any, Any, Any]]:
    """Give the forward, and the trans, subject and folder to show its dipoles in."""
    fwd = read_file(mne.read_forward_solution, args.fwd, "a forward")
    trans = subject = None
    if args.trans:
        trans = read_file(_read_trans, args.trans, "a head-MRI transform")
        space = read_space(fwd)[0]
        subject_folder(subject := args.subject or space.subject, args.subjects_dir)
        warn_if_other_head(space, trans, subject)
    elif args.subject:
        raise ValueError("--subject and --subjects-dir need --trans as well.")
    return fwd, (trans, subject, args.subjects_dir)


def _read_evoked(args: argparse.Namespace) -> mne.Evoked:
    evoked = read_average(args.evoked, args.condition, args.index)
    bads = find_channels(bads_of(args.bads, "", []), evoked.ch_names)
    evoked.info["bads"] = list(dict.fromkeys([*evoked.info["bads"], *bads]))
    if args.baseline:
        evoked.apply_baseline(tuple(args.baseline))
    warn_of_offsets(evoked, good_names(evoked.info))
    return cropped(evoked, args.tmin, args.tmax, "--")


def run_fit(args: argparse.Namespace) -> None:
    """Fit an average with the settings that were given."""
    check_outputs(args, [args.evoked])
    evoked = _read_evoked(args)
    cov = read_file(mne.read_cov, args.cov, "a covariance") if args.cov else None
    head = _own_head(args) if args.fwd else _template_head(args, evoked.info)
    if cov is None:
        say(
            "note",
            "No --cov: assuming equal, independent noise at MNE's ad hoc levels. "
            "mne-ap localize estimates the noise, which places dipoles better.",
        )

    in_conductor = args.refine and head.bem is not None
    fit = alternating_projection(
        evoked,
        head.fwd,
        cov,
        args.n_sources,
        prior=args.prior,
        refine=args.refine and not in_conductor,
        symmetric=args.symmetric,
        rotating=args.rotating,
        search=args.search,
        reduce_rank=REDUCE_RANK[args.reduce_rank],
    )
    if in_conductor:
        fit = refine_dipoles(fit, evoked, cov, head.bem, head.fwd["mri_head_t"])
    facts = {"Head model": head.description}
    if evoked.baseline is not None:
        facts["Baseline"] = "{:.1f} to {:.1f} ms".format(
            *np.multiply(1000, evoked.baseline)
        )
    steps = describe_bad_channels([evoked.info["bads"]])
    put_out(args, [fit], args.evoked.name, head.where, facts, steps=steps)
