"""Running many tasks through joblib, behind a progress bar."""

import logging
from collections.abc import Callable, Iterable, Iterator
from importlib.util import find_spec
from typing import Any, TypeVar

from mne.utils import ProgressBar, logger

from .numbers import is_integer
from .optional import require

Result = TypeVar("Result")


def run_jobs(
    function: Callable[..., Result],
    tasks: Iterable[tuple[Any, ...]],
    n_tasks: int,
    n_jobs: int | None,
) -> Iterator[Result]:
    """Yield ``function(*task)`` in order, taking tasks only as workers need them."""
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None or an integer other than 0, got {n_jobs!r}."
        )
    if n_jobs == 1 or (n_jobs is None and find_spec("joblib") is None):
        results = (function(*task) for task in tasks)
    else:
        joblib = require("joblib", "parallel", "n_jobs")
        run = joblib.Parallel(n_jobs, return_as="generator")
        results = run(joblib.delayed(function)(*task) for task in tasks)
    if logger.getEffectiveLevel() > logging.INFO:
        yield from results
    else:  # not as a context manager, whose thread keeps resetting the count
        yield from ProgressBar(results, mesg="Fitting", max_value=n_tasks)
