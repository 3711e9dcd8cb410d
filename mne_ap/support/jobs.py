"""Running many tasks through joblib, behind a progress bar."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from importlib.util import find_spec
from itertools import chain, islice
from typing import Any, TypeVar

from mne.utils import ProgressBar, logger

from .messages import warn
from .numbers import is_integer
from .optional import require

Result = TypeVar("Result")

#: In seconds: the time that tasks are tried here for, the least work that pays for
#: starting local workers, and the work that pays for sending one batch.
_TRIAL, _WORTH_WORKERS, _BATCH = 1.0, 8.0, 1.5
_MOST_IN_BATCH = 100
_ROUND = 16  # tasks a worker, where results come back only all together


def run_jobs(
    function: Callable[..., Result],
    shared: Any,
    tasks: Iterable[tuple[Any, ...]],
    n_tasks: int,
    n_jobs: int | None,
) -> Iterator[Result]:
    """Yield ``function(shared, *task)`` in order, taking tasks only as needed."""
    return with_progress(run_quietly(function, shared, tasks, n_tasks, n_jobs), n_tasks)


def run_quietly(
    function: Callable[..., Result],
    shared: Any,
    tasks: Iterable[tuple[Any, ...]],
    n_tasks: int,
    n_jobs: int | None,
) -> Iterator[Result]:
    """Do so without a progress bar."""
    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None or an integer other than 0, got {n_jobs!r}."
        )
    if n_jobs == 1 or (n_jobs is None and find_spec("joblib") is None):
        return (function(shared, *task) for task in tasks)
    joblib = require("joblib", "parallel", "n_jobs")
    return _in_workers(joblib, function, shared, iter(tasks), n_tasks, n_jobs)


def with_progress(results: Iterable[Result], count: int) -> Iterator[Result]:
    """Pass results on, and count them in a progress bar if MNE is verbose."""
    if logger.getEffectiveLevel() > logging.INFO:
        yield from results
    else:  # not as a context manager, whose thread keeps resetting the count
        yield from ProgressBar(results, mesg="Fitting", max_value=count)


def _in_workers(
    joblib: Any,
    function: Callable[..., Result],
    shared: Any,
    tasks: Iterator[tuple[Any, ...]],
    n_tasks: int,
    n_jobs: int | None,
) -> Iterator[Result]:
    """Time the first tasks, and send the rest in batches if that is worth it."""
    n_workers, size = joblib.effective_n_jobs(n_jobs), 1
    backend = joblib.parallel.get_active_backend()[0]
    # Another backend was chosen on purpose, and may be on other machines. Where the
    # system has no semaphores, joblib has no loky, and falls back on threads by itself.
    if isinstance(backend, joblib.parallel.BACKENDS.get("loky", ())):
        spent = 0.0
        for n_done, task in enumerate(tasks, 1):
            began = time.perf_counter()
            result = function(shared, *task)
            spent += time.perf_counter() - began
            yield result
            n_left, each = n_tasks - n_done, spent / n_done
            worth_it = n_workers > 1 and n_left > 1 and n_left * each > _WORTH_WORKERS
            if spent >= _TRIAL and worth_it:
                size = int(min(_BATCH / each, _MOST_IN_BATCH, n_left / n_workers)) or 1
                break
        else:
            return
        if not _can_start(joblib, n_jobs):
            yield from (function(shared, *task) for task in tasks)
            return
    batches = iter(lambda: list(islice(tasks, size)), [])
    calls = (joblib.delayed(_run_batch)(function, shared, part) for part in batches)
    if backend.supports_return_generator:
        run = joblib.Parallel(n_jobs, return_as="generator")
        yield from chain.from_iterable(run(calls))
        return
    with joblib.Parallel(n_jobs) as run:  # as for the "multiprocessing" backend
        while some := list(islice(calls, _ROUND * n_workers)):
            yield from chain.from_iterable(run(some))


def _can_start(joblib: Any, n_jobs: int | None) -> bool:
    """Start the workers on an empty task, so that no real one's error is mistaken."""
    try:
        joblib.Parallel(n_jobs)([joblib.delayed(int)()])
    except (OSError, RuntimeError) as error:  # no process or thread; a worker that died
        warn(
            f"No worker process could be started ({error!r}), so the fits run one after "
            "another. Pass n_jobs=1, or raise the limit on processes."
        )
        return False
    return True


def _run_batch(
    function: Callable[..., Result], shared: Any, batch: list[tuple[Any, ...]]
) -> list[Result]:
    return [function(shared, *task) for task in batch]
