"""Dipoles between the grid's points: refinement and confidence limits."""
