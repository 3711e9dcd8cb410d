"""Errors of every method on mixtures of real phantom dipoles."""

from functools import cache

import mne
import numpy as np
from common import FITTERS, error_mm, in_parallel, mean_interval, report, start
from recordings import Phantom

load = cache(Phantom)


def errors(group, delayed, names):
    phantom = load()
    inputs = phantom.mixture(group, delayed), phantom.fwd, phantom.cov, len(group)
    fitters = FITTERS | {"MNE rap_music": mne.beamformer.rap_music}
    return [error_mm(fitters[name](*inputs), phantom.truth[group]) for name in names]


def main():
    args = start(__doc__)
    names = [*FITTERS] if args.quick else [*FITTERS, "MNE rap_music"]
    # MNE's rap_music takes seconds a dipole, hence fewer of the large mixtures.
    cases = [(1, False, 16, names)] + [
        (size, delayed, count, names)
        for size, count in ((2, 16), (3, 12), (4, 12))
        for delayed in (False, True)
    ]
    cases.insert(2, (2, False, None, ["pairs", "single"]))
    rows = []
    for size, delayed, count, used in cases[1:2] if args.quick else cases:
        groups = load().groups(size, 2 if args.quick else count)
        found = np.array(
            in_parallel(args, errors, [(g, delayed, used) for g in groups])
        )
        kind = "" if size == 1 else ", delayed" if delayed else ", synchronous"
        cells = [*map(mean_interval, found.T), *[""] * (len(names) - len(used))]
        rows.append([f"{size}{kind}", len(groups), *cells])
        print(*rows[-1], sep="; ", flush=True)
    report(args, "phantom", ["dipoles", "mixtures", *names], rows)


if __name__ == "__main__":
    main()
