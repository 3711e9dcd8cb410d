"""Running a subcommand, with each warning and error on one line."""

import argparse
import shlex
import warnings
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import mne

from ..simulation.demo import run_demo
from ..support.messages import collecting
from .arguments import parse
from .fit import run_fit
from .localize import run_localize
from .output import check_output, say


def _demo(args: argparse.Namespace) -> None:
    if args.seed < 0:
        raise ValueError(f"--seed must not be negative, got {args.seed}.")
    overwrite = args.overwrite or args.out == Path("mne-ap-demo.png")
    check_output(args.out, overwrite, ".png", ".pdf", ".svg")
    run_demo(args.seed, args.out)


def run(argv: Sequence[str], scratch: Path) -> int:
    """Run a command line, with a folder for temporary files; return its exit status."""
    args = parse(argv)
    args.scratch = scratch
    args.typed = shlex.join(["mne-ap", *argv])
    # The table and the report may warn of the same thing.
    args.say_once = cache(say)
    subcommands = dict(fit=run_fit, localize=run_localize, demo=_demo)
    try:
        with mne.use_log_level("warning"), warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: args.say_once(
                "warning", str(text)
            )
            with collecting() as args.heard:  # those of reading the files too
                subcommands[args.command](args)
    except (ValueError, OSError, ImportError) as error:
        say("error", error)
        return 1
    return 0
