"""The command's options."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from ..adapters.arguments import check_prior
from ..support.version import __version__

REDUCE_RANK: dict[str, bool | str] = {"auto": "auto", "true": True, "false": False}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mne-ap: error: {message} (see {self.prog} --help)\n")


def _n_sources(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(
            f"takes a positive integer or auto, not {text!r}"
        )
    return text if text == "auto" else int(text)


def _number_or_none(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"takes a number or none, not {text!r}"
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
    if automatic:
        which(
            "--events",
            nargs="+",
            metavar="NAME",
            help="what to average; several are conditions; target=11,12 pools two",
        )
    add("--bads", nargs="+", metavar="CHANNEL", help="more channels to leave out")
    add("--tmin", type=float, help="start of the window (s)")
    add("--tmax", type=float, help="end of the window (s)")
    add(
        "--baseline",
        type=_number_or_none,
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
        choices=list(REDUCE_RANK),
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


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line."""
    parser = _Parser(prog="mne-ap", description="Fit several dipoles to MEG or EEG.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    localize = commands.add_parser(
        "localize", help="find dipoles with the best settings"
    )
    add = localize.add_argument
    add(
        "files",
        type=Path,
        nargs="+",
        help="continuous data, epochs or averages that MNE reads; several are a group, "
        "but the runs of a BIDS subject are joined",
    )
    add(
        "--runs",
        action="store_true",
        help="the files are one person's; in BIDS, pool each one's sessions and tasks",
    )
    add("--montage", help="a standard montage's name, or an electrode file")
    add("--axes", help="where an electrode file's x, y and z point, as in: RAS, or ALS")
    _add_options(localize, automatic=True)
    add(
        "--difference",
        nargs=2,
        metavar=("A", "B"),
        help="fit the condition A minus B, and show both",
    )
    source = localize.add_mutually_exclusive_group().add_argument
    source(
        "--stim-channel", metavar="CHANNEL", help="take the events from this channel"
    )
    source(
        "--marks",
        type=Path,
        nargs="+",
        metavar="TABLE",
        help="take them from a table with onsets (s), one for each recording",
    )
    add("--column", help="the column of --marks or events.tsv that names the events")
    add(
        "--trigger-mode",
        choices=("held", "pulses"),
        help="whether trigger codes are held until the next, or overlap and add up",
    )
    add(
        "--delay",
        type=float,
        default=0.0,
        help="how long after its mark each event really happened (s)",
    )
    add(
        "--epoch",
        type=float,
        nargs=2,
        metavar=("START", "END"),
        help="the trials to cut from continuous data (s); default: round the window",
    )
    add(
        "--filter",
        type=_number_or_none,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the band to pass (Hz), as in: 1 40, or none 40; default: no filter",
    )
    add(
        "--reject",
        type=float,
        help="drop trials that swing by more (µV) in an electrode",
    )
    add("--align", action="store_true", help="align spikes before they are averaged")
    add(
        "--rising",
        action="store_true",
        help="fit the rising flank of the window's peak",
    )
    # An abbreviation that scripts may use, and that --filter made ambiguous.
    add("--f", dest="fwd", type=Path, help=argparse.SUPPRESS)

    fit = commands.add_parser("fit", help="fit dipoles to an average, and print them")
    add = fit.add_argument
    add("evoked", type=Path, help="the -ave.fif file")
    _add_options(fit, automatic=False)
    # Abbreviations that scripts may use, and that --refine and --bem made ambiguous.
    add("--r", "--re", dest="report", type=Path, help=argparse.SUPPRESS)
    add("--b", dest="baseline", type=_number_or_none, nargs=2, help=argparse.SUPPRESS)

    demo = commands.add_parser("demo", help="find two simulated synchronous sources")
    demo.add_argument("--seed", type=int, default=0, help="default: 0")
    demo.add_argument(
        "--out",
        type=Path,
        default=Path("mne-ap-demo.png"),
        help="the figure; the default, mne-ap-demo.png, is replaced at each run",
    )
    demo.add_argument("--overwrite", action="store_true", help="replace another --out")
    args = parser.parse_args(argv)
    if (
        args.command == "localize"
        and not args.rising
        and None in (args.tmin, args.tmax)
    ):
        localize.error("the following arguments are required: --tmin, --tmax")
    if args.command == "localize":
        if args.difference and (args.condition or args.index is not None):
            localize.error(
                "--difference names its conditions: leave out the other choice"
            )
        if args.column and args.stim_channel:
            localize.error(
                "argument --column: not allowed with argument --stim-channel"
            )
    return args
