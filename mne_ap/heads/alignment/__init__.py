"""Where the template lies in a recording: its points, their checks, and the fit."""
