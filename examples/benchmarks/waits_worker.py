"""The calls of ``waits.py``, timed with whichever ``mne_ap`` is first on the path."""

import pickle
import sys
import time
from functools import cache, partial
from pathlib import Path

import mne
import numpy as np

import mne_ap


class Calls:
    """Each method prepares a call, and gives it with the number of fits that it makes."""

    def __init__(self, inputs):
        self.inputs = inputs
        self.operator = cache(lambda name: mne_ap.make_ap(*inputs[name]))

    def one_pass(self, i):
        gain = np.ascontiguousarray(self.inputs["real"][1]["sol"]["data"], np.float32)
        return partial(np.matmul, np.ones(len(gain), np.float32), gain), 1

    def triple(self, i, **options):
        evoked = self.inputs["triples"][i]
        return partial(mne_ap.apply_ap, evoked, self.operator("real"), **options), 1

    def ten(self, i):
        evoked = self.inputs["tens"][i]
        return partial(mne_ap.apply_ap, evoked, self.operator("template"), 10), 1

    def epochs(self, i, repeats=1, **options):
        epochs = mne.concatenate_epochs([self.inputs["epochs"]] * repeats)
        arguments = epochs, self.operator("real"), 2
        return partial(mne_ap.apply_ap_epochs, *arguments, **options), len(epochs)

    def windows(self, i, **options):
        epochs = self.inputs["epochs"]
        raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
        length = len(epochs.times) / epochs.info["sfreq"]
        arguments = raw, self.operator("real"), 2, length, length
        return partial(mne_ap.apply_ap_windows, *arguments, **options), len(epochs)

    def refine(self, i):
        (evoked, fwd), cov = self.inputs["refine"], self.inputs["real"][2]
        evoked = evoked.copy().crop(*[(0.07, 0.11), (0.05, 0.15)][i])
        fit = mne_ap.alternating_projection(evoked, fwd, cov, 2)
        arguments = fit, evoked, cov, *self.inputs["conductor"]
        return partial(mne_ap.refine_dipoles, *arguments), 1


def main():
    mne.set_log_level("error")
    calls = Calls(pickle.loads(Path(sys.argv[1]).read_bytes()))
    while sys.stdin.buffer.peek(1):
        name, i, options = pickle.load(sys.stdin.buffer)
        call, n_fits = getattr(calls, name)(i, **options)
        began = time.perf_counter()
        call()
        print((time.perf_counter() - began) / n_fits, flush=True)


if __name__ == "__main__":
    main()
