import os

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
