"""The tables' columns in words, for pages and figures. Files keep the names."""

_HEADINGS = {
    "fit": "Fit",
    "person": "Person",
    "condition": "Condition",
    "component": "Component",
    "epoch": "Epoch",
    "event": "Event",
    "source": "Source",
    "name": "Name",
    "region": "Region",
    "region_percent": "Region's probability (%)",
    "pair": "Mirrored pair",
    "nave": "Trials",
    "tmin_s": "Window's start (s)",
    "tmax_s": "Window's end (s)",
    "mean_nAm": "Mean amplitude (nAm)",
    "peak_nAm": "Peak amplitude (nAm)",
    "peak_time_s": "Peak latency (s)",
    "rel_amplitude": "Relative amplitude",
    "turning_percent": "Power off the main axis (%)",
    "conf_mm": "95 % confidence limit (mm)",
    "radius_mm": "95 % radius (mm)",
    "extent_mm": "Patch radius (mm)",
    "extent_min_mm": "Patch radius, lower limit (mm)",
    "extent_max_mm": "Patch radius, upper limit (mm)",
    "area_cm2": "Area (cm²)",
    "diff_nAm": "Amplitude difference (nAm)",
    "diff_se_nAm": "Its standard error (nAm)",
    "shift_mm": "Shift (mm)",
    "shift_low_mm": "Shift, lower limit (mm)",
    "shift_high_mm": "Shift, upper limit (mm)",
    "own_shift_mm": "Shift by own data (mm)",
    "axis_angle_deg": "Angle from the group's axis (°)",
    "moved": "Moved",
    "scatter_mm": "Scatter of people (mm)",
    "people_agreeing": "People who agree",
    "agrees": "Agrees with the group",
    "gof": "Goodness of fit (%)",
    "adds_gof": "Adds to the fit (% points)",
    "rv_percent": "Residual variance (%)",
    "explained_eeg": "EEG explained (%)",
    "explained_mag": "Magnetometers explained (%)",
    "explained_grad": "Gradiometers explained (%)",
} | {
    f"{start}{x}_mm": f"{frame} {x} (mm)"
    for start, frame in (
        ("", "Head"),
        ("mri_", "MRI"),
        ("mni_", "MNI"),
        ("own_", "Own MNI"),
    )
    for x in "xyz"
}


def heading(column: str) -> str:
    """Word a column's name; one of the user's own stays as it is."""
    return _HEADINGS.get(column, column)
