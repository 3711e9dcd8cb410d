"""The long calls, against release 0.1.0 in the same run, with one thread a process.

The release is taken from this clone's git history.
"""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

import mne
import numpy as np
from common import ROOT, report, start
from speed import simulations

from mne_ap.simulation import make_template_head, recordings

RELEASE = "31cef44"
SEED = 15000  # tuning used seeds below 1000


def write_inputs(fname, quick):
    noise, n_cases = recordings.RealNoise("meg"), 2 if quick else 24
    pairs = [noise.case(2, [SEED, 2, i])[0] for i in range(3 * n_cases)]
    trials = [each.data[:, :24] for each in pairs if len(each.times) >= 24][:n_cases]
    surfaces = recordings.folder() / f"sample/sample-{1280 if quick else 5120}-bem.fif"
    bem = mne.make_bem_solution(mne.read_bem_surfaces(surfaces))
    auditory, trans = recordings.auditory_55().pick("meg"), recordings.sample_trans()
    src = mne.setup_volume_source_space(pos=7.0, bem=bem, mindist=5)
    head = make_template_head(fixed=False)
    tens = simulations(head, 1 if quick else 4, 10)
    inputs = dict(
        real=(noise.info, recordings.sample_forward(), noise.cov),
        triples=[noise.case(3, [SEED, 3, i])[0] for i in range(n_cases)],
        epochs=mne.EpochsArray(trials, noise.info),
        template=(head.info, head.fwd, tens[0].cov),
        tens=[sim.evoked for sim in tens],
        refine=(auditory, mne.make_forward_solution(auditory.info, trans, src, bem)),
        conductor=(bem, trans),
    )
    fname.write_bytes(pickle.dumps(inputs))


@contextmanager
def timer(commit, folder):
    """Give ``time(call, i, **options)``, for a commit or (None) for this clone."""
    package = ROOT if commit is None else folder / commit
    if commit is not None:
        command = ["git", "-C", ROOT, "archive", commit, "mne_ap"]
        archive = io.BytesIO(subprocess.check_output(command))
        with tarfile.open(fileobj=archive) as files:
            files.extractall(package)
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    script = Path(__file__).with_name("waits_worker.py")
    with subprocess.Popen(
        [sys.executable, script, folder / "inputs"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | threads | {"PYTHONPATH": str(package)},
    ) as worker:

        def time(call, i, **options):
            pickle.dump((call, i, options), worker.stdin)
            worker.stdin.flush()
            return float(worker.stdout.readline())

        yield time


def main():
    args = start(__doc__)
    single, prior = dict(search="single"), dict(prior="auto")
    long = dict(repeats=1 if args.quick else 20)
    # The name, the worker's call, how often, and the options.
    calls = [
        ("one pass over the lead field", "one_pass", 24, {}),
        ("three sources", "triple", 24, dict(n_sources=3)),
        ("three sources, prior", "triple", 24, dict(n_sources=3, **prior)),
        ('"auto"', "triple", 12, dict(n_sources="auto")),
        ('"auto", prior', "triple", 12, dict(n_sources="auto", **prior)),
        ("ten free sources, simulated", "ten", 4, {}),
        ("an epoch of 24", "epochs", 2, {}),
        ('an epoch of 24, "single"', "epochs", 2, single),
        ("a window", "windows", 2, {}),
        ('a window, "single"', "windows", 2, single),
        ("an epoch of 24, n_jobs=2", "epochs", 2, dict(n_jobs=2)),
        ("an epoch of 480", "epochs", 1, long),
        ("an epoch of 480, n_jobs=2", "epochs", 1, dict(n_jobs=2, **long)),
        ("refine_dipoles, 5,120 triangles", "refine", 2, {}),
    ]
    rows = []
    with tempfile.TemporaryDirectory() as name:
        write_inputs(Path(name) / "inputs", args.quick)
        with timer(RELEASE, Path(name)) as old, timer(None, Path(name)) as new:
            for title, call, count, options in calls:
                known = {key: x for key, x in options.items() if key != "prior"}
                # In turns, so that a slow spell of the machine meets both alike.
                times = [
                    (old(call, i, **known), new(call, i, **options))
                    for i in range(1 if args.quick else count)
                ]
                then, now = 1000 * np.mean(times, axis=0)
                rows.append([title, f"{then:.1f}", f"{now:.1f}", f"{then / now:.1f}"])
                print(*rows[-1], sep="; ", flush=True)
    report(args, "waits", ["call", "0.1.0 (ms)", "now (ms)", "times faster"], rows)


if __name__ == "__main__":
    main()
