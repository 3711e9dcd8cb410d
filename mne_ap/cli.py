"""The ``mne-ap`` command."""

import argparse
import shlex
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import mne
import numpy as np

from .adapters.arguments import check_n_sources, check_prior
from .adapters.data import cropped
from .adapters.files import place_electrodes, read_average, read_file, read_response
from .adapters.sensors.baseline import warn_of_offsets
from .adapters.sensors.channels import good_names
from .adapters.space.source_space import as_transform, read_space
from .fitting import alternating_projection
from .heads.template import describe_template, make_template_head
from .localization import localize
from .pipeline.request import check_rotating
from .refinement import refine_dipoles
from .result import table
from .result.anatomy.coordinates import own_head, subject_folder, warn_if_other_head
from .result.files.spreadsheet import write_csv
from .result.files.storage import check_target, replacing
from .result.fit import DipoleFit
from .result.parts import FitRecord
from .simulation.demo import run_demo
from .support.messages import collecting, listed
from .support.version import __version__

_REDUCE_RANK: dict[str, bool | str] = {"auto": "auto", "true": True, "false": False}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mne-ap: error: {message} (see {self.prog} --help)\n")


def _n_sources(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(
            f"takes a positive integer or auto, not {text!r}"
        )
    return text if text == "auto" else int(text)


def _time_or_none(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"takes seconds or none, not {text!r}"
        ) from None


def _prior(text: str) -> float | str | None:
    try:
        return check_prior(text if text == "auto" else float(text))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"takes auto or an amplitude in Am, such as 50e-9 for 50 nAm, not {text!r}"
        ) from None


def _add_options(command: argparse.ArgumentParser, *, automatic: bool) -> None:
    """Add what ``fit`` shares with ``localize``, whose choices are automatic."""
    add, noise = command.add_argument, "estimated" if automatic else "ad hoc levels"
    add("--fwd", type=Path, help="the -fwd.fif file; default: a template head")
    add("--cov", type=Path, help=f"the noise's -cov.fif file; default: {noise}")
    add(
        "--n-sources",
        type=_n_sources,
        default="auto",
        required=not automatic,
        help="a number, or auto",
    )
    which = command.add_mutually_exclusive_group().add_argument
    which("--condition", help="a name, or else an index, if the file has several")
    which("--index", type=int, help="a condition's index from 0, whatever the names")
    add("--tmin", type=float, required=automatic, help="start of the window (s)")
    add("--tmax", type=float, required=automatic, help="end of the window (s)")
    add(
        "--baseline",
        type=_time_or_none,
        nargs=2,
        metavar=("START", "END"),
        help="subtract the mean of this interval (s); none is the edge, as in: none 0",
    )
    add("--search", choices=("pairs", "single"), default="pairs", help="default: pairs")
    add(
        "--prior",
        type=_prior,
        default="auto" if automatic else None,
        help="auto, or a typical amplitude (Am); default: %(default)s",
    )
    pairs = command.add_mutually_exclusive_group().add_argument
    pairs(
        "--symmetric",
        action="store_true",
        default="auto" if automatic else False,
        help="fit only mirrored pairs of dipoles",
    )
    if automatic:
        pairs(
            "--unpaired",
            dest="symmetric",
            action="store_false",
            help="fit no such pair",
        )
        add("--whole-volume", action="store_true", help="search beyond the cortex too")
    add("--rotating", action="store_true", help="let each dipole turn in its place")
    add(
        "--reduce-rank",
        nargs="?",
        type=str.lower,
        choices=list(_REDUCE_RANK),
        default="auto",
        const="true",
        help="drop a dipole's weakest direction; default: auto",
    )
    add("--refine", action="store_true", help="move the dipoles off the grid")
    add("--bem", type=Path, help="for --refine: the forward's -bem-sol.fif file")
    add("--trans", help="the -trans.fif file, for MRI coordinates and the cortex")
    add("--subject", help="the FreeSurfer subject; by default the forward's")
    add("--subjects-dir", type=Path, help="the folder of the subject, or of fsaverage")
    add("--out", type=Path, help="save the fit to this -ap.h5 file")
    add("--report", type=Path, help="write a report to this .html file")
    add("--table", type=Path, help="write the table to this .csv file")
    add("--overwrite", action="store_true", help="replace existing output files")


