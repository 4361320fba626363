"""How the estimates of a panel are labelled."""

from __future__ import annotations

import numpy as np

from saeformula.inputs.panel import Panel
from saeformula.inputs.sample import Sample
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import at_positions
from saeformula.results.layout import Layout


def panel_layout(sample: Sample, panel: Panel, rows: Array | None = None) -> Layout:
    """Label one estimate per row of ``panel``, by area and period.

    For a panel of new data, ``rows`` finds each of its rows in the sample, or is -1.
    """
    n = np.where(sample.sampled, sample.numbers.get("size", np.nan), 0)
    if np.isfinite(n).all() and not (n % 1).any():
        n = n.astype(np.int64)
    if rows is None:
        return Layout(panel.index, n, sample.sampled)
    return Layout(panel.index, at_positions(n, rows, 0), at_positions(sample.sampled, rows, False))
