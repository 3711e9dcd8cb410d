"""What the template head costs: simulate in varied heads, fit without their MRI."""

from collections import defaultdict

import mne
import numpy as np
import recordings
from common import TINY, few, report, start
from mne.transforms import apply_trans
from varied_heads import make_varied_head, sample_to_mni

import mne_ap
from mne_ap.heads.template import BEST

FIRST_SEED = 1000
OPTIONS = {"defaults": {}, "three axes": dict(scale_mode="3-axis"), "best": BEST}
MONTAGES = ("colin27_1005", "biosemi64")


def to_mni(head):
    """Give a template's affine from head to MNI coordinates."""
    return (
        mne.read_talxfm(head.subject, head.subjects_dir)["trans"] @ head.trans["trans"]
    )


def locate(true, info, fwd):
    """Fit each of a true head's dipoles, without noise."""
    operator = mne_ap.make_ap(info, fwd, mne.make_ad_hoc_cov(info))
    evokeds = (mne.EvokedArray(5e-8 * field[:, None], info) for field in true.fields.T)
    return np.array([mne_ap.apply_ap(e, operator, 1).pos[0] for e in evokeds])


def on_template(true, info, options):
    """Give the errors in head coordinates, in MNI, and the latter on the head's axes."""
    head = mne_ap.make_template_head(info, **options)
    found, affine = locate(true, info, head.fwd), to_mni(head)
    in_mni = apply_trans(affine, found) - true.mni
    # A standard montage has a head frame of its own.
    in_head = found - true.positions if info is true.info else np.nan * found
    return in_head, in_mni, apply_trans(np.linalg.inv(affine), in_mni, move=False)


def on_own_bem(true):
    """Give the same for the true surfaces with MNE's usual skull."""
    bem = true.bem_with(50)
    grid = mne.setup_volume_source_space(pos=5.0, bem=bem, mindist=5)
    fwd = mne.make_forward_solution(true.info, true.trans, grid, bem)
    errors = locate(true, true.info, fwd) - true.positions
    return errors, np.nan * errors, errors


def spread(errors):
    sizes = np.percentile(np.linalg.norm(errors, axis=1), [50, 95])
    return ["" if np.isnan(size) else f"{size:.1f}" for size in sizes]


def axes(errors):
    if np.isnan(errors).any():
        return ["", ""]
    figures = errors.mean(axis=0), np.sqrt(np.square(errors).mean(axis=0))
    return [", ".join(f"{x:.1f}" for x in each) for each in figures]


def auditory_rows():
    """Fit a mirrored pair to the sample subject's real response."""
    evoked, cov = recordings.auditory_55().crop(0.07, 0.11), recordings.sample_cov()
    rows = []
    for kind, name in few(
        (("meg", ""), ("eeg", ""), ("eeg", "defaults"), ("eeg", "best"))
    ):
        data = evoked.copy().pick(kind)
        if name:
            head = mne_ap.make_template_head(data.info, **OPTIONS[name])
            fwd, affine = head.fwd, to_mni(head)
        else:
            fwd, affine = recordings.sample_forward(eeg=kind == "eeg"), sample_to_mni()
        fit = mne_ap.alternating_projection(
            data, fwd, cov, 2, prior="auto", symmetric=True
        )
        mni = 1000 * apply_trans(affine, fit.pos)
        x, y, z = np.abs(mni[:, 0]).mean(), *mni[:, 1:].mean(axis=0)
        place = f"±{x:.0f}, {y:.0f}, {z:.0f}"
        rows.append([kind.upper(), f"template, {name}" if name else "own BEM", place])
    return rows


def main():
    args = start(__doc__)
    report(args, "template-auditory", ["Sensors", "Head", "MNI (mm)"], auditory_rows())
    errors, n_sources = defaultdict(list), 3 if args.quick else 100
    for seed in FIRST_SEED + np.arange(1 if args.quick else 8):
        true = make_varied_head(seed, n_sources=n_sources)
        infos = {"digitized": true.info} | {x: true.with_montage(x) for x in MONTAGES}
        for sensors, info in few(infos.items()):
            for name, options in few(OPTIONS.items()):
                errors[f"EEG, {sensors}", name].append(on_template(true, info, options))
        if not TINY:  # a BEM more to solve
            errors["EEG, own MRI", "skull 1:50"].append(on_own_bem(true))
    for seed in FIRST_SEED + np.arange(1 if args.quick else 4):
        true = make_varied_head(seed, "meg", n_sources)
        for name in few(("defaults", "best")):
            errors["MEG, head shape", name].append(
                on_template(true, true.info, OPTIONS[name])
            )

    pooled = {key: 1000 * np.concatenate(each, axis=1) for key, each in errors.items()}
    header = ["Sensors", "Options", "Head", "Head, 95 %", "MNI", "MNI, 95 %"]
    rows = [[*key, *spread(e[0]), *spread(e[1])] for key, e in pooled.items()]
    report(args, "template", header, rows)
    header = [
        "Sensors",
        "Options",
        "Head, mean",
        "Head, rms",
        "Anatomy, mean",
        "Anatomy, rms",
    ]
    rows = [[*key, *axes(e[0]), *axes(e[2])] for key, e in pooled.items()]
    report(args, "template-axes", header, rows)


if __name__ == "__main__":
    main()
