"""What the command prints and writes."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne

from ..adapters.arguments import check_n_sources
from ..pipeline.request import check_rotating
from ..result import table
from ..result.files.spreadsheet import fit_columns, write_csv
from ..result.files.storage import check_target, replacing
from ..result.fit import DipoleFit
from ..result.group import GroupFit, group_columns
from ..result.series import DipoleFits
from .advice import for_command
from .difference import Difference


def say(kind: str, message: object) -> None:
    """Print one line to standard error."""
    line = for_command(" ".join(str(message).split()))
    print(f"mne-ap: {kind}: {line}", file=sys.stderr)


def check_output(path: Path, overwrite: bool, *suffixes: str) -> None:
    """Refuse a name that cannot be written."""
    if path.suffix not in suffixes:
        raise ValueError(f"{path} must end in {' or '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. To replace it, add --overwrite.")


def check_outputs(args: argparse.Namespace, inputs: list[Any]) -> None:
    """Refuse at once what would fail after the fit, or would replace an input.

    ``inputs`` are the subcommand's own files, beside those of the head and the noise.
    """
    sources = [*inputs, args.fwd, args.cov, args.bem, args.trans]
    sources = [source for source in sources if source and Path(source).exists()]
    for option in "out", "report", "table":
        target = getattr(args, option)
        if target and target.exists() and any(map(target.samefile, sources)):
            raise ValueError(
                f"--{option} would replace {target}, an input. Choose another name."
            )
    if args.out:
        check_output(args.out, args.overwrite, ".h5", ".hdf5")
        check_target(args.out, overwrite=True)
    if args.report:
        check_output(args.report, args.overwrite, ".html", ".htm")
    if args.table:
        check_output(args.table, args.overwrite, ".csv")
    # Before a template head is built.
    check_rotating(args.rotating, check_n_sources(args.n_sources))


def put_out(
    args: argparse.Namespace,
    fits: list[DipoleFit],
    title: str,
    where: tuple[Any, ...],
    facts: dict[str, str],
    *,
    steps: list[str],
    difference: Difference | None = None,
) -> None:
    """Save and print one fit, or the conditions that share its dipoles.

    Parameters
    ----------
    args : argparse.Namespace
        The options, which name the outputs.
    fits : list of DipoleFit
        The fit of each condition.
    title : str
        The report's title.
    where : tuple
        ``trans``, ``subject`` and ``subjects_dir``.
    facts : dict
        More rows for the report's table of methods.
    steps : list of str
        Sentences on what was done to the data before the fit, for the methods paragraph.
    difference : Difference | None
        The two conditions, if their difference was fitted.
    """
    for fit in fits:
        fit.record = fit.record.with_cautions(args.heard)
        fit.record = fit.record.with_provenance(preprocessing=tuple(steps))
    records = [fit.record for fit in fits]
    if args.out:
        (DipoleFits(fits) if fits[1:] else fits[0]).save(
            args.out, overwrite=args.overwrite
        )
    without_warnings = [replace(record, cautions=()) for record in records]
    print(for_command(table.as_text(without_warnings, *where)))
    if difference and len(fits[0]):
        print(difference)
    _count_warnings(args, [text for fit in fits for text in fit.warnings])
    if args.table:
        _write_table(fit_columns(records, *where), difference, args.table)
    if args.report:
        from ..viz.report import add_to_report

        report, (trans, subject, folder) = mne.Report(title=title), where
        facts = facts | {"Command": args.typed}
        add_to_report(
            records,
            report,
            "Dipole fit",
            trans,
            subject,
            folder,
            ("dipole-fit",),
            facts,
        )
        if difference:
            difference.add_to_report(report, where)
        _save_report(report, args.report)


def put_out_group(
    args: argparse.Namespace,
    group: GroupFit,
    *,
    steps: list[str],
    difference: Difference | None = None,
) -> None:
    """Save and print a group; the other parameters are those of :func:`put_out`."""
    for fit in group.fits:
        fit.record = fit.record.with_provenance(preprocessing=tuple(steps))
    told = dict.fromkeys([*(each.text for each in args.heard), *group.warnings])
    kept = GroupFit(replace(group.record, warnings=list(told)), group.fits)
    if args.out:
        kept.save(args.out, overwrite=args.overwrite)
    print(GroupFit(replace(group.record, warnings=[]), group.fits))
    if difference:
        print(difference)
    _count_warnings(args, kept.warnings)
    if args.table:
        columns = {name: x.tolist() for name, x in group_columns(kept).items()}
        _write_table(columns, difference, args.table)
    if args.report:
        report = mne.Report(title=f"{len(kept.people)} people")
        kept.add_to_report(report)
        if difference:
            difference.add_to_report(report, ())
        _save_report(report, args.report)


def _write_table(
    columns: dict[str, list[Any]], difference: Difference | None, target: Path
) -> None:
    if difference:
        columns = columns | difference.columns()
    write_csv(columns, target)


def _count_warnings(args: argparse.Namespace, messages: list[str]) -> None:
    # They go to standard error, each once, even if a filter has held one back.
    for message in messages:
        args.say_once("warning", message)
    if count := len(set(messages)):
        print(f"This fit has {count} warning(s), which went to standard error.")


def _save_report(report: mne.Report, target: Path) -> None:
    with replacing(target) as draft:
        report.save(draft, open_browser=False)
