"""Monte-Carlo comparisons of the methods."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from mne.utils import verbose

from ..adapters.arguments import check_below_rank, check_n_sources, make_settings
from ..adapters.prepared import PreparedForward, prepare_forward
from ..pipeline.request import Options, make_request
from ..pipeline.steps.locate import locate
from ..solver.arrangement import Arrangement, make_arrangement
from ..solver.matching import match_positions
from ..solver.projection import Projection
from ..solver.scan import Scanner
from ..solver.search import rivals
from ..solver.search.records import Settings
from ..solver.search.whole import search
from ..support.docstrings import fill_doc
from ..support.jobs import run_jobs
from ..support.numbers import check_number, is_integer
from ..support.optional import require
from .sources import Simulator, Trial, default_cov

if TYPE_CHECKING:
    import pandas

#: The methods that a study runs by default.
METHODS = ("pairs", "single", *rivals.METHODS)
_ALL_METHODS = (*METHODS, "prior", rivals.ORTHONORMAL, "from_truth")

_TRIALS_A_TASK = 10


@verbose
@fill_doc
def monte_carlo(
    info: mne.Info,
    fwd: mne.Forward,
    n_trials: int,
    *,
    n_sources: int = 2,
    correlation: float = 0.0,
    snr: float = 0.0,
    true_fwd: mne.Forward | None = None,
    methods: Sequence[str] = METHODS,
    cov: mne.Covariance | None = None,
    n_times: int = 50,
    lowpass: float | None = None,
    reduce_rank: bool | str = "auto",
    reg: float = rivals.DEFAULT_REG,
    seed: int = 0,
    n_jobs: int | None = None,
    verbose: bool | str | None = None,
) -> "pandas.DataFrame":
    """Simulate many recordings, and fit each with several methods.

    Trial ``i`` has the data of :func:`simulate_evoked` with ``seed=[seed, i]``, so
    the results do not depend on ``n_jobs``, and any trial can be looked at again.

    Parameters
    ----------
    info : mne.Info
        The sensors.
    fwd : mne.Forward
        The forward to fit with.
    n_trials : int
        The number of simulated recordings.
    n_sources, correlation, snr
        As for :func:`simulate_evoked`.
    true_fwd : mne.Forward | None
        The forward to simulate with, if another: see :func:`displace_head`.
    methods : sequence of str
        Any of "pairs", "single", "rap_music", "trap_music", "rap_beamformer";
        "prior": the pair search with ``prior="auto"``; "rap_music_orthonormal"; and
        "from_truth": the published sweep, started at the true sources.
    cov, n_times, lowpass
        As for :func:`simulate_evoked`.
    reduce_rank : bool | "auto"
        As for :func:`mne_ap.alternating_projection`. The three rival methods drop the
        weak direction only if it is ``True``.
    reg : float
        As for :func:`mne_ap.rap_beamformer`.
    seed : int
        The seed of the whole study.
    n_jobs : int | None
        The number of joblib workers.
    verbose : bool | str | None
        MNE's logging level. The progress bar shows at "info".

    Returns
    -------
    table : pandas.DataFrame
        One row for each trial and method: ``trial``, ``method``, ``n_sources``,
        ``correlation``, ``snr_db``, ``error_mm`` (the mean over the sources),
        ``worst_mm`` and ``gof``.

    Examples
    --------
    {template}
    >>> table = mne_ap.simulation.monte_carlo(head.info, head.fwd, 2, methods=["pairs"])
    >>> table["trial"].tolist()
    [0, 1]
    """
    pandas = require("pandas", "table", "monte_carlo")
    methods = [methods] if isinstance(methods, str) else list(methods)
    if not methods or set(methods) - set(_ALL_METHODS):
        raise ValueError(f"methods must be among {_ALL_METHODS}, got {methods}.")
    if not is_integer(n_trials) or n_trials < 1:
        raise ValueError(f"n_trials must be a positive integer, got {n_trials!r}.")
    check_n_sources(n_sources, allow_auto=False)
    reduce_rank = make_settings("pairs", reduce_rank, 1, 0).reduce_rank
    options = methods, reduce_rank, check_number(reg, "reg")
    cov = default_cov(info, cov)
    truth = fwd if true_fwd is None else true_fwd
    simulator = Simulator(
        info, truth, cov, n_sources, correlation, snr, n_times, lowpass
    )
    with mne.use_log_level("warning"):
        forward = prepare_forward(info, fwd, cov, None, None).independent()
    check_below_rank(n_sources, forward.rank)
    if forward.channels.names != simulator.forward.channels.names:
        raise ValueError("fwd and true_fwd must have the same good channels.")

    def tasks() -> Any:
        for start in range(0, n_trials, _TRIALS_A_TASK):
            numbers = range(start, min(start + _TRIALS_A_TASK, n_trials))
            trials = [simulator.draw([seed, number]) for number in numbers]
            yield numbers, trials, *options

    n_tasks = -(-n_trials // _TRIALS_A_TASK)
    rows = [
        row
        for part in run_jobs(_fit_trials, forward, tasks(), n_tasks, n_jobs)
        for row in part
    ]
    table = pandas.DataFrame(
        rows, columns=["trial", "method", "error_mm", "worst_mm", "gof"]
    )
    conditions = dict(snr_db=snr, correlation=correlation, n_sources=n_sources)
    for name, value in conditions.items():
        table.insert(2, name, value)
    return table


def _fit_trials(
    forward: PreparedForward,
    numbers: range,
    trials: list[Trial],
    methods: list[str],
    reduce_rank: bool | str,
    reg: float,
) -> list[tuple[Any, ...]]:
    """Run the methods on one scanner a trial, so that they share its products."""
    rows, grid, use_weak = [], forward.space.positions, reduce_rank is not True
    for number, trial in zip(numbers, trials, strict=True):
        positions, fields = trial.positions, trial.fields @ forward.whitener.matrix.T
        white = forward.whitener.matrix @ trial.data
        scanner = Scanner(forward.grid, white)
        for method in methods:
            if method == "prior":
                chosen = Options(prior="auto", reduce_rank=reduce_rank)
                request = make_request(forward, len(fields), chosen)
                found = locate(forward, white, request, as_rms=False).outcome
            elif method in (*rivals.METHODS, rivals.ORTHONORMAL):
                found = rivals.recursive_scan(
                    scanner, len(fields), method, use_weak, reg
                )
            elif method == "from_truth":
                start = _nearest_arrangement(
                    forward, scanner, positions, fields, use_weak
                )
                found = search(
                    scanner, len(fields), Settings("single", reduce_rank), start
                )
            else:
                found = search(scanner, len(fields), Settings(method, reduce_rank))
            errors = 1000 * match_positions(positions, grid[found.end.locations])[1]
            gof = 100 * (1 - Projection(found.end.topographies).cost(scanner.data, 0))
            rows.append((number, method, errors.mean(), errors.max(), gof))
    return rows


def _nearest_arrangement(
    forward: PreparedForward,
    scanner: Scanner,
    positions: np.ndarray,
    fields: np.ndarray,
    use_weak: bool,
) -> Arrangement:
    visible = np.flatnonzero(forward.grid.visible[0])
    locations = visible[match_positions(positions, forward.space.positions[visible])[0]]
    weights = np.einsum("qkm,qm->qk", forward.grid.take(locations), fields)
    return make_arrangement(
        scanner, locations, weights, np.full(len(locations), use_weak)
    )
