"""
A group of people
=================

Find the sources that eight people share, and test whether novel tones drive them harder
than standard ones. **The data are simulated**, so the truth stands beside each result.
"""

# %%
# Each person has a source near each auditory cortex, with a place and a strength of their
# own. It peaks at about 30 nAm, and novel tones add 10 nAm on the right only.

import tempfile
from pathlib import Path

import mne
import numpy as np
from scipy.signal import lfilter
from scipy.stats import ttest_rel

import mne_ap

head = mne_ap.make_template_head("eeg", fixed=True)
gain = head.fwd["sol"]["data"]
cortex = 1000 * mne.transforms.apply_trans(head.trans, head.fwd["source_rr"])  # MNI, mm
upward = np.flatnonzero(head.fwd["source_nn"][:, 2] > 0.7)
info = mne.create_info(head.info.ch_names, 250.0, "eeg")
times = np.arange(-75, 76) / 250
wave = -1e-9 * np.exp(-(((times - 0.1) / 0.02) ** 2) / 2)

rng, people, truth = np.random.default_rng(0), {}, []
for person in (f"s{i:02}" for i in range(1, 9)):
    places = rng.normal([[-50, -22, 8], [50, -22, 8]], 5)
    own = upward[
        np.linalg.norm(cortex[upward] - places[:, None], axis=2).argmin(axis=1)
    ]
    truth.append(cortex[own])
    standard = rng.normal(30, 5, 2)
    people[person] = {}
    for name, nam in dict(standard=standard, novel=np.add(standard, [0, 10])).items():
        noise = lfilter([1], [1, -0.8], rng.normal(0, 2e-10, (300, len(times))))
        data = (
            np.outer(gain[:, own] @ nam, wave) + rng.choice(gain, 300, axis=1) @ noise
        )
        data += rng.normal(0, 1e-7, data.shape)
        people[person][name] = mne.EvokedArray(data, info, times[0], nave=100)

# %%
# One call fits them all. Each person may have their own cap, and epochs in place of
# averages. The figure shows each source, and its waveforms' mean over people.

group = mne_ap.localize_group(people, 0.08, 0.12)
fig = group.plot()

# %%
# ``radius_mm`` is the 95 % limit of the population's mean place. Report it with the
# position. The pair lies too deep, as real ones do in EEG, and so reads "insula".

print(group)
print("True mean places (MNI, mm):", np.mean(truth, axis=0).round().tolist())

# %%
# The table has a row for each person, condition and source.

table = group.to_data_frame()
table["side"] = np.where(table["mni_x_mm"] < 0, "left", "right")
table[["person", "condition", "side", "mean_nAm", "peak_time_s"]].head(4).round(3)

# %%
# Test ``mean_nAm``, person by person. The peak would grow with the noise. A positive
# amplitude flows along the arrow in the figure. This current flows down, so a stronger one
# is more negative.

true_change = dict(left=0, right=1e10 * wave[(times >= 0.08) & (times <= 0.12)].mean())
for side, rows in table.groupby("side"):
    nam = rows.pivot(index="person", columns="condition", values="mean_nAm")
    test = ttest_rel(nam["novel"], nam["standard"])
    low, high = test.confidence_interval()
    print(f"{side}: novel adds {low:.1f} to {high:.1f} nAm, p = {test.pvalue:.2g}")
    print(f"  true: {true_change[side]:.1f} nAm")

# %%
# One file holds the group, with each person's fit and whole waveforms. Those are
# :class:`mne.Evoked`, ready for tests over time: see :doc:`/howto/group`.

with tempfile.TemporaryDirectory() as folder:
    group.save(fname := Path(folder) / "tones-ap.h5")
    sources = mne_ap.read_group_fit(fname).get_sources()
print(sources["s01"]["novel"])
