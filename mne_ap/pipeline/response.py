"""A recording as ``localize`` takes it: one response, or several conditions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np

from ..adapters.arguments import check_type
from ..adapters.data import check_alike_in_time, check_is_average, cropped, good_epochs
from ..adapters.files.electrodes import as_montage
from ..adapters.noise.covariance import IN_TIME
from ..adapters.noise.estimate import estimate
from ..adapters.noise.samples import (
    has_repeats,
    n_before_response,
    noise_samples,
    pooled,
)
from ..adapters.prepared import PreparedForward, prepare_forward
from ..adapters.sensors.baseline import less_baseline, warn_of_offsets
from ..adapters.sensors.channels import good_names
from ..adapters.sensors.electrodes import Wiring, as_electrodes
from ..heads.template import TemplateForwards
from ..result.parts import FitRecord, Traces
from ..result.time_courses import unmixing_of, waveforms_of
from ..support.argument_types import Response
from .labels import grey_if_known, label_names, with_regions


@dataclass(frozen=True, eq=False)
class Conditions:
    """Responses with a baseline, and with the same good channels."""

    #: None for a lone response, which came in no dict.
    names: list[str] | None
    responses: list[Response]
    #: Their averages, and those cropped to the window to fit.
    averages: list[mne.Evoked]
    windows: list[mne.Evoked]
    #: The baseline, in words.
    baseline: str
    wiring: Wiring

    @property
    def has_trials(self) -> bool:
        """Whether all have trials that show their noise."""
        return all(
            isinstance(x, mne.BaseEpochs) and has_repeats(x) for x in self.responses
        )

    def noise(self, fwd: mne.Forward) -> mne.Covariance:
        """Estimate the noise of a single trial from all of them."""
        insts = self.responses
        if len(insts) > 1 and not self.has_trials:
            insts = self.averages  # trials and baselines do not mix
        samples = [
            noise_samples(x, None, _end_of_noise(x, self.windows[0])) for x in insts
        ]
        return estimate(pooled(samples), insts[0].info, fwd)

    def finished(self, fits: list[FitRecord], made: dict[str, Any]) -> list[FitRecord]:
        """Give each condition's fit its whole waveforms, and say how it was made."""
        done = []
        for fit, inst, mean in zip(fits, self.responses, self.averages, strict=True):
            from_epochs = isinstance(inst, mne.BaseEpochs)
            fit = fit.with_provenance(by_localize=True, from_epochs=from_epochs, **made)
            if fit.n_dipoles:
                unmixing = unmixing_of(fit.sources, fit.recording, inst)
                fit = replace(fit, waveforms=waveforms_of(unmixing, inst, strict=False))
            if not made.get("in_group"):
                fit = replace(fit, traces=self._traces(fit, mean))
            done.append(fit)
        return done

    def _traces(self, fit: FitRecord, evoked: mne.Evoked) -> tuple[Traces, ...]:
        times, channels = evoked.times.copy(), fit.recording.channels
        if (weights := self.wiring.weights) is not None:
            names, data = list(self.wiring.derivations), weights @ evoked.data
            return (Traces("eeg", names, times, data.astype(np.float32)),)
        rows = channels.rows_in(evoked.ch_names)
        data = channels.project(evoked.data[rows])
        found = []
        for kind in sorted(set(channels.types.tolist())):
            (part,) = np.nonzero(channels.types == kind)
            part = part[rows[part].argsort()]  # in the recording's order
            names = [channels.names[i] for i in part]
            found.append(Traces(kind, names, times, data[part].astype(np.float32)))
        return tuple(found)


@dataclass(frozen=True, eq=False)
class Defaults:
    """Where ``localize`` searches, and the head that it takes if none is given."""

    function: str
    label: Any
    subjects_dir: Any
    templates: TemplateForwards

    def prepare(
        self, conditions: Conditions, fwd: Any, cov: Any
    ) -> tuple[PreparedForward, dict[str, Any]]:
        """Give the forward, and the entries of the provenance that tell the choices."""
        info, head = conditions.windows[0].info, "the forward that was given"
        folder, label, made = self.subjects_dir, self.label, dict[str, Any]()
        if fwd is None:
            fwd, head = self.templates.fitted(info)
            folder = None  # a fit finds a template by its name
        if cov is None:
            cov = conditions.noise(fwd)
            made["noise_from"] = "trials" if conditions.has_trials else "baseline"
            made |= {} if IN_TIME in cov else dict(noise_from="model")
        if isinstance(label, str) and label == "grey":
            made["in_cortex"] = (label := grey_if_known(fwd, folder)) is not None
        else:
            made["regions"] = label_names(label)
        label = with_regions(label, fwd, folder)
        forward = prepare_forward(info, fwd, cov, None, label, folder)
        made["subjects_dir"] = forward.subjects_dir
        made["choices"] = {
            "Function": self.function,
            "Head model": head,
            "Baseline": conditions.baseline,
            "Electrodes": str(conditions.wiring),
        }
        made["standard_positions"] = conditions.wiring.standard_positions
        made["n_bipolar"] = len(conditions.wiring.derivations)
        return forward, made


