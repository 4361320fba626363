"""The members that hand results on to the report layer."""


class PredictionReports:
    """Plots and export."""


class FitReports:
    """Diagnostics."""
