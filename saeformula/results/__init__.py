"""Labelled results and predictions. Private: import them from ``saeformula``."""
