"""``localize`` on real responses, beside sLORETA, eLORETA, ``mne.fit_dipole`` and SESAME.

The score is the distance from the textbook's generators (``people.distance``). Every rival
gets the same template, and all but ``fit_dipole`` its grey matter. All but SESAME are told
whether the response has two sides. Each row shows a rival's best of ``SETTINGS``, chosen on
the very responses that it is scored on.
SESAME needs ``pip install --no-deps sesameeg==0.0.3``.
"""

import io
from contextlib import redirect_stdout
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from itertools import product

import mne
import numpy as np
import people
from common import few, in_parallel, report, share_interval, start
from mne.minimum_norm import apply_inverse, make_inverse_operator
from mne.transforms import apply_trans

import mne_ap
from mne_ap.heads.template import BEST

NOISES = "estimated", "ad hoc"
#: SESAME's noise is a share of the data's peak, and an inverse's regularization 1 / SNR².
SETTINGS = {
    "sLORETA": list(product(NOISES, (1, 3, 10))),
    "eLORETA": list(product(NOISES, (1, 3, 10))),
    "mne.fit_dipole": [
        ("ad hoc", "all"),
        ("ad hoc", "each side"),
        ("estimated", "all"),
    ],
    "SESAME": [("ad hoc", 0.1), ("ad hoc", 0.2), ("estimated", 0.2)],
    "least squares, told": [("ad hoc",), ("estimated",)],
}


class Head:
    """The template for the cap of one of the files."""

    def __init__(self, info):
        self.made = made = mne_ap.make_template_head(info, **BEST)
        to_mni = mne.read_talxfm(made.subject, made.subjects_dir)["trans"]
        self.to_mni = partial(apply_trans, 1000 * to_mni @ made.trans["trans"])
        self.grey = mne_ap.find_grey_matter(made.fwd)
        vertices = [made.fwd["src"][0]["vertno"][self.grey]]
        inside = mne.VolSourceEstimate(np.ones((self.grey.sum(), 1)), vertices, 0, 1)
        self.cortex = mne.forward.restrict_forward_to_stc(made.fwd, inside)


@cache
def head_of(file):
    return Head(next(x for x in people.responses() if x.file == file).read().info)


def inputs(case, noise):
    """Give the window's leading pattern as one sample, the window, head and covariance."""
    evoked = case.read().set_eeg_reference(projection=True).apply_proj()
    folder = case.file.split("/")[0]
    head = head_of(case.file if folder == "median_nerve" else first_in(folder))
    cov = mne.make_ad_hoc_cov(evoked.info)
    if noise == "estimated":
        cov = mne_ap.estimate_noise(evoked, head.made.fwd)
    window = evoked.crop(*case.window)
    patterns, sizes, _ = np.linalg.svd(window.data, full_matrices=False)
    pattern = patterns[:, :1] * sizes[0] / np.sqrt(len(window.times))
    return mne.EvokedArray(pattern, window.info), window, head, cov


def first_in(folder):
    return next(x.file for x in people.responses() if x.file.startswith(folder))


def by_inverse(method, case, noise, snr):
    """Give the map's peak, or each side's."""
    pattern, _, head, cov = inputs(case, noise)
    inverse = make_inverse_operator(pattern.info, head.cortex, cov, loose=1, depth=None)
    power = apply_inverse(pattern, inverse, snr**-2.0, method).data[:, 0]
    mni = head.to_mni(head.cortex["source_rr"])
    sides = [mni[:, 0] < 0, mni[:, 0] > 0] if len(case.targets) == 2 else [True]
    return [mni[(power * side).argmax()] for side in sides]


def by_fit_dipole(case, noise, electrodes):
    """Fit one dipole and mirror it, or one to the electrodes of each side."""
    pattern, _, head, cov = inputs(case, noise)
    parts, is_pair = [pattern], len(case.targets) == 2
    if is_pair and electrodes == "each side":
        x = np.array([ch["loc"][0] for ch in pattern.info["chs"]])
        parts = [
            pattern.copy().pick(np.flatnonzero(sign * x > -0.01)) for sign in (-1, 1)
        ]
        parts = [mne.EvokedArray(x.data, bare(x.info)) for x in parts]
        parts = [x.set_eeg_reference(projection=True) for x in parts]
    fits = (mne.fit_dipole(x, cov, head.made.bem, head.made.trans)[0] for x in parts)
    found = [head.to_mni(fit.pos[0]) for fit in fits]
    return found + [found[0] * [-1, 1, 1]] * (is_pair and len(found) == 1)


