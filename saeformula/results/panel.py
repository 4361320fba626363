"""How the estimates of a panel are labelled."""

from __future__ import annotations

import numpy as np
import pandas as pd

from saeformula.inputs.panel import Panel
from saeformula.inputs.sample import Sample
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import at_positions
from saeformula.results.layout import Layout


def panel_layout(
    sample: Sample, panel: Panel, rows: Array | None = None, table: pd.DataFrame | None = None
) -> Layout:
    """Label one estimate per row of ``panel``, by area and period.

    For the panel of a new ``table``, ``rows`` finds each of its rows in the sample, or is -1.
    """
    n, sampled = np.where(sample.sampled, sample.numbers.get("size", np.nan), 0), sample.sampled
    if np.isfinite(n).all() and not (n % 1).any():
        n = n.astype(np.int64)
    if rows is None:
        table = sample.table
    else:
        n, sampled = at_positions(n, rows, 0), at_positions(sampled, rows, False)
    index = panel.index
    source = None if table is None else pd.DataFrame(table).set_axis(index)
    return Layout(index, n, sampled, has_time=True, source=source)
