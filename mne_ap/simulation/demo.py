"""Two synchronous sources in the template head, found here and by MNE's RAP-MUSIC."""

import time
from pathlib import Path

import mne
import numpy as np

from ..fitting import alternating_projection
from ..result.files.storage import replacing
from ..solver.matching import match_positions
from . import make_template_head, simulate_evoked


def run_demo(seed: int, figure: Path) -> None:
    """Simulate, fit, print the positions and save the figure."""
    print(
        "Preparing the template head (about half a minute the first time)", flush=True
    )
    head = make_template_head(fixed=True)
    sim = simulate_evoked(head.info, head.fwd, 2, correlation=1.0, snr=0.0, seed=seed)
    truth = np.array([dipole.pos[0] for dipole in sim.dipoles])

    def place(position: np.ndarray) -> str:
        return "".join(f"{1000 * x:8.1f}" for x in position)

    print(
        f"Two synchronous sources, 0 dB, {head.fwd['nsource']} locations, seed {seed}\n"
    )
    print(
        f"{'':24}{'x (mm)':>8}{'y (mm)':>8}{'z (mm)':>8}{'error (mm)':>12}{'seconds':>9}"
    )
    for position in truth:
        print(f"{'true':24}{place(position)}")
    fits = []
    for name, method in (
        ("alternating_projection", alternating_projection),
        ("MNE's rap_music", mne.beamformer.rap_music),
    ):
        began = time.perf_counter()
        fits.append(method(sim.evoked, head.fwd, sim.cov, 2))
        seconds = time.perf_counter() - began
        found = np.array([dipole.pos[0] for dipole in fits[-1]])
        for partner, error in zip(*match_positions(truth, found), strict=True):
            print(f"{name:24}{place(found[partner])}{1000 * error:12.1f}{seconds:9.2f}")

    overlay = {"True": sim.dipoles, "MNE's rap_music": fits[1]}
    fig = fits[0].plot(
        head.trans, head.subject, head.subjects_dir, overlay=overlay, show=False
    )
    with replacing(figure) as draft:
        fig.savefig(draft, dpi=100, format=figure.suffix[1:])
    print(f"\nSaved {figure}")