def bare(info):
    """Give the same electrodes without a projector."""
    return mne.create_info(info["ch_names"], 1.0, "eeg").set_montage(info.get_montage())


@cache
def neighbours(head):
    from sesameeg import Sesame

    gain = head.cortex["sol"]["data"]
    made = Sesame(head.cortex["source_rr"], gain, gain[:, :1], n_parts=1)
    return dict(n_matrix=made.neigh, np_matrix=made.neigh_p, radius=made.radius)


def by_sesame(case, noise, share):
    np.in1d = np.isin  # noqa: NPY201 (sesameeg 0.0.3 calls it; NumPy 2.4 has none)
    from sesameeg import Sesame

    pattern, _, head, cov = inputs(case, noise)
    whitener = mne.cov.compute_whitener(cov, pattern.info, pca=True)[0]
    gain, data = whitener @ head.cortex["sol"]["data"], whitener @ pattern.data
    places, level = head.cortex["source_rr"], share * np.abs(data).max()
    np.random.seed(0)  # noqa: NPY002 (the generator that it draws from)
    with redirect_stdout(io.StringIO()):
        sampler = Sesame(places, gain, data, noise_std=level, **neighbours(head))
        sampler.apply_sesame(estimate_dip_mom=False)
    return head.to_mni(places[np.array(sampler.est_locs[-1], int)])


def by_least_squares(case, noise):
    _, window, head, cov = inputs(case, noise)
    count, fwd = len(case.targets), head.made.fwd
    fit = mne_ap.alternating_projection(
        window, fwd, cov, count, symmetric=count == 2, label=head.grey
    )
    return head.to_mni(fit.pos)


def by_localize(case):
    return people.mni_of(mne_ap.localize(case.read(), *case.window))


METHODS = {
    "localize": by_localize,
    "least squares, told": by_least_squares,
    "sLORETA": partial(by_inverse, "sLORETA"),
    "eLORETA": partial(by_inverse, "eLORETA"),
    "mne.fit_dipole": by_fit_dipole,
    "SESAME": by_sesame,
}


def score(method, setting, i):
    case = people.responses()[i]
    return people.distance(METHODS[method](case, *setting), case.targets)


def repeated(method, setting, i):
    """Give the distance between the answers for two sets of one person's trials."""
    case = people.responses()[i]
    both = case, replace(case, condition="novel")
    return people.distance(*(METHODS[method](each, *setting) for each in both))


def main():
    args, rows = start(__doc__, ours="leave the rivals out"), []
    cases = people.responses()[:: 30 if args.quick else 1]
    indices = [people.responses().index(case) for case in cases]
    components = np.array([case.component for case in cases])
    names = list(dict.fromkeys(components))
    auditory = [i for i in indices if "auditory" in people.responses()[i].file]
    methods = [x for x in METHODS if x != "SESAME" or find_spec("sesameeg")]
    for method in methods[:1] if args.ours else few(methods):
        tried = {
            setting: np.array(
                in_parallel(args, score, [(method, setting, i) for i in indices])
            )
            for setting in SETTINGS.get(method, [()])
        }
        setting, scores = min(tried.items(), key=lambda item: np.median(item[1]))
        again = in_parallel(args, repeated, [(method, setting, i) for i in auditory])
        parts = *(scores[components == name] for name in names), again
        median, *medians = (f"{np.median(part):.1f}" for part in (scores, *parts))
        rows.append([method, median, share_interval(scores < 30), *medians])
        print(
            *rows[-1], {k: round(np.median(x), 1) for k, x in tried.items()}, flush=True
        )
    counts = (f"{name} ({(components == name).sum()})" for name in names)
    header = ["method", f"all ({len(cases)})", "under 30 mm (%)", *counts]
    report(args, "responses", [*header, "standard from novel"], rows)


if __name__ == "__main__":
    main()