def _make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mne-ap", description="Fit several dipoles to MEG or EEG.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    localize = commands.add_parser(
        "localize", help="find dipoles with the best settings"
    )
    add = localize.add_argument
    add("evoked", type=Path, help="epochs or an average, in FIF or EEGLAB's .set")
    add("--montage", help="a standard montage's name, or an electrode file")
    _add_options(localize, automatic=True)
    localize.set_defaults(run=_localize)

    fit = commands.add_parser("fit", help="fit dipoles to an average, and print them")
    add = fit.add_argument
    add("evoked", type=Path, help="the -ave.fif file")
    _add_options(fit, automatic=False)
    # Abbreviations that scripts may use, and that --refine and --bem made ambiguous.
    add("--r", "--re", dest="report", type=Path, help=argparse.SUPPRESS)
    add("--b", dest="baseline", type=_time_or_none, nargs=2, help=argparse.SUPPRESS)
    fit.set_defaults(run=_fit)

    demo = commands.add_parser("demo", help="find two simulated synchronous sources")
    demo.add_argument("--seed", type=int, default=0, help="default: 0")
    demo.add_argument(
        "--out",
        type=Path,
        default=Path("mne-ap-demo.png"),
        help="the figure; the default, mne-ap-demo.png, is replaced at each run",
    )
    demo.add_argument("--overwrite", action="store_true", help="replace another --out")
    demo.set_defaults(run=_demo)
    return parser


def _check_output(path: Path, overwrite: bool, *suffixes: str) -> None:
    if path.suffix not in suffixes:
        raise ValueError(f"{path} must end in {' or '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. To replace it, add --overwrite.")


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


def _announce_template(args: argparse.Namespace) -> None:
    for name in ("bem", "trans", "subject"):
        if getattr(args, name):
            raise ValueError(
                f"--{name} needs --fwd. Without that a template head is used, which "
                "has its own."
            )
    _say(
        "note", "No --fwd: fitting a template head, which is slow only the first time."
    )


def _template_head(args: argparse.Namespace, info: mne.Info) -> _Head:
    _announce_template(args)
    head = make_template_head(info, subjects_dir=args.subjects_dir)
    description = describe_template(head)
    _say("note", f"Using {description}.")
    where = head.trans, head.subject, head.subjects_dir
    return _Head(head.fwd, head.bem, where, description)


def _own_head(args: argparse.Namespace) -> _Head:
    if args.bem and not args.refine:
        raise ValueError("--bem is used only by --refine. Add that, or leave it out.")
    fwd, where = _read_forward(args)
    if not args.trans and args.subjects_dir:
        raise ValueError("--subject and --subjects-dir need --trans as well.")
    bem = args.bem and read_file(mne.read_bem_solution, args.bem, "a BEM solution")
    return _Head(fwd, bem, where, f"the forward in {args.fwd.name}")


def _read_forward(args: argparse.Namespace) -> tuple[mne.Forward, tuple[Any, Any, Any]]:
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
    if args.baseline:
        evoked.apply_baseline(tuple(args.baseline))
    warn_of_offsets(evoked, good_names(evoked.info))
    return cropped(evoked, args.tmin, args.tmax, "--")


def _check_outputs(args: argparse.Namespace) -> None:
    if args.out:
        _check_output(args.out, args.overwrite, ".h5", ".hdf5")
        check_target(args.out, overwrite=True)
    if args.report:
        _check_output(args.report, args.overwrite, ".html", ".htm")
    if args.table:
        _check_output(args.table, args.overwrite, ".csv")
    # Before a template head is built.
    check_rotating(args.rotating, check_n_sources(args.n_sources))


