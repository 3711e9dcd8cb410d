"""What the template head costs: simulate in a real head, fit without its MRI."""

import shutil
import tempfile
from pathlib import Path

import mne
import numpy as np
from common import report, start
from mne.transforms import apply_trans

import mne_ap
from mne_ap.simulation import recordings, simulate_evoked

FIRST_SEED = 1000
HEADER = [
    "Sensors",
    "From the scalp",
    "Own MRI",
    "Template",
    "Template, 90th percentile",
    "Coregistration alone",
]


def sample_to_mni():
    """Give the sample subject's transform from head to MNI coordinates."""
    with tempfile.TemporaryDirectory() as place:
        (transforms := Path(place) / "sample/mri/transforms").mkdir(parents=True)
        shutil.copy(recordings.folder() / "sample/talairach.xfm", transforms)
        shutil.copy(recordings.folder() / "sample/T1.mgz", transforms.parent)
        to_mni = mne.read_talxfm("sample", place)
    return to_mni["trans"] @ recordings.sample_trans()["trans"]


def cap(montage):
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    return mne.create_info(names, 1000.0, "eeg").set_montage(montage)


def worn_cap(to_mni):
    """Put a 10-10 cap on the subject, each electrode at its place in MNI space."""
    places = mne.channels.make_standard_montage("fsaverage_1005").get_positions()
    from_mni = np.linalg.inv(to_mni)
    worn = {name: apply_trans(from_mni, x) for name, x in places["ch_pos"].items()}
    return cap(mne.channels.make_dig_montage(worn, coord_frame="head"))


def without_head_shape(info):
    places = info.get_montage().get_positions() | dict(hsp=None, hpi=None)
    if "eeg" not in info.get_channel_types():
        places["ch_pos"] = None
    return info.copy().set_montage(mne.channels.make_dig_montage(**places))


class Trials:
    """Single cortical dipoles at 10 dB, simulated through the subject's own BEM."""

    def __init__(self, info, to_mni, count):
        bem = recordings.sample_bem(3 if "eeg" in info.get_channel_types() else 1)
        trans, sample = recordings.sample_trans(), recordings.folder() / "sample"
        cortex = mne.read_source_spaces(sample / "sample-oct-4-src.fif.gz")
        grid = mne.setup_volume_source_space(pos=5.0, bem=bem, mindist=5)
        fwd = mne.make_forward_solution(info, trans, cortex, bem, mindist=5)
        seeds = range(FIRST_SEED, FIRST_SEED + count)
        self.sims = [simulate_evoked(info, fwd, 1, snr=10.0, seed=s) for s in seeds]
        self.places = np.array([sim.dipoles[0].pos[0] for sim in self.sims])
        self.truth = apply_trans(to_mni, self.places)
        own = mne.make_forward_solution(info, trans, grid, bem)
        self.with_mri = self.errors(self.fit(info, own), to_mni)

    def fit(self, info, fwd):
        """Give each trial's fitted position."""
        operator = mne_ap.make_ap(info, fwd, self.sims[0].cov)
        evokeds = (mne.EvokedArray(sim.evoked.data, info) for sim in self.sims)
        return np.array([mne_ap.apply_ap(e, operator, 1).pos[0] for e in evokeds])

    def errors(self, positions, to_mni):
        """Give the distances (mm) from the truth, in MNI space."""
        return 1000 * np.linalg.norm(
            apply_trans(to_mni, positions) - self.truth, axis=1
        )

    def row(self, name, info, same_frame=True):
        """Fit with the template for ``info``: the sensors as the user knows them."""
        head = mne_ap.make_template_head(info)
        to_mni = mne.read_talxfm(head.subject, head.subjects_dir)["trans"]
        to_mni = to_mni @ head.trans["trans"]
        figures = [
            1000 * np.median(head.distances) if len(head.distances) else None,
            np.median(self.with_mri),
            *np.percentile(self.errors(self.fit(info, head.fwd), to_mni), [50, 90]),
            np.median(self.errors(self.places, to_mni)) if same_frame else None,
        ]
        return [name, *("" if x is None else f"{x:.1f}" for x in figures)]


def main():
    args = start(__doc__)
    to_mni, count, rows = sample_to_mni(), 10 if args.quick else 300, []
    for kind, bare in (("eeg", "electrodes alone"), ("meg", "fiducials alone")):
        info = recordings.auditory().pick(kind, exclude="bads").info
        trials = Trials(info, to_mni, count)
        rows.append(trials.row(f"{kind.upper()}, with head shape", info))
        rows.append(trials.row(f"{kind.upper()}, {bare}", without_head_shape(info)))
    trials = Trials(worn_cap(to_mni), to_mni, count)
    for montage in ("colin27_1005", "biosemi64"):
        rows.append(trials.row(f"EEG, montage {montage}", cap(montage), False))
    report(args, "template", HEADER, rows)


if __name__ == "__main__":
    main()
