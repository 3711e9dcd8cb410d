"""The facts that a report gives for a methods section."""

from pathlib import Path

import factories
import mne
import numpy as np
import pytest

import mne_ap
from mne_ap.result.methods import as_html, describe


def test_facts_follow_the_fit_into_its_file(toy, tmp_path):
    options = dict(prior=40e-9, search="single", reduce_rank=True, max_iter=7)
    fit = mne_ap.alternating_projection(
        toy.evoked, toy.fwd, None, 2, known=toy.fit[0], **options
    )
    full = mne.Covariance(np.diag(toy.cov.data), toy.cov["names"], [], [], 999)
    fit = mne_ap.refine_dipoles(fit, toy.evoked, full, factories.sphere(), min_dist=2)
    fit.save(tmp_path / "x-ap.h5")
    facts = describe(mne_ap.read_dipole_fit(tmp_path / "x-ap.h5").record)
    assert facts == describe(fit.record)
    for heading, text in {
        "Software": f"mne_ap {mne_ap.__version__}",
        "Method": "as published",
        "Criterion": "40 nAm (prior=4e-08)",
        "Dipoles": "2, as asked; 1 of them known",
        "Channels": "64 magnetometers, 32 electrodes; EEG against its average",
        "Noise covariance": "ad hoc",
        "Rank": "95 after whitening",
        "Weakest orientation": "dropped",
        "Convergence": "max_iter=7",
        "Refinement": "sphere, with min_dist=2 mm and another noise covariance: full",
    }.items():
        assert text in facts[heading]


def test_a_measured_diagonal_is_not_called_ad_hoc(toy):
    cov = mne.Covariance(2 * toy.cov.data, toy.cov["names"], [], [], 999)
    facts = describe(mne_ap.rap_music(toy.evoked, toy.fwd, cov, 2).record)
    assert facts["Noise covariance"] == "diagonal, with 999 degrees of freedom"
    assert facts["Method"] == "RAP-MUSIC"
    assert "Criterion" not in facts


def test_an_old_fit_claims_nothing_that_it_does_not_know():
    fit = mne_ap.read_dipole_fit(Path(__file__).parent / "version1-ap.h5")
    facts = describe(fit.record)
    assert facts["Software"] == facts["Noise covariance"] == "not recorded"


def test_ctf_has_axial_gradiometers(real):
    evoked, _, sphere = real.ctf()
    fwd = mne.make_forward_solution(evoked.info, None, factories.volume(30.0), sphere)
    fit = mne_ap.alternating_projection(evoked.crop(0.04, 0.045), fwd, None, 1)
    expected = "144 axial gradiometers; compensation grade 3"
    assert describe(fit.record)["Channels"] == expected


def test_text_stays_text():
    assert "<b>" not in as_html({"<b>": "<b>"})


@pytest.mark.parametrize(
    ("nave", "words"), [(55, "55 trials"), (40 / 3, "13.3 effective trials"), (1, None)]
)
def test_the_number_of_trials_is_given_if_known(toy, nave, words):
    evoked = toy.evoked.copy()
    evoked.nave = nave
    fit = mne_ap.apply_ap(evoked, toy.operator, 2)
    assert (words or "unknown number (nave=1)") in describe(fit.record)["Data"]
    assert f"'toy', {words or '-0.02 to'}" in repr(fit)


def test_the_paragraph_knows_a_template_that_was_made_by_hand(head_fit):
    text = head_fit[1].methods_paragraph()
    assert "fsaverage template" in text
    assert "single-layer boundary element model" in text
    assert "[describe the conductor" not in text
    assert "scaled" not in text


def test_the_paragraph_states_the_options_and_leaves_the_unknown_open(toy):
    evoked = toy.evoked.copy().apply_baseline((None, 0))
    evoked.nave = 16
    options = dict(prior=40e-9, search="single", reduce_rank=True)
    text = mne_ap.apply_ap(evoked, toy.operator, 2, **options).methods_paragraph()
    for words in (
        "32 electrodes and 64 magnetometers",
        "averaged responses was 16",  # trials, people, or half of each in a difference
        "baseline, -20 to 0 ms",
        "[describe the conductor",
        "equal and independent noise",
        "rank of 95",
        "see least was left out",
        "set to 40 nAm",
        "specified beforehand to have 2 dipoles",
    ):
        assert words in text
    assert "extended by" not in text
