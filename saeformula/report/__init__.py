"""Diagnostics, model choice, plots and export."""
