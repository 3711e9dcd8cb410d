"""The steps of one fit, which ``pipeline/solve.py`` takes in turn."""
