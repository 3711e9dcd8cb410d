"""Timing, intervals and tables for the benchmark scripts."""

import argparse
import csv
import inspect
import time
from functools import partial
from importlib import import_module
from pathlib import Path

import mne
import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import mne_ap
from mne_ap.simulation import localization_error

ROOT = Path(__file__).parents[2]
TINY = False  # set by smoke.py


def start(description, **flags):
    """Read the command line that all benchmarks share."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few trials, as a check")
    parser.add_argument("--n-jobs", type=int, default=2, help="workers, where used")
    parser.add_argument(
        "--out", type=Path, help="default: doc/results, or build/quick with --quick"
    )
    for name, text in flags.items():
        parser.add_argument(f"--{name}", action="store_true", help=text)
    args = parser.parse_args()
    args.out = args.out or ROOT / ("build/quick" if args.quick else "doc/results")
    args.out.mkdir(parents=True, exist_ok=True)
    mne.set_log_level("error")
    return args


def few(items):
    """Give all the settings of a loop; in a smoke test, the first."""
    return list(items)[:1] if TINY else items


def seconds(function, *args, **kwargs):
    began = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - began


def mean_interval(values):
    """Format a mean with half the width of its 95 % t interval."""
    values = np.asarray(values, float)
    half = stats.sem(values) * stats.t.ppf(0.975, len(values) - 1)
    digits = 2 if half < 0.15 else 1
    return f"{values.mean():.{digits}f} ± {half:.{digits}f}"


def share_interval(hits):
    """Format a percentage with its 95 % Wilson interval."""
    test = stats.binomtest(int(np.sum(hits)), int(np.size(hits)))
    low, high = test.proportion_ci(method="wilson")
    return f"{100 * test.statistic:.1f} ({100 * low:.0f} to {100 * high:.0f})"


def report(args, name, header, rows):
    """Print a table, and write it where the manual reads it."""
    cells = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print(f"\n{name}")
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip(), flush=True)
    with open(args.out / f"{name}.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(cells)


def in_parallel(args, function, cases):
    """Call ``function(*case)`` for each case, with MNE's log and warnings off."""
    if TINY:  # the first case stands for all
        cases = list(cases)
        return [function(*cases[0])] * len(cases)
    # By name: a script's cached loaders cannot be pickled, so workers import it anew.
    where = Path(inspect.getfile(function)).stem, function.__name__
    return Parallel(args.n_jobs)(delayed(_quietly)(*where, case) for case in cases)


def _quietly(module, name, case):
    with mne.use_log_level("error"):
        return getattr(import_module(module), name)(*case)


#: Every method by name, as ``method(evoked, fwd, cov, n_sources)``.
FITTERS = {
    "pairs": mne_ap.alternating_projection,
    "prior": partial(mne_ap.alternating_projection, prior="auto"),
    "single": partial(mne_ap.alternating_projection, search="single"),
    "rap_music": partial(mne_ap.rap_music, orthonormalize=True),
    "trap_music": mne_ap.trap_music,
    "rap_beamformer": mne_ap.rap_beamformer,
}


def error_mm(found, truth):
    return 1000 * localization_error(found, truth).mean()
