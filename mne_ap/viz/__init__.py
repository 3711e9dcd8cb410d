"""Figures and the report: the only place that imports a plotting library."""
