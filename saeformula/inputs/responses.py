"""Several responses for each area, with their sampling covariances, under one row mask."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, DataWarning, FormulaError, count, first_few
from saeformula.inputs import checks, frames
from saeformula.inputs.design import ArrayTerms, Design
from saeformula.inputs.formula import expand_dot, mentioned_names, parse_formula
from saeformula.inputs.reading import sample_from_arrays, sample_from_formula
from saeformula.inputs.sample import Sample, row_argument
from saeformula.inputs.terms import FormulaTerms
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import Rows

# The smallest eigenvalue of a sampling correlation matrix that is not put down to rounding.
_LEAST_EIGENVALUE = 1e-12


@dataclass(frozen=True)
class Responses:
    """One area-level sample for each of k responses, all on the same m rows.

    ``sampling`` (m, k, k) holds the sampling covariances, and 0 for a missing response.
    """

    parts: tuple[Sample, ...]
    sampling: Array

    @property
    def names(self) -> pd.Index:
        """The responses."""
        return pd.Index([part.endog_name for part in self.parts], name="response")

    def stacked(self) -> Sample:
        """Return all responses as one sample of m·k rows, with a block-diagonal design."""
        first, k = self.parts[0], len(self.parts)
        exog, offset = stack_rows([part.rows for part in self.parts])
        exog = exog.reshape(-1, exog.shape[2])
        terms = [f"{p.endog_name}:{term}" for p in self.parts for term in p.design.fixed.names]
        return dataclasses.replace(
            first,
            level="panel",
            formula=first.formula and "; ".join(str(part.formula) for part in self.parts),
            endog_name=", ".join(self.names),
            endog=np.column_stack([part.endog for part in self.parts]).ravel(),
            rows=Rows(exog, offset.ravel()),
            design=Design(ArrayTerms(terms, exog), first.design.area_columns),
            codes=first.codes.repeat(k),
            index=first.index.repeat(k),
            numbers={},
            keys={},
            table=None,
        )


def stack_rows(parts: Sequence[Rows]) -> tuple[Array, Array]:
    """Return the design (m, k, p), with each response's own columns, and the offsets (m, k)."""
    owner = np.repeat(np.arange(len(parts)), [part.exog.shape[1] for part in parts])
    exog = np.zeros((len(parts[0].exog), len(parts), len(owner)))
    exog[:, owner, np.arange(len(owner))] = np.hstack([part.exog for part in parts])
    return exog, np.column_stack([part.offset for part in parts])


def responses_from_formulas(formulas: Any, data: Any, vardir: Any, missing: str) -> Responses:
    """Read a list of formulas on one table."""
    formulas = [formulas] if isinstance(formulas, str) else formulas
    if not isinstance(formulas, list | tuple) or not formulas:
        raise FormulaError("Give a list of formulas: ['y1 ~ x1 | area', 'y2 ~ x2 | area'].")
    frame, parsed = frames.as_frame(data), [parse_formula(formula) for formula in formulas]
    if len({one.area for one in parsed}) > 1:
        raise FormulaError("The formulas name different areas. End each with the same `| area`.")
    area = {name: frames.get_column(frame, name) for name in parsed[0].area}
    entries = _sampling_entries(vardir, frame, area, len(parsed))
    taken = {*parsed[0].area, *(label for label, _ in entries.values())}
    taken.update(name for one in parsed for name in mentioned_names(one.response))
    taken.update(name for one in parsed for name in mentioned_names(one.offset or ""))
    others = [name for name in frame.columns if name not in taken]

    def gaps_of(text: str, *, arithmetic: bool) -> dict[Any, Array]:
        columns = FormulaTerms(text, frame, arithmetic=arithmetic).columns
        return {name: frames.is_missing(frames.get_column(frame, name)) for name in columns}

    gaps: dict[Any, Array] = {}
    observed = np.empty((len(frame), len(parsed)), dtype=bool)
    for a, one in enumerate(parsed):
        gaps |= gaps_of(expand_dot(one.terms, others), arithmetic=False)
        gaps |= gaps_of(one.offset, arithmetic=True) if one.offset else {}
        observed[:, a] = ~np.any(list(gaps_of(one.response, arithmetic=True).values()), axis=0)
    readers = [partial(sample_from_formula, expand_dot(f, others), frame) for f in formulas]
    return _read(readers, observed, gaps, entries, missing)


def responses_from_arrays(
    endog: Any, exog: Any, groups: Any, vardir: Any, missing: str
) -> Responses:
    """Read an (m, k) table of responses, and one design matrix or a list of k."""
    if np.ndim(endog) != 2 or not np.size(endog):
        raise DataError("`endog` must have one row per area and one column per response.")
    k = np.shape(endog)[1]
    is_list = isinstance(exog, list | tuple) and any(np.ndim(one) == 2 for one in exog[:k])
    designs = list(exog) if is_list else [exog] * k
    if len(designs) != k:
        raise DataError(f"`exog` must be one matrix, or a list of {k}: one for each response.")
    if hasattr(endog, "columns"):
        frame = frames.as_frame(endog, "endog")
    else:
        labelled = (v.index for v in (*designs, groups) if isinstance(v, pd.Series | pd.DataFrame))
        names = [f"y{a + 1}" for a in range(k)]
        frame = pd.DataFrame(np.asarray(endog), columns=names)
        frame.index = next((index for index in labelled if len(index) == len(frame)), frame.index)
    gaps: dict[Any, Array] = {}
    for a, design in enumerate(designs):
        holes = pd.DataFrame(design).isna().any(axis=1)
        holes = holes if isinstance(design, pd.Series | pd.DataFrame) else holes.to_numpy()
        gaps[f"exog[{a}]" if is_list else "exog"] = row_argument(holes, frame, "exog").to_numpy()
    readers = [
        partial(sample_from_arrays, frame.iloc[:, a].rename(str(frame.columns[a])), design, groups)
        for a, design in enumerate(designs)
    ]
    area = {}
    if groups is not None:
        area[getattr(groups, "name", None) or "area"] = row_argument(groups, frame, "groups")
    entries = _sampling_entries(vardir, frame, area, k)
    return _read(readers, frame.notna().to_numpy(), gaps, entries, missing)


