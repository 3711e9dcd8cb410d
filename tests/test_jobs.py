import inspect
import operator
import os

import joblib
import pytest

from mne_ap.support import jobs


def run(count):
    tasks = ((i,) for i in range(count))
    results = jobs.run_jobs(
        lambda base, i: (base + i, os.getpid()), 10, tasks, count, 2
    )
    values, processes = zip(*results, strict=True)
    assert values == tuple(range(10, 10 + count))
    return [process == os.getpid() for process in processes]


def test_a_short_job_starts_no_workers(monkeypatch):
    monkeypatch.setattr(jobs, "_WORTH_WORKERS", float("inf"))
    assert all(run(30))


@pytest.mark.usefixtures("eager_workers")
@pytest.mark.parametrize("count", [3, 250])
def test_a_long_job_goes_to_the_workers_in_order(count):
    assert run(count) == [True] + [False] * (count - 1)


def test_a_system_without_semaphores(monkeypatch):
    monkeypatch.delitem(joblib.parallel.BACKENDS, "loky")
    with joblib.parallel_config(backend="threading"):  # as joblib then does by itself
        assert all(run(5))


@pytest.mark.usefixtures("eager_workers")
def test_a_system_that_refuses_new_processes(monkeypatch):
    def refuse(*args, **kwargs):
        raise BlockingIOError("Resource temporarily unavailable")

    monkeypatch.setattr(joblib.parallel.BACKENDS["loky"], "configure", refuse)
    with pytest.warns(RuntimeWarning, match="one after another"):
        assert all(run(30))


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_backend_that_returns_no_generator(n_jobs):
    tasks = ((i,) for i in range(100))
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        results = jobs.run_jobs(operator.sub, 10, tasks, 100, n_jobs)
        assert next(results) == 10
        assert inspect.getgeneratorstate(tasks) == "GEN_SUSPENDED"  # not all are taken
        assert list(results) == [10 - i for i in range(1, 100)]
