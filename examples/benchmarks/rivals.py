"""Our fit beside RAP-MUSIC, two sparse solvers of MNE and SESAME.

The sparse solvers and SESAME get whitened data, scaled for the number of trials and cut to
the lead field's 80 leading axes and the leading components in time. A source that they
split over touching grid points is joined at its weighted centre. Where the number is not
given, sources under a floor, a share of the strongest, are dropped. An empty answer counts
as one source at the grid's centre. ``--tune`` searches their settings on ten cases a
recording (SESAME: two). SESAME needs ``pip install --no-deps sesameeg==0.0.3``.

The cases are of the kinds in ``real_noise.py``, on a 7 mm grid and without refinement.
The number of sources is given (a sparse solver keeps that many of its strongest) or
found. A missed or spurious source counts its distance to the nearest of the other set.
Some tuned settings lie at the edge of their search, so the rivals may have more to give.
"""

import io
import time
from contextlib import redirect_stdout
from functools import cache, partial
from importlib.util import find_spec
from itertools import product

import mne
import numpy as np
import recordings
from common import (
    FITTERS,
    TINY,
    few,
    in_parallel,
    mean_interval,
    report,
    share_interval,
    start,
)
from real_noise import N_TUNED, PHANTOM, SIMULATED, case, setting
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

STEP = 7.0  # mm, of the grid that all methods share
N_AXES = 80
N_CASES, N_SESAME = 20, 2  # of each kind
TUNING_SEED = 500
KINDS = {
    "MEG, 2 dipoles": "meg",
    "MEG, 3 dipoles": "meg",
    "pairs": "phantom",
    "triples": "phantom",
}
#: What --tune tries: the settings' names, and their values for each recording.
SETTINGS = {
    "mixed_norm": ("alpha", "depth", "components"),
    "gamma_map": ("alpha", "components"),
    "SESAME": ("noise_std", "components"),
}
TRIED = {
    ("mixed_norm", "meg"): ((10, 15, 25, 40, 55), (0.8, 1.0), (1, 3)),
    ("mixed_norm", "phantom"): ((6, 10, 15, 25, 40), (1.0,), (1, 3)),
    ("gamma_map", "meg"): ((0.3, 1, 3, 10), (1, 3)),
    ("gamma_map", "phantom"): ((0.03, 0.1, 0.3, 1, 3), (1, 3)),
    ("SESAME", "meg"): ((1.2, 2.4), (3,)),
    ("SESAME", "phantom"): ((0.6, 1.2), (3,)),
}
#: A source is dropped if its field is below this share of the strongest one's.
FLOORS = (0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)
#: What --tune chose, then the floor: by method, recording and if the number is given.
TUNED = {
    ("mixed_norm", "meg", True): (40, 1.0, 3, 0),
    ("mixed_norm", "meg", False): (40, 1.0, 3, 0),
    ("mixed_norm", "phantom", True): (6, 1.0, 1, 0),
    ("mixed_norm", "phantom", False): (6, 1.0, 1, 0.2),
    ("gamma_map", "meg", True): (3, 3, 0),
    ("gamma_map", "meg", False): (1, 3, 0.4),
    ("gamma_map", "phantom", True): (0.03, 1, 0),
    ("gamma_map", "phantom", False): (0.03, 1, 0.1),
    ("SESAME", "meg", False): (1.2, 3, 0),
    ("SESAME", "phantom", False): (0.6, 3, 0),
}


@cache
def model(recording):
    """Give the forward on the shared grid, and the noise covariance."""
    data = setting(recording)[0]
    if recording == "meg":
        return recordings.sample_forward(STEP), data.cov
    grid = {"pos": STEP, "sphere": (0, 0, 0, 0.075), "mindist": 0, "exclude": 10}
    src = mne.setup_volume_source_space(**grid)
    return mne.make_forward_solution(data.info, None, src, data.sphere), data.cov


def problem(kind, i, tuning=False):
    """Give the data, forward and covariance, and the true positions."""
    data = setting(KINDS[kind])[0]
    if not tuning:
        evoked, _, truth = case(kind, i)
    elif kind in PHANTOM:
        # Triples are set aside at the start of the order; pairs come from its end.
        groups = data.groups(PHANTOM[kind][0], None, seed=5)
        group = (groups[N_CASES:][::-1] if kind == "pairs" else groups[:N_TUNED])[i]
        evoked, truth = data.mixture(group), data.truth[group]
    else:
        _, size, moments, _ = SIMULATED[kind]
        seed = [TUNING_SEED, size, i]
        evoked, truth = data.case(size, seed, 1e-9 * np.array(moments))
    if kind in PHANTOM:
        evoked.nave /= len(truth)  # the noise of the summed averages adds up
    return (evoked, *model(KINDS[kind])), truth