def _fit(args: argparse.Namespace) -> None:
    _check_outputs(args)
    evoked = _read_evoked(args)
    cov = read_file(mne.read_cov, args.cov, "a covariance") if args.cov else None
    head = _own_head(args) if args.fwd else _template_head(args, evoked.info)
    if cov is None:
        _say(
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
        reduce_rank=_REDUCE_RANK[args.reduce_rank],
    )
    if in_conductor:
        fit = refine_dipoles(fit, evoked, cov, head.bem, head.fwd["mri_head_t"])
    facts = {"Head model": head.description}
    if evoked.baseline is not None:
        facts["Baseline"] = "{:.1f} to {:.1f} ms".format(
            *np.multiply(1000, evoked.baseline)
        )
    _put_out(args, fit, head.where, facts)


def _localize(args: argparse.Namespace) -> None:
    _check_outputs(args)
    if args.bem:
        raise ValueError("localize refines from the forward alone. Leave --bem out.")
    inst = read_response(args.evoked, args.condition, args.index)
    if isinstance(inst, mne.BaseEpochs):
        counts = (
            f"{(inst.events[:, 2] == code).sum()} of {name!r}"
            for name, code in inst.event_id.items()
        )
        _say("note", f"Averaging {len(inst)} trial(s): {listed(counts)}.")
    if args.montage or not args.fwd:
        place_electrodes(inst, args.montage)
    if args.baseline:
        inst.apply_baseline(tuple(args.baseline))
    cov = read_file(mne.read_cov, args.cov, "a covariance") if args.cov else None
    fwd = None
    where: tuple[Any, Any, Any] = None, None, None
    if args.fwd:
        fwd, where = _read_forward(args)
    else:
        _announce_template(args)
    fit = localize(
        inst,
        args.tmin,
        args.tmax,
        args.n_sources,
        fwd=fwd,
        cov=cov,
        prior=args.prior,
        refine=args.refine or "auto",
        symmetric=args.symmetric,
        rotating=args.rotating,
        search=args.search,
        reduce_rank=_REDUCE_RANK[args.reduce_rank],
        label=None if args.whole_volume else "grey",
        subjects_dir=args.subjects_dir,
    )
    _put_out(args, fit, own_head(fit.record, *where), {})


def _put_out(
    args: argparse.Namespace,
    fit: DipoleFit,
    where: tuple[Any, ...],
    facts: dict[str, str],
) -> None:
    fit.record = fit.record.with_cautions(args.heard)
    if args.out:
        fit.save(args.out, overwrite=args.overwrite)
    # Warnings go to standard error, each once, even if a filter has held one back.
    for message in fit.warnings:
        args.say_once("warning", message)
    print(table.as_text(replace(fit.record, cautions=()), *where))
    if count := len(fit.warnings):
        print(f"This fit has {count} warning(s), which went to standard error.")
    if args.table:
        write_csv(fit.record, args.table, *where)
    if args.report:
        _write_report(args, fit.record, where, facts | {"Command": args.typed})


def _write_report(
    args: argparse.Namespace, fit: FitRecord, where: Any, facts: dict[str, str]
) -> None:
    from .viz.report import add_to_report

    report, (trans, subject, subjects_dir) = mne.Report(title=args.evoked.name), where
    add_to_report(
        [fit],
        report,
        "Dipole fit",
        trans,
        subject,
        subjects_dir,
        ("dipole-fit",),
        facts,
    )
    with replacing(args.report) as draft:
        report.save(draft, open_browser=False)


def _demo(args: argparse.Namespace) -> None:
    if args.seed < 0:
        raise ValueError(f"--seed must not be negative, got {args.seed}.")
    overwrite = args.overwrite or args.out == Path("mne-ap-demo.png")
    _check_output(args.out, overwrite, ".png", ".pdf", ".svg")
    run_demo(args.seed, args.out)


def _say(kind: str, message: object) -> None:
    print(f"mne-ap: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and give its exit status."""
    args = _make_parser().parse_args(argv)
    args.typed = shlex.join(["mne-ap", *(sys.argv[1:] if argv is None else argv)])
    # The table and the report may warn of the same thing.
    args.say_once = say_once = cache(_say)
    try:
        with mne.use_log_level("warning"), warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: say_once("warning", str(text))
            with collecting() as args.heard:  # those of reading the files too
                args.run(args)
    except (ValueError, OSError, ImportError) as error:
        _say("error", error)
        return 1
    return 0