# The name for messages, and the values, of entries (a, b) of the sampling covariance, a ≤ b.
_Entries = dict[tuple[int, int], tuple[Any, Array]]


def _sampling_entries(
    vardir: Any, frame: pd.DataFrame, area: dict[Any, pd.Series], k: int
) -> _Entries:
    """Read ``vardir``. A Series whose index is named as the ``area`` columns is matched by area."""
    upper = [(a, b) for a in range(k) for b in range(a, k)]
    columns: list[Any]
    if isinstance(vardir, str | pd.Series):
        columns = [vardir]
    elif hasattr(vardir, "columns"):
        columns = [column for _, column in frames.as_frame(vardir, "vardir").items()]
    elif isinstance(vardir, list | tuple) and all(
        isinstance(one, str | pd.Series) or np.shape(one) == (len(frame),) for one in vardir
    ):
        columns = list(vardir)
    elif np.shape(vardir) == (len(frame), k, k):
        matrices = np.asarray(vardir, dtype=float)
        _require_symmetric(matrices, frame.index)
        columns = [matrices[:, a, b] for a, b in upper]
    else:
        fits = np.ndim(vardir) in (1, 2) and len(vardir) == len(frame)
        columns = list(np.asarray(vardir).reshape(len(frame), -1).T) if fits else []
    if len(columns) not in (k, len(upper)):
        raise DataError(
            f"With {count(k, 'response')}, `vardir` must be {k} columns of sampling variances, "
            f"{len(upper)} columns of variances and covariances (the upper triangle by rows), or "
            f"an array of shape ({len(frame)}, {k}, {k})."
        )
    entries: _Entries = {}
    places = upper if len(columns) > k else [(a, a) for a in range(k)]
    for (a, b), column in zip(places, columns, strict=True):
        label = column if isinstance(column, str) else f"vardir[{a}, {b}]"
        rows = frame
        by_area = isinstance(column, pd.Series) and list(column.index.names) == list(area)
        if by_area and not column.index.equals(frame.index):
            rows = pd.DataFrame(area).set_index(list(area))
        entries[a, b] = label, frames.as_numbers(row_argument(column, rows, "vardir"), repr(label))
    return entries


def _require_symmetric(matrices: Array, rows: pd.Index) -> None:
    spread = np.sqrt(np.abs(np.einsum("iaa->ia", matrices)))
    with np.errstate(invalid="ignore"):
        gap = np.abs(matrices - matrices.swapaxes(1, 2))
        lopsided = (gap > 1e-8 * spread[:, :, None] * spread[:, None, :]).any(axis=(1, 2))
    if lopsided.any():
        raise DataError(
            f"The sampling covariance `vardir` is not symmetric in rows "
            f"{first_few(rows[lopsided])}. Fill in both triangles alike."
        )


def _read(
    readers: Sequence[Callable[..., Sample]],
    observed: Array,
    gaps: dict[Any, Array],
    entries: _Entries,
    missing: str,
) -> Responses:
    for (a, b), (label, values) in entries.items():
        gaps[label] = gaps.get(label, False) | np.isnan(values) & observed[:, a] & observed[:, b]
    # As keys, the gaps of every response enter the row mask of each.
    keys = {name: np.where(gap, np.nan, 0.0) for name, gap in gaps.items() if gap.any()}
    parts = [readers[0](level="area", missing=missing, keys=keys)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped |These labels differ", DataWarning)
        parts += [read(level="area", missing=missing, keys=keys) for read in readers[1:]]
    names = pd.Index([part.endog_name for part in parts])
    if not names.is_unique:
        raise FormulaError(
            f"The response {first_few(names[names.duplicated()])} is given twice. Model it once."
        )
    return Responses(tuple(parts), _checked_covariances(parts, entries))


def _checked_covariances(parts: Sequence[Sample], entries: _Entries) -> Array:
    first, k = parts[0], len(parts)
    sampling = np.zeros((len(first.areas), k, k))
    for (a, b), (label, column) in entries.items():
        values = np.where(parts[a].sampled & parts[b].sampled, column[first.kept], 0.0)
        if np.isinf(values).any():
            raise DataError(
                f"The sampling covariance {label!r} is infinite in areas "
                f"{first.areas_where(np.isinf(values))}. Correct it, or set the response to NaN."
            )
        if a == b:
            own = {"numbers": {"vardir": values}, "sources": {"vardir": label}}
            checks.sampling_variances(dataclasses.replace(parts[a], **own))  # type: ignore[arg-type]
        sampling[:, a, b] = sampling[:, b, a] = values
    variances = np.einsum("iaa->ia", sampling)
    spread = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlation = sampling / (spread[:, :, None] * spread[:, None, :])
    correlation[:, range(k), range(k)] = 1.0
    singular = np.linalg.eigvalsh(correlation)[:, 0] < _LEAST_EIGENVALUE
    if singular.any():
        raise DataError(
            f"The sampling covariance `vardir` is not positive definite in areas "
            f"{first.areas_where(singular)}. Check that the columns are the upper triangle by rows "
            "(var1, cov12, var2), and covariances, not correlations. A covariance from no more "
            "units than responses is singular: smooth it, or pass the variances alone."
        )
    return sampling
