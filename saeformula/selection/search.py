"""Choosing the terms of a model."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import (
    ConvergenceWarning,
    DataWarning,
    EstimationError,
    OptionError,
    SAEWarning,
    choose,
    count,
    first_few,
    warn,
)
from saeformula.inputs import frames
from saeformula.progress import with_progress
from saeformula.results.model import Model
from saeformula.results.results import SAEResults
from saeformula.selection.candidates import Candidates, Subset, peek, read_unchecked
from saeformula.selection.collinearity import without_collinear
from saeformula.selection.fence import adaptive_fence
from saeformula.selection.lasso import assign_folds
from saeformula.selection.lasso_search import by_lasso, read_clusters
from saeformula.uncertainty.resampling import Plan

CRITERIA = ("aic", "bic", "caic", "fence")
SEARCHES = ("stepwise", "backward", "forward", "all", "lasso")


@dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """The outcome of `select`.

    Attributes
    ----------
    results : SAEResults
        The fit of the chosen model.
    formula : str
    terms : list of str
        Its terms, without the intercept.
    table : DataFrame
        Every model tried, the chosen one first.
    fence_curve : Series or None
        For the fence: at each cutoff, the share of replicates that agree on one model.
    """

    results: SAEResults
    formula: str
    terms: list[str]
    table: pd.DataFrame
    fence_curve: pd.Series | None = None

    def __repr__(self) -> str:
        heading = f"Chosen from {count(len(self.table), 'model')}: {self.formula}"
        return f"{heading}\n{self.table.head(10).to_string(float_format='{:.2f}'.format)}"


def select(
    model: Callable[..., Any],
    formula: str,
    data: Any,
    *,
    criterion: str = "aic",
    search: str | None = None,
    keep: str | Sequence[str] = (),
    method: str | None = None,
    n_boot: int = 1000,
    rng: Any = None,
    progress: bool | None = None,
    folds: int | None = None,
    cluster: Any = None,
    **options: Any,
) -> Selection:
    """Choose among the terms of a formula: ``select(sae.fh, "y ~ . | area", data, vardir="D")``.

    Every candidate is fitted to the rows that the full model uses. A factor stays or goes as a
    whole, and an interaction keeps the terms that it contains. A term that is collinear with
    earlier ones is dropped, with a warning. The MSEs and intervals of the
    chosen fit do not allow for the choice.

    Parameters
    ----------
    model : callable
        A model's function, such as ``sae.fh`` or ``sae.ner``.
    formula : str
        The largest model.
    data : table
    criterion : {"aic", "bic", "caic", "fence"}
        The last is the adaptive fence of Jiang, Rao, Gu and Nguyen (2008).
    search : {"stepwise", "backward", "forward", "all", "lasso"}, optional
        ``"stepwise"``, the default, starts from the full model and drops or adds one term at a
        time. The fence always considers all subsets. ``"lasso"`` (for ``fh``, ``ner``, ``lmm`` and
        ``ebp``) takes no criterion: it cross-validates a lasso with the model's ``weights``, and
        takes the largest penalty within one standard error of the best. It needs scikit-learn.
    keep : str or list of str
        Terms that stay in. Those with a random slope or a spline always do.
    method : str, optional
        Passed to ``fit``.
    n_boot, rng
        The fence's number of replicates; and the seed of those, or of the lasso's folds.
    progress : bool, optional
        Whether to show a bar; by default for a slow search on a terminal or in a notebook.
    folds : int, optional
        The lasso's number of folds; 10 by default.
    cluster : str, array or Series, optional
        The groups that the folds keep whole. By default, the formula's finest grouping.
    **options
        The model's own arguments, such as ``vardir``.

    Returns
    -------
    Selection
        With ``results``, ``formula``, ``terms`` and ``table``.

    Examples
    --------
    >>> survey = sae.datasets.load("california_schools").query("srs == 1")
    >>> sae.select(sae.ner, "api00 ~ meals + ell + col.grad | county", survey).terms
    ['meals', 'ell', 'col.grad']
    """
    if isinstance(model, type) and issubclass(model, Model):
        model = model.from_formula  # type: ignore[attr-defined]
    if not callable(model):
        raise OptionError(
            "`model` must be a model's function, followed by its arguments: "
            "select(sae.fh, 'y ~ x1 + x2 | area', data, vardir='D')."
        )
    if isinstance(formula, list | tuple):
        raise OptionError("select takes one formula. Choose each response's terms with sae.fh.")
    criterion = choose(criterion, CRITERIA, "criterion")
    reasons = dict.fromkeys(SEARCHES, "the fence considers all subsets")
    search = choose(search, ["all"] if criterion == "fence" else SEARCHES, "search", reasons)
    frame, curve = frames.as_frame(data), None
    if search == "lasso":
        if criterion != "aic":
            raise OptionError("The lasso chooses by cross-validation. Leave `criterion` out.")
        sample = read_unchecked(formula, frame, options)
        candidates = Candidates(model, formula, frame, options, keep, sample)
        clusters, generator = (
            read_clusters(sample, frame, cluster),
            np.random.default_rng(Plan.create(2, rng).seed),
        )
        fold = assign_folds(clusters, 10 if folds is None else folds, generator)
        best, table = by_lasso(candidates, method, fold)
    elif folds is not None or cluster is not None:
        raise OptionError(
            "`folds` and `cluster` belong to search='lasso'. Use it, or leave them out."
        )
    else:
        candidates = _estimable(model, formula, frame, options, keep)
        if search == "forward" and not candidates.is_admissible(candidates.kept):
            raise OptionError("With no intercept, a forward search needs a first term in keep=.")
        if criterion == "fence":
            best, table, curve = _by_fence(candidates, method, Plan.create(n_boot, rng))
        else:
            best, table = _Search(candidates, criterion, method, progress).run(search)
    # What there is to say about the data was said when the full model was built, if it was.
    with nullcontext() if search == "lasso" else _ignoring(DataWarning):
        results = candidates.fit(best, method)
    return Selection(results, candidates.formula(best), candidates.names(best), table, curve)


def _estimable(
    model: Callable[..., Any], formula: str, frame: pd.DataFrame, options: dict[str, Any], keep: Any
) -> Candidates:
    if (sample := peek(formula, frame, options)) is not None:
        written = Candidates(model, formula, frame, {}, keep, sample)
        if (subset := without_collinear(written, written.full)) != written.full:
            formula = written.formula(subset)
    return Candidates(
        model, formula, frame, options, keep, model(formula, frame, **options)._sample
    )


@contextmanager
def _ignoring(category: type[Warning]) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def _table(candidates: Candidates, subsets: Iterable[Subset], **columns: Any) -> pd.DataFrame:
    terms = [" + ".join(candidates.names(subset)) or "1" for subset in subsets]
    return pd.DataFrame(columns, pd.Index(terms, name="terms"))


class _Search:
    """Fits candidates, once each, and remembers their criterion."""

    def __init__(
        self, candidates: Candidates, criterion: str, method: str | None, progress: bool | None
    ) -> None:
        self.candidates, self.criterion, self.method = candidates, criterion, method
        self.progress = progress
        self.scores: dict[Subset, float] = {}
        self.sizes: dict[Subset, int] = {}

    def best_of(self, subsets: list[Subset]) -> Subset:
        """Return the first of the subsets with the lowest criterion."""
        new = [subset for subset in subsets if subset not in self.scores]
        for subset in with_progress(new, "Selecting", self.progress, len(new)):
            with _ignoring(SAEWarning):
                fit = self.candidates.fit(subset, self.method)
            score = float(getattr(fit, self.criterion))
            self.scores[subset] = score if fit.converged and np.isfinite(score) else np.inf
            self.sizes[subset] = len(fit.params)
        return min(subsets, key=self.scores.__getitem__)

    def run(self, search: str) -> tuple[Subset, pd.DataFrame]:
        """Return the best subset found, and the table of all that were tried."""
        candidates = self.candidates
        if search == "all":
            best = self.best_of(candidates.subsets())
        else:
            best = candidates.kept if search == "forward" else candidates.full
            moves = {"add": search != "backward", "drop": search != "forward"}
            while (step := self.best_of([best, *candidates.steps(best, **moves)])) != best:
                best = step
        self._report_failures()
        ranked = sorted(self.scores, key=lambda subset: (self.scores[subset], subset != best))
        scores = np.array([self.scores[subset] for subset in ranked])
        scores[np.isinf(scores)] = np.nan
        columns = {self.criterion: scores, "difference": scores - scores[0]}
        sizes = [self.sizes[subset] for subset in ranked]
        return best, _table(candidates, ranked, coefficients=sizes, **columns)

    def _report_failures(self) -> None:
        failed = [self.candidates.formula(s) for s, score in self.scores.items() if score == np.inf]
        problem = f"did not converge or had no {self.criterion}"
        if len(failed) == len(self.scores):
            raise EstimationError(f"Every model tried {problem}. Use another method or criterion.")
        if failed:
            warn(
                f"{count(len(failed), 'model')} {problem}, and could not be chosen: "
                f"{first_few(failed, 3)}.",
                ConvergenceWarning,
            )


def _by_fence(
    candidates: Candidates, method: str | None, plan: Plan
) -> tuple[Subset, pd.DataFrame, pd.Series]:
    subsets = candidates.subsets()
    with _ignoring(SAEWarning):
        full = candidates.fit(candidates.full, method)
    if not full.converged:
        raise EstimationError(
            "The full model did not converge. Use fewer terms, or another method."
        )
    left_out = [
        [column for k in candidates.full - subset for column in candidates.columns[k]]
        for subset in subsets
    ]
    params, cov = full.params.to_numpy(), full.cov_params().to_numpy()
    fence = adaptive_fence(params, cov, left_out, plan.n_boot, np.random.default_rng(plan.seed))
    table = _table(
        candidates,
        subsets,
        coefficients=[len(params) - len(columns) for columns in left_out],
        lack_of_fit=fence.lack_of_fit,
        inside=fence.lack_of_fit <= fence.cutoff,
        frequency=fence.frequency,
    )
    others = np.arange(len(subsets)) != fence.choice
    order = np.lexsort((fence.lack_of_fit, -fence.frequency, others))
    curve = pd.Series(fence.agreement, pd.Index(fence.cutoffs, name="cutoff"), name="agreement")
    return subsets[fence.choice], table.iloc[order], curve
