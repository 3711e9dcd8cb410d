"""``cov=None`` is MNE's ad hoc covariance, wherever a noise covariance is taken."""

import factories
import mne
import numpy as np
import pytest
from mne.utils import catch_logging

import mne_ap
from mne_ap import baselines


def through_operator(evoked, fwd, cov, n_sources):
    return mne_ap.apply_ap(evoked, mne_ap.make_ap(evoked.info, fwd, cov), n_sources)


def refined(evoked, fwd, cov, n_sources):
    ad_hoc = mne.make_ad_hoc_cov(evoked.info)
    fit = mne_ap.alternating_projection(evoked, fwd, ad_hoc, n_sources)
    return mne_ap.refine_dipoles(fit, evoked, cov, factories.sphere())


@pytest.mark.parametrize(
    "function",
    [
        mne_ap.alternating_projection,
        through_operator,
        refined,
        baselines.rap_music,
        baselines.trap_music,
        baselines.rap_beamformer,
    ],
)
def test_none_is_ad_hoc_and_logged(toy, function):
    fits = []
    for cov in (None, toy.cov):
        with catch_logging(verbose="info") as log:
            fits.append(function(toy.evoked, toy.fwd, cov, 2))
        assert ("No noise covariance" in log.getvalue()) == (cov is None)
    np.testing.assert_array_equal(fits[0].pos, fits[1].pos)
    assert fits[0].gof == fits[1].gof


def test_data_without_meg_or_eeg_are_refused(toy):
    evoked = mne.EvokedArray(np.ones((2, 3)), mne.create_info(2, 100.0, "misc"))
    with pytest.raises(ValueError, match="no good MEG or EEG"):
        mne_ap.alternating_projection(evoked, toy.fwd, None, 1)
