"""``localize_group`` on real groups, and on simulated ones of sixteen real heads.

Halves are random, and their distance is the median of five splits. The last real rows are
other trials of the same people.

Simulated groups have real EEG noise on 28 standard electrodes, and the three kinds of
case of ``control.py``. Each person's source is a dipole of their own cortex near the
group's place, at about 5 times the noise of 40 epochs. Changes are found by a paired
t-test of ``mean_nAm`` at 5 %, and of its absolute value. These people's dipoles point
every way that their cortices fold, so the signed amplitudes partly cancel. The group's
radius is wider than these cases need, since real responses err more. The cost is that of
real averages of 28 electrodes, with a filled cache and one thread.
"""

import resource
import subprocess
import sys
from collections import defaultdict
from dataclasses import replace

import mne
import numpy as np
import people
from common import TINY, in_parallel, report, seconds, share_interval, start
from scipy import stats
from scipy.spatial.distance import cdist

import mne_ap

SEED = 30000  # tuning used seeds below 1000
CHANGE = 1.3
OTHER_CONDITIONS = {"standard": "novel", "face": "object", "faces": "cars"}


def real_groups():
    """Give the responses of each group of ten or more people, the weak ones too."""
    groups = defaultdict(list)
    for each in people.responses(0):
        groups[each.component, each.condition].append(each)
    groups = {key: group for key, group in groups.items() if len(group) >= 10}
    return groups | {
        (component, other): [replace(each, condition=other) for each in group]
        for (component, condition), group in groups.items()
        if (other := OTHER_CONDITIONS.get(condition))
    }


def group_mni(responses):
    averages = {each.file: each.read() for each in responses}
    return mne_ap.localize_group(averages, *responses[0].window).model.mni


def one_real(name, n_splits):
    """Give the distances (mm) from the textbook, and those between random halves."""
    group = real_groups()[name][: 4 if TINY else None]
    targets, window = group[0].targets, group[0].window
    grand = mne.grand_average([each.read() for each in group])
    halves = []
    for split in range(n_splits):
        order = np.random.default_rng([SEED, split]).permutation(len(group))
        found = (
            group_mni([group[i] for i in half]) for half in np.array_split(order, 2)
        )
        halves.append(people.distance(*found))
    found = group_mni(group), people.mni_of(mne_ap.localize(grand, *window))
    scores = [people.distance(each, targets) for each in found]
    return len(group), len(found[0]), *scores, np.median(halves)


def real(args):
    cases = [(name, 1 if args.quick else 5) for name in real_groups()]
    found = np.array(in_parallel(args, one_real, cases))
    rows = [
        [", ".join(name), *map(int, row[:2]), *(f"{x:.1f}" for x in row[2:])]
        for (name, _), row in zip(cases, found, strict=True)
    ]
    medians = np.median(found[:5, 2:], axis=0)
    rows.insert(5, ["median of these five", "", "", *(f"{x:.1f}" for x in medians)])
    header = ["group", "people", "dipoles", "from the textbook (mm)", "grand average"]
    report(args, "groups-real", [*header, "between halves"], rows)


def one_simulated(seed, i):
    """Give the error (mm), and whether limits hold, counts are right and changes found."""
    recordings, centres, places = people.control_group(
        seed, i, CHANGE, 3 if TINY else 16
    )
    group = mne_ap.localize_group(recordings, *people.WINDOW)
    apart, table = cdist(group.model.mni, centres), group.to_data_frame()
    rows = table[table.source == apart[:, 0].argmin()]
    sizes = rows.pivot(index="person", columns="condition", values="mean_nAm")
    changes = {}
    for kind, values in ("signed", sizes), ("absolute", sizes.abs()):
        larger, same = (
            stats.ttest_rel(values[x], values["first"]) for x in ("larger", "same")
        )
        grows = larger.statistic * values.to_numpy().mean() > 0
        changes[f"{kind} change"] = [larger.pvalue < 0.05 and grows]
        changes[f"{kind} none"] = [same.pvalue >= 0.05]
    own = table[table.condition == "first"]
    own_mni = own.filter(like="mni_").to_numpy().reshape(len(places), -1, 1, 3)
    errors = np.linalg.norm(own_mni - places[:, None], axis=3).min(axis=2).ravel()
    return changes | dict(
        error=[people.distance(group.model.mni, centres)],
        radius=1000 * group.radius,
        own_error=errors,
        scatter=1000 * group.scatter,
        true_scatter=np.sqrt(np.square(places - centres).sum(axis=2).mean(axis=0)),
        count=[len(group.model) == len(centres)],
        holds=apart.min(axis=1) <= 1000 * group.radius,
        own_holds=errors <= own.radius_mm.to_numpy(),
        outliers=[name in group.outliers for name in group.people],
    )


def simulated(args):
    cases = [(SEED, i) for i in range(3 if args.quick else 120)]
    found = in_parallel(args, one_simulated, cases)
    medians = dict(
        error="the group's error",
        radius="its radius",
        own_error="a person's error",
        scatter="the scatter between people",
        true_scatter="the true one",
    )
    shares = dict(
        count="count right",
        holds="the group's radius holds",
        own_holds="a person's radius holds",
        outliers="people said not to fit",
    )
    for kind in "signed", "absolute":
        shares[f"{kind} change"] = f"{kind} amplitudes: a change of 30 % is found"
        shares[f"{kind} none"] = f"{kind} amplitudes: none is found where there is none"
    joined = {key: np.concatenate([each[key] for each in found]) for key in found[0]}
    rows = [
        [f"{x} (median, mm)", f"{np.median(joined[k]):.1f}"] for k, x in medians.items()
    ]
    rows += [[f"{x} (%)", share_interval(joined[k])] for k, x in shares.items()]
    report(args, "groups-simulated", [f"{len(cases)} groups of 16", ""], rows)


def one_call(count):
    """Time it in a process of its own, on the people of one cap over and over."""
    mne.set_log_level("error")
    group = real_groups()["visual P1", "faces"]
    averages = {i: group[i % len(group)].read() for i in range(count)}
    took = seconds(mne_ap.localize_group, averages, *group[0].window)
    print(took, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def cost(args):
    found = {}
    for count in (2, 4, 8) if args.quick else (2, 40, 400):  # the first fills the cache
        command = [sys.executable, __file__, "one call", str(count)]
        printed = subprocess.check_output(command, text=True)
        found[count] = list(map(float, printed.split()[-2:]))
    _, (first, _), _ = found.values()
    rows = [
        [n, f"{s:.0f}", f"{s / first:.1f}", f"{gb:.1f}"] for n, (s, gb) in found.items()
    ]
    report(
        args, "groups-cost", ["people", "time (s)", "ratio", "memory (GB)"], rows[1:]
    )


if __name__ == "__main__" and sys.argv[1:2] == ["one call"]:
    one_call(int(sys.argv[2]))
elif __name__ == "__main__":
    parts = real, simulated, *[cost] * (not TINY)
    arguments = start(__doc__, **{part.__name__: "only this part" for part in parts})
    for part in [p for p in parts if getattr(arguments, p.__name__)] or parts:
        part(arguments)
