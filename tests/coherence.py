"""What must hold in every row of ``summary_frame()``."""

import numpy as np

Z = 1.959963984540054


def incoherent_rows(frame, counted=False):
    """Return the rows that break a rule. ``counted`` flags the areas that were fully counted."""
    finite = np.isfinite(frame[["estimate", "mse", "se", "lower", "upper"]]).all(axis=1)
    slack = 1e-12 * frame["estimate"].abs()
    inside = frame["estimate"].between(frame["lower"] - slack, frame["upper"] + slack)
    implied = (frame["upper"] - frame["lower"]) / (2 * Z)
    fits = (frame["se"] > 0) & (implied <= 5 * frame["se"]) & (frame["se"] <= 5 * implied)
    return frame[~(finite & inside & (fits | counted))]


def assert_coherent(frame, counted=False):
    """Check 95% intervals: finite, around the estimate, and within five times what `se` implies."""
    bad = incoherent_rows(frame, counted)
    assert bad.empty, bad.to_string()