def compress(evoked, fwd, cov, components):
    """Whiten, and keep the lead field's leading axes and the data's leading components.

    The result has unit noise on virtual channels, and the power per sample of the data.
    """
    whitener, names = mne.cov.compute_whitener(cov, evoked.info, pca=True)
    gain = whitener @ fwd["sol"]["data"][[fwd.ch_names.index(name) for name in names]]
    axes = np.linalg.eigh(gain @ gain.T)[1][:, -N_AXES:].T * np.sqrt(evoked.nave)
    u, s, _ = np.linalg.svd(axes @ whitener @ evoked.get_data(names), False)
    data = (u * s)[:, :components] * np.sqrt(components / len(evoked.times))
    names = [name for name in names if not name.endswith("1")][:N_AXES]  # one type
    fwd = mne.pick_channels_forward(fwd, names, ordered=True)
    fwd["sol"]["data"] = fwd["_orig_sol"] = axes @ gain
    info = mne.create_info(names, evoked.info["sfreq"], "grad")
    white = mne.Covariance(np.eye(N_AXES), names, [], [], cov["nfree"])
    return mne.EvokedArray(data, info), fwd, white


def merge(dipoles, fwd):
    """Join touching grid points; give positions and field strengths, strongest first."""
    if not dipoles:
        return np.empty((0, 3)), np.empty(0)
    points = np.array([dipole.pos[0] for dipole in dipoles])
    gain = fwd["sol"]["data"].reshape(N_AXES, -1, 3)
    sites = cdist(points, fwd["source_rr"]).argmin(axis=1)
    fields = np.array(
        [
            gain[:, site] @ (dipole.ori.T * dipole.amplitude)
            for site, dipole in zip(sites, dipoles, strict=True)
        ]
    )
    sizes = np.linalg.norm(fields, axis=(1, 2))
    touching = cdist(points, points) < 1.8 * STEP / 1000
    left, positions, strengths = sizes > 0, [], []
    while left.any():
        group = left & touching[np.argmax(sizes * left)]
        positions.append(np.average(points[group], axis=0, weights=sizes[group]))
        strengths.append(np.linalg.norm(fields[group].sum(axis=0)))
        left &= ~group
    order = np.argsort(strengths)[::-1]
    return np.reshape(positions, (-1, 3))[order], np.array(strengths)[order]


def sparse(solver, inputs, components, **settings):
    evoked, fwd, cov = compress(*inputs, components)
    try:
        dipoles = solver(evoked, fwd, cov, loose=1, return_as_dipoles=True, **settings)
    except Exception as error:  # gamma_map's way to say that it found nothing
        if "No active dipoles" not in str(error):
            raise
        dipoles = []
    return merge(dipoles, fwd)


def sesame(inputs, components, noise_std):
    np.in1d = np.isin  # noqa: NPY201 (sesameeg 0.0.3 calls it; NumPy 2.4 has none)
    from sesameeg.mne import prepare_sesame

    evoked, fwd, _ = compress(*inputs, components)
    np.random.seed(0)  # noqa: NPY002 (the generator that it draws from)
    with redirect_stdout(io.StringIO()):
        sampler = prepare_sesame(fwd, evoked, noise_std=noise_std)
        sampler.apply_sesame(estimate_dip_mom=False)
    positions = fwd["source_rr"][np.array(sampler.est_locs[-1], int)]
    return positions, np.ones(len(positions))


RIVALS = {
    "mixed_norm": partial(
        sparse, mne.inverse_sparse.mixed_norm, n_mxne_iter=10, maxit=300
    ),
    "gamma_map": partial(sparse, mne.inverse_sparse.gamma_map, tol=1e-4),
    "SESAME": sesame,
}
OURS = {
    "ours, prior": "prior",
    "ours, least squares": "pairs",
    "RAP-MUSIC": "rap_music",
}
#: The rows: a method, and whether it is given the number. Each half's reference leads.
ROWS = [
    *((name, True) for name in (*OURS, *RIVALS) if name != "SESAME"),
    *((name, False) for name in (*OURS, *RIVALS) if name != "RAP-MUSIC"),
]


def select(positions, strengths, number, floor):
    """Keep the strongest sources: that number if one is given, else down to the floor."""
    return positions[strengths >= floor * strengths.max(initial=0)][:number]


def error_mm(found, truth, fwd):
    """Average over the best pairing, and from each one left over to its nearest."""
    if not len(found):
        found = fwd["source_rr"].mean(axis=0, keepdims=True)
    distances = 1000 * cdist(*sorted((found, truth), key=len, reverse=True))
    each = distances.min(axis=1)
    rows, columns = linear_sum_assignment(distances)
    each[rows] = distances[rows, columns]
    return each.mean()


