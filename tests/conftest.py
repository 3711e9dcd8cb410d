import os
from types import SimpleNamespace

import factories
import matplotlib
import mne
import pytest
import recordings
from hypothesis import settings

import mne_ap

matplotlib.use("agg")
mne.set_log_level("warning")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=10, database=None
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def fresh_cache(tmp_path_factory):
    """Build every head anew, so that a broken builder fails on a warm machine too."""
    with pytest.MonkeyPatch.context() as patch:
        folder = os.environ.get("MNE_AP_TEST_CACHE") or tmp_path_factory.mktemp("cache")
        patch.setenv("MNE_AP_CACHE", str(folder))
        yield


@pytest.fixture
def eager_workers(monkeypatch):
    """Start workers however short the job is."""
    monkeypatch.setattr("mne_ap.support.jobs._TRIAL", 0)
    monkeypatch.setattr("mne_ap.support.jobs._WORTH_WORKERS", 0)


@pytest.fixture(scope="session")
def real():
    """Give the module that reads the real recordings."""
    if not os.environ.get("MNE_AP_DATA"):
        pytest.skip("MNE_AP_DATA does not name a folder of real recordings")
    return recordings


@pytest.fixture(scope="session")
def phantom(real):
    return real.Phantom()


@pytest.fixture(scope="session")
def toy():
    """Two noisy sources under MEG and EEG in a sphere. Copy before changing."""
    info = factories.make_info()
    fwd = factories.forward(info, factories.volume())
    locations = [60, 290]
    positions = fwd["source_rr"][locations]
    orientations, amplitudes = factories.tangential(positions), factories.courses(2)
    truth = locations, orientations, amplitudes
    evoked = factories.make_evoked(info, fwd, *truth, noise=1.0)
    cov = mne.make_ad_hoc_cov(info)
    return SimpleNamespace(
        info=info,
        fwd=fwd,
        cov=cov,
        evoked=evoked,
        clean=factories.make_evoked(info, fwd, *truth),
        inputs=(evoked, fwd, cov),
        locations=locations,
        positions=positions,
        orientations=orientations,
        amplitudes=amplitudes,
        operator=mne_ap.make_ap(info, fwd, cov),
        fit=mne_ap.alternating_projection(evoked, fwd, cov, 2),
    )


@pytest.fixture(scope="session")
def cortex(tmp_path_factory):
    """The source space of a subject with two balls for hemispheres."""
    subjects_dir = tmp_path_factory.mktemp("subjects")
    factories.write_subject(subjects_dir)
    return mne.setup_source_space(
        "toy", "all", subjects_dir=subjects_dir, add_dist=False
    )


@pytest.fixture(scope="session")
def head():
    return mne_ap.make_template_head(fixed=True)


@pytest.fixture(scope="session")
def head_fit(head):
    """A simulation in the template head, and its fit."""
    sim = mne_ap.simulation.simulate_evoked(
        head.info, head.fwd, 2, correlation=1, seed=3
    )
    return sim, mne_ap.alternating_projection(sim.evoked, head.fwd, sim.cov, 2)
