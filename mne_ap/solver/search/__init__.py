"""Searches on the grid: the published sweep, pair moves and the rival methods."""