def read_responses(
    inst: Any, tmin: float | None, tmax: float | None, montage: Any, fwd: Any
) -> Conditions:
    """Check an average or epochs, or a dict of them; and change none."""
    names, insts = None, [inst]
    if isinstance(inst, Mapping):
        names, insts = list(map(str, inst)), list(inst.values())
        if not names or len(set(names)) < len(names):
            raise ValueError(
                f"The conditions must be one or more, with distinct names; got {names}."
            )
    elif isinstance(inst, list | tuple):
        raise TypeError(
            "inst is a list. Pick one response, as in inst[0], or name the conditions: "
            "{each.comment: each for each in inst}."
        )
    for i, each in enumerate(insts):
        what = "inst" if names is None else f"Condition {names[i]!r}"
        check_type(each, what, mne.BaseEpochs, mne.Evoked)
    if fwd is not None:
        check_type(fwd, "fwd", mne.Forward)
    cap, sensors = None if montage is None else as_montage(montage), fwd and fwd["info"]
    wired = [as_electrodes(each, cap, sensors) for each in _alike(insts)]
    both = [_with_baseline(each, tmin, tmax) for each, _ in wired]
    insts, averages = map(list, zip(*both, strict=True))
    if names is not None:
        check_alike_in_time(names, averages)
    baselines = (
        "{:.1f} to {:.1f} ms".format(*np.multiply(1000, each.baseline))
        if each.baseline is not None
        else "none subtracted here or on record"
        for each in averages
    )
    windows = [cropped(each, tmin, tmax) for each in averages]
    return Conditions(
        names,
        insts,
        averages,
        windows,
        "; ".join(dict.fromkeys(baselines)),
        wired[0][1],
    )


def _average(inst: Response) -> mne.Evoked:
    return inst if isinstance(inst, mne.Evoked) else inst.average()


def _alike(insts: list[Response]) -> list[Response]:
    """Keep the channels that all conditions have, and mark those bad that are in any."""
    common = [x for x in insts[0].ch_names if all(x in each.ch_names for each in insts)]
    bads = [x for x in common if any(x in each.info["bads"] for each in insts)]
    if not common:
        raise ValueError("The conditions share no channel. Fit each by itself.")
    alike = []
    for inst in insts:
        if inst.ch_names != common or set(inst.info["bads"]) != set(bads):
            with mne.use_log_level("warning"):
                inst = inst.copy()
                inst = inst if isinstance(inst, mne.Evoked) else inst.load_data()
                inst.reorder_channels(common).info["bads"] = list(bads)
        alike.append(inst)
    return alike


def _with_baseline(
    inst: Response, tmin: float | None, tmax: float | None
) -> tuple[Response, mne.Evoked]:
    """Give the recording and its average, less the baseline if that was still in."""
    if isinstance(inst, mne.Evoked):
        check_is_average(inst)
    else:
        inst = good_epochs(inst)
    evoked = _average(inst)
    end = min(0.0, cropped(evoked, tmin, tmax).tmin)
    if (corrected := less_baseline(inst, end)) is not inst:
        inst, evoked = corrected, _average(corrected)
    warn_of_offsets(evoked, good_names(evoked.info))
    return inst, evoked


def _end_of_noise(inst: Response, window: mne.Evoked) -> float | str:
    """Keep an early window out of the noise, unless trials take its response out."""
    is_clear = (inst.times < window.tmin).sum() >= n_before_response(inst)
    if is_clear or (isinstance(inst, mne.BaseEpochs) and has_repeats(inst)):
        return "auto"
    return max(window.tmin - 1 / inst.info["sfreq"], inst.tmin)
