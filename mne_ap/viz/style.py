"""Colours and units that all figures share."""

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from ..result import table
from ..result.methods import tesla_sensors
from ..result.parts import FitRecord

# Okabe and Ito's colours, which the colour-blind can tell apart, then four of Tol's.
_COLORS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#332288",
    "#882255",
    "#999933",
    "#44AA99",
)
N_COLORS = len(_COLORS)
#: For each channel type: its name, its unit, and the factor from SI to that unit.
UNITS = {
    "mag": ("Magnetometers", "fT", 1e15),
    "grad": ("Gradiometers", "fT/cm", 1e13),
    "eeg": ("EEG", "µV", 1e6),
}


def sensor_name(fit: FitRecord, kind: str) -> str:
    """Give the title for a channel type."""
    return (
        tesla_sensors(fit.recording).capitalize() if kind == "mag" else UNITS[kind][0]
    )


def source_color(index: int) -> str:
    """Give a source's colour, the same in every figure."""
    return _COLORS[index % len(_COLORS)]


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as a formula."""
    return text.replace("$", r"\$")


def fit_title(fig: Figure, fit: FitRecord) -> None:
    """Head a figure with the fit's summary and remarks."""
    title = "\n".join([table.headline(fit), *table.remarks(fit)])
    fig.suptitle(literal(title), fontsize="medium", wrap=True)


def shown(fig: Figure, show: bool) -> Figure:
    """Show a figure where there is a screen to show it on."""
    if show and plt.get_backend().lower() not in ("agg", "pdf", "svg", "ps", "cairo"):
        plt.show()
    return fig
