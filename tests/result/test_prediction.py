import factories
import mne
import numpy as np
import pytest

import mne_ap


def assert_close(ours, theirs, rtol=1e-4):
    """Compare each channel at its own scale."""
    scale = np.abs(theirs).max(axis=1, keepdims=True)
    np.testing.assert_allclose(ours / scale, theirs / scale, atol=rtol)


def test_the_sources_are_taken_out_of_another_recording(toy):
    fit = mne_ap.apply_ap(toy.clean, toy.operator, 2)
    truth = toy.locations, toy.orientations, factories.courses(2, 50, seed=5)
    other = factories.make_evoked(toy.info, toy.fwd, *truth).shift_time(0.0013)
    other.set_eeg_reference(["EEG003", "EEG020"]).reorder_channels(other.ch_names[::-1])
    before = other.data.copy()
    field, rest = fit.predict(other), fit.subtract(other)
    np.testing.assert_array_equal(other.data, before)
    for part in (field, rest):
        assert part.ch_names == other.ch_names
        np.testing.assert_array_equal(part.times, other.times)
    assert_close(field.data, before, 1e-3)
    assert_close(before - rest.data, before, 1e-3)


def test_projectors_and_unused_channels(toy):
    evoked = toy.evoked.copy().add_proj(mne.compute_proj_evoked(toy.evoked, 0, 1, 0))
    evoked.info["bads"] = ["MEG005"]
    evoked.data[5] = np.nan
    fit = mne_ap.alternating_projection(evoked.copy().pick("mag"), toy.fwd, toy.cov, 2)
    field, rest = fit.predict(evoked), fit.subtract(evoked)
    used = fit.residual.ch_names
    assert_close(rest.get_data(used), fit.residual.data)
    assert_close(field.get_data(used), fit.explained.data)
    assert rest.info["bads"] == field.info["bads"] == ["MEG005", *evoked.ch_names[64:]]
    np.testing.assert_array_equal(rest.data[[5, 64, 95]], evoked.data[[5, 64, 95]])
    assert not field.data[[5, 64, 95]].any()
    assert rest.proj
    assert (evoked.proj, evoked.info["bads"]) == (False, ["MEG005"])


def test_what_is_left_of_a_ctf_average_can_be_refined(real):
    evoked, cov, sphere = real.ctf()
    fwd = mne.make_forward_solution(evoked.info, None, factories.volume(), sphere)
    fit = mne_ap.alternating_projection(evoked.crop(0.03, 0.05), fwd, cov, 1)
    rest = fit.subtract(evoked)
    assert (rest.ch_names, rest.info["bads"]) == (evoked.ch_names, evoked.info["bads"])
    assert_close(rest.get_data(fit.residual.ch_names), fit.residual.data)
    np.testing.assert_allclose(rest.data + fit.predict(evoked).data, evoked.data)
    second = mne_ap.alternating_projection(rest, fwd, cov, 1)
    assert mne_ap.refine_dipoles(second, rest, cov, sphere).gof >= second.gof


@pytest.mark.parametrize("method", ["get_sources", "predict", "subtract"])
def test_a_standard_error_is_refused(toy, method):
    error = mne.EpochsArray(
        [toy.evoked.data, toy.clean.data], toy.info
    ).standard_error()
    with pytest.raises(ValueError, match="standard error"):
        getattr(toy.fit, method)(error)