@cache  # rows that only select differently share one fit
def timed_fit(name, values, kind, i):
    """Give positions, strengths and CPU time; our methods' one value is the number."""
    inputs, _ = problem(kind, i)
    began = time.process_time()
    if name in OURS:
        fit = FITTERS[OURS[name]](*inputs, *values)
        sources = np.reshape([each.pos[0] for each in fit], (-1, 3)), np.ones(len(fit))
    else:
        sources = RIVALS[name](inputs, **dict(zip(SETTINGS[name], values, strict=True)))
    return *sources, time.process_time() - began


def measure(name, told, kind, i):
    """Give one fit's error, true and found numbers of sources, and CPU time."""
    (_, fwd, _), truth = problem(kind, i)
    number = len(truth) if told else None
    if name in OURS:
        values, floor = [number or "auto"], 0
    else:
        *values, floor = TUNED[name, KINDS[kind], told]
    *sources, spent = timed_fit(name, tuple(values), kind, i)
    found = select(*sources, number, floor)
    return error_mm(found, truth, fwd), len(truth), len(found), spent


def measure_rows(kind, i, rows):
    return {row: measure(*row, kind, i) for row in rows}


def tune(args, rows):
    """Print each setting's mean error on the tuning cases, and the entries of TUNED."""
    for name, recording in TRIED:
        grid = dict(zip(SETTINGS[name], TRIED[name, recording], strict=True))
        count, errors = 1 if args.quick or name == "SESAME" else 5, {}
        modes = [told for method, told in rows if method == name]
        kinds = [kind for kind in KINDS if KINDS[kind] == recording and modes]
        for kind, i in product(kinds, range(count)):
            inputs, truth = problem(kind, i, tuning=True)
            for values in product(*grid.values()):
                sources = RIVALS[name](inputs, **dict(zip(grid, values, strict=True)))
                for told in modes:
                    for floor in (0,) if told else FLOORS:
                        found = select(*sources, len(truth) if told else None, floor)
                        each = errors.setdefault(told, {}).setdefault(
                            (*values, floor), []
                        )
                        each.append(error_mm(found, truth, inputs[1]))
        for told, tried in errors.items():
            means = {key: np.mean(each) for key, each in tried.items()}
            for values in product(*grid.values()):
                least = min(mean for key, mean in means.items() if key[:-1] == values)
                print(f"    # {values}: {least:.1f} mm")
            print(f"{name, recording, told}: {min(means, key=means.get)},", flush=True)


def summarize(label, results, rows, cases):
    for name, told in rows:
        error, true, found, spent = np.array([results[c][name, told] for c in cases]).T
        reference = np.array([results[c]["ours, prior", told][0] for c in cases])
        yield [
            f"{label} ({len(cases)})" if (name, told) == rows[0] else "",
            name,
            "given" if told else "found",
            mean_interval(error),
            f"{np.median(error):.1f}",
            "" if name == "ours, prior" else mean_interval(error - reference),
            f"{found.mean():.1f}",
            "" if told else share_interval(found == true),
            f"{spent.mean():.2f}",
        ]


def main():
    args = start(__doc__, tune="only search the rivals' settings, on other cases")
    rows = everywhere = [row for row in ROWS if row[0] != "SESAME"]
    if not find_spec("sesameeg"):
        print("Skipping SESAME: sesameeg is not installed.")
    elif not TINY:  # it refuses the smoke test's coarse grid
        rows = ROWS
    if args.tune:
        return tune(args, rows)
    n_cases = 2 if args.quick else N_CASES
    cases = [
        (kind, i, rows if i < N_SESAME else everywhere)
        for i, kind in product(range(n_cases), few(KINDS))
    ]
    measured = in_parallel(args, measure_rows, cases)
    results = {case[:2]: own for case, own in zip(cases, measured, strict=True)}
    table = []
    for kind in few(KINDS):
        label = f"phantom {kind}" if kind in PHANTOM else kind
        table += summarize(
            label, results, everywhere, [*product([kind], range(n_cases))]
        )
    if rows != everywhere:
        untold = [row for row in rows if not row[1]]
        cases = [*product(few(KINDS), range(N_SESAME))]
        table += summarize("first of each kind", results, untold, cases)
    header = ["data (cases)", "method", "number", "error (mm)", "median (mm)"]
    header += ["minus ours, prior (mm)", "sources", "count right (%)", "CPU (s)"]
    report(args, "rivals", header, table)


if __name__ == "__main__":
    main()
