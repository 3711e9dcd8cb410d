"""Timing, intervals and tables for the benchmark scripts."""

import argparse
import csv
import time
from pathlib import Path

import mne
import numpy as np
from scipy import stats

ROOT = Path(__file__).parents[2]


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


def seconds(function, *args, **kwargs):
    began = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - began


def mean_interval(values):
    """Format a mean with half the width of its 95 % t interval."""
    values = np.asarray(values, float)
    half = stats.sem(values) * stats.t.ppf(0.975, len(values) - 1)
    return f"{values.mean():.1f} ± {half:.1f}"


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
