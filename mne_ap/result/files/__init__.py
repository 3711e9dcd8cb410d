"""Saved fits, and tables for spreadsheets."""
