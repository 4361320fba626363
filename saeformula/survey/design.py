"""Reading and checking the strata, clusters and population counts of a design."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, OptionError, count, first_few
from saeformula.inputs import frames
from saeformula.inputs.sample import row_argument
from saeformula.numerics.arrays import Array
from saeformula.survey.stages import SamplingStage, Stages, cross

LONELY = ("raise", "remove", "certainty", "adjust", "average")


def describe(argument: str, value: Any) -> str:
    """Name a per-row argument for a message, with its column if it has one."""
    return f"`{argument}`" + (f" (column {value!r})" if isinstance(value, str) else "")


def refuse_missing(frame: pd.DataFrame, gaps: Array, argument: str, value: Any) -> None:
    """Refuse rows that have no place in the design."""
    if gaps.any():
        raise DataError(
            f"{describe(argument, value)} is missing in {count(int(gaps.sum()), 'row')}: "
            f"{first_few(frame.index[gaps])}. Every row needs its place in the design. Fill them, "
            "or remove the rows if they are no part of the sample."
        )


def complete_numbers(frame: pd.DataFrame, value: Any, argument: str) -> Array:
    """Return a per-row argument that must be a number in every row."""
    numbers = frames.as_numbers(row_argument(value, frame, argument), describe(argument, value))
    refuse_missing(frame, np.isnan(numbers), argument, value)
    return numbers


def _codes(frame: pd.DataFrame, value: Any, argument: str) -> tuple[Array, pd.Index]:
    codes, labels = pd.factorize(row_argument(value, frame, argument))
    blank = np.append(frames.is_missing(pd.Series(labels)), True)
    refuse_missing(frame, blank[codes], argument, value)
    return codes, labels


def _by_stage(value: Any, frame: pd.DataFrame) -> list[Any]:
    """Tell a list of stages from a list with a value for each row."""
    if value is None:
        return []
    if not isinstance(value, list | tuple):
        return [value]
    by_row = len(value) == len(frame) and np.ndim(value[0]) == 0
    return [value] if by_row and not frames.has_column(frame, value[0]) else list(value)


def _fractions(
    frame: pd.DataFrame, fpc: Any, parent: Array, n: Array, noun: str, labels: Any
) -> Array:
    """Return n/N for each parent. ``parent`` and its ``labels`` are by row."""
    fpc = np.full(len(frame), fpc) if isinstance(fpc, Real) else fpc
    values, sizes = complete_numbers(frame, fpc, "fpc"), np.empty(len(n))
    sizes[parent] = values
    if (bad := sizes[parent] != values).any():
        raise DataError(
            f"{describe('fpc', fpc)} varies within {noun} {first_few(pd.unique(labels[bad]))}. "
            "Give all its rows one number: how many units there were to draw from. List the "
            "first stage first, and check `strata`."
        )
    if (bad := (sizes < n * (1 - 1e-9))[parent]).any():
        first = parent[bad][0]
        raise DataError(
            f"{describe('fpc', fpc)} is below the sample in {noun} "
            f"{first_few(pd.unique(labels[bad]))}: {sizes[first]:g}, but {n[first]:,} were drawn. "
            "Give population counts, not sampling fractions, and check `cluster`."
        )
    return np.where(sizes < n * (1 + 1e-9), 1.0, n / sizes)


def read_stages(
    frame: pd.DataFrame,
    kept: Array,
    codes: Array,
    *,
    strata: Any,
    cluster: Any,
    fpc: Any,
    lonely: str,
) -> Stages:
    """Read the design from all rows, since those that are not ``kept`` were drawn too."""
    clusters, counts = _by_stage(cluster, frame), _by_stage(fpc, frame)
    if len(counts) > len(clusters) + 1:
        raise OptionError(
            f"`fpc` has {len(counts)} stages, but `cluster` names {len(clusters)}. List the "
            "clusters of each stage, first stage first; only the last may be the rows."
        )
    if isinstance(strata, list | tuple) and len(listed := _by_stage(strata, frame)) == 1:
        strata = listed[0]
    own, labels, noun = np.zeros(len(frame), dtype=int), pd.Index(["all rows"]), "the stratum"
    if strata is not None:
        own, labels = _codes(frame, strata, "strata")
    stratum_labels, parent, reach, stages = labels, own, np.ones(len(labels)), []
    for depth in range(max(len(clusters), len(counts), 1)):
        fraction, row_labels = np.zeros(len(reach)), None
        if depth < len(counts):
            row_labels = np.asarray(labels)[own]
        unit, parents = np.arange(len(frame)), parent
        if depth < len(clusters):
            own, labels = _codes(frame, clusters[depth], "cluster")
            unit, parents, _ = cross(parent, own)
        if row_labels is not None:
            n = np.bincount(parents)
            fraction = _fractions(frame, counts[depth], parent, n, noun, row_labels)
        if reach.any():
            stages.append(SamplingStage(unit[kept], parents, fraction, reach))
        parent, reach, noun = unit, (reach * fraction)[parents], "the cluster"
    design = Stages(stages, codes, lonely)
    if strata is None and lonely == "raise" and design.is_lonely.any():
        raise DataError(
            "The whole sample is one cluster, which gives no variance. Check `cluster`."
        )
    if lonely == "raise" and design.is_lonely.any():
        raise DataError(
            f"Only one {'cluster' if clusters else 'unit'} was drawn in the stratum "
            f"{first_few(stratum_labels[design.is_lonely])}, which gives no variance. Merge it "
            "with a like stratum, or pass lonely='adjust' (cautious), 'average' or 'certainty'."
        )
    return design
