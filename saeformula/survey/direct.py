"""Direct estimates for areas, and their design-based variances."""

from __future__ import annotations

from dataclasses import replace as changed
from typing import Any

import numpy as np
import pandas as pd

from saeformula.errors import DataError, DataWarning, OptionError, choose, warn
from saeformula.inputs import frames
from saeformula.inputs.arguments import advising
from saeformula.inputs.sample import Sample
from saeformula.numerics.arrays import Array
from saeformula.population.means import which_table
from saeformula.survey.areas import carry_dropped_weights, drawn_rows, read_survey
from saeformula.survey.design import LONELY, complete_numbers, read_stages
from saeformula.survey.indicators import Coverage, Estimand
from saeformula.survey.linearised import Weighted
from saeformula.survey.plausibility import question_range, question_sizes
from saeformula.survey.replicates import read_replicates
from saeformula.survey.simple import simple_table
from saeformula.survey.stages import SamplingStage, Stages
from saeformula.survey.variances import DesignVariances


@advising(
    subset="The design needs every row: set the response to NaN outside the subpopulation.",
    groups="Name the areas in the formula, as in 'y | area'.",
    ids="Pass the clusters as cluster=.",
)
def direct(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    popsize: Any = None,
    method: str | None = None,
    replace: bool = False,
    smooth: bool | str = False,
    missing: str = "drop",
    strata: Any = None,
    cluster: Any = None,
    fpc: Any = None,
    lonely: str = "raise",
    replicates: Any = None,
    replicate_type: str | None = None,
    rho: float | None = None,
    scale: Any = None,
    indicator: str | float = "mean",
    threshold: Any = None,
    denominator: Any = None,
    census: Any = None,
    means: Any = None,
) -> pd.DataFrame:
    """Estimate each area's mean, or another indicator, from its own units, ready for `fh`.

    Under a design, the variance is Σ(1 − f)·n/(n − 1)·Σ(t − t̄)² over the strata, with t the
    clusters' totals of the linearised values, or comes from replicate weights (Särndal, Swensson
    and Wretman 1992). For a mean with no design, each area is a sample of its own (Rao and
    Molina 2015, chapter 2).

    Parameters
    ----------
    formula : str
        ``"y | area"``, or ``"y ~ x | area"`` for the GREG.
    data : table
        All the sampled units. Do not subset it: set the response to NaN outside a subpopulation.
    weights : str, array or Series, optional
        Survey weights. Without them, ``fpc`` or ``popsize`` implies them.
    popsize : Series, dict or str, optional
        The population size by area, or a column of ``data`` (or of ``means``). Its unsampled
        areas get a row. With no design, it brings the finite-population correction.
    method : {"horvitz-thompson", "hajek"}, optional
        Whether Σwy is divided by ``popsize`` or by Σw. The first is the default only for a mean
        with ``popsize`` and no design. The second is usually much more precise.
    replace : bool
        Whether the units were drawn with replacement.
    smooth : bool or "all"
        Replace the ``vardir`` of flagged areas, or of all, by one from variances between and
        within clusters that are pooled over the areas. Use ``"all"`` before a model.
    missing : {"drop", "raise"}
        What to do with rows that have missing values. Dropping them warns, and keeps their place
        in the design. A missing stratum, cluster or design weight is an error.
    strata : str, array or Series, optional
        The strata of the first stage.
    cluster, fpc : str, array, Series or a list of them, optional
        Each stage's clusters, and the number that there were to draw from; first stage first.
        Clusters are nested in strata. ``fpc`` may have one more stage, which is the rows.
    lonely : {"raise", "remove", "certainty", "adjust", "average"}
        The rule for a stratum with one cluster, as in R's survey.
    replicates : list of str, optional
        The columns of full replicate weights.
    replicate_type : {"jk1", "jkn", "brr", "fay", "bootstrap", "sdr"}, optional
        It sets ``scale``, except for ``jkn``.
    rho : float, optional
        Fay's coefficient.
    scale : float or sequence, optional
        What multiplies each replicate's squared deviation: R's ``scale`` times ``rscales``.
    indicator : str or float
        ``mean``, ``total``, ``ratio``, ``headcount``, ``poverty_gap``, ``poverty_severity``,
        ``gini``, ``quintile_share``, ``median``, or a quantile's level such as 0.1.
    threshold : float, str, array or Series, optional
        The poverty line: a number, a column, or a share of the median. By default ``"60%"``.
    denominator : str, array or Series, optional
        The ratio's denominator.
    census, means : table, optional
        For the GREG, the population's units or its means by area, as in ``get_prediction``.

    Returns
    -------
    DataFrame
        By area: ``n direct direct_se vardir cv flag clusters df deff n_eff``. ``flag`` is empty,
        ``"one unit"``, ``"one cluster"``, ``"zero variance"``, ``"complete"``, ``"undefined"`` or
        ``"unsampled"``. ``vardir`` is NaN where the variance is of no use to a model. ``n_eff``
        is the size of the simple random sample that would have that variance.

    Examples
    --------
    >>> survey = sae.datasets.load("california_schools").dropna(subset="strat_weight")
    >>> table = sae.direct("api00 | county", survey, weights="strat_weight", strata="stype")
    >>> table.loc["Alameda", ["direct", "direct_se"]].astype(float).round(1).tolist()
    [695.2, 52.1]
    """
    if not isinstance(smooth, bool) and str(smooth).lower() != "all":
        raise OptionError(f"smooth must be False, True or 'all', not {smooth!r}.")
    layout = {"strata": strata, "cluster": cluster, "fpc": fpc}
    declared = any(value is not None for value in (*layout.values(), replicates))
    lonely, wanted = (
        choose(lonely, LONELY, "lonely"),
        Estimand.read(indicator, threshold, denominator),
    )
    table, source = which_table(means, None if census is None else popsize, census, None)
    _refuse_strays(locals())
    simple = not declared and table is None and wanted.name == "mean"
    hajek = _is_hajek(method, wanted, popsize is not None or census is not None, simple)
    frame = frames.as_frame(data)
    if declared and weights is not None and not _is_by_area(weights, frame):
        complete_numbers(frame, weights, "weights")
    own_sizes = popsize if table is None else None
    sample = read_survey(
        formula, frame, weights, missing, own_sizes, covariates=table is not None, **wanted.numbers
    )
    if simple:
        sample = sample if hajek else carry_dropped_weights(sample, frame, weights)
        return simple_table(sample, popsize, hajek, replace, smooth)

    def read_design(rows: Array, codes: Array, given: Any) -> tuple[Stages, Any]:
        if replicates is None:
            return read_stages(frame, rows, codes, lonely=lonely, **layout), None
        repeated = read_replicates(frame, rows, given, replicates, replicate_type, rho, scale)
        return read_stages(frame, rows, codes, lonely="remove", **layout), repeated

    design, repeated = read_design(sample.kept, sample.codes, sample.numbers.get("weights"))
    if guessed := repeated is not None and cluster is None:
        design = _with_clusters(design, repeated.clusters)
    coverage = Coverage.read(sample, table, source, popsize)
    units = Weighted(sample.codes, _weights(sample, design, coverage, wanted))
    # Weights of N/n sum to N in every sample, so the two methods are one.
    hajek = hajek or (weights is None and fpc is None)
    if carries := not hajek and table is None and not sample.kept.all():
        if weights is None:
            every = np.ones(len(frame), dtype=bool)
            weights = 1 / read_design(every, every.astype(int), None)[0].probability
        weighted = changed(sample, numbers={**sample.numbers, "weights": units.weights})
        carried = carry_dropped_weights(weighted, frame, weights).numbers["weights"]
        units = Weighted(sample.codes, carried)
    found = wanted.estimate(sample, units, coverage, hajek)
    _question(sample, coverage, wanted, hajek, found.estimate)
    inclusion = sizes = None
    if coverage.sizes is not None:
        sizes = coverage.for_sample(coverage.sizes, sample.counts)
        inclusion = None if declared or replace else _inclusion(sample, units.weights)
    errors = DesignVariances(sample, units, found, design, repeated, inclusion, guessed, sizes)
    if carries:
        rows, drawn = drawn_rows(weighted, frame, weights)
        whole = read_design(rows, drawn.codes, drawn.weights)
        errors = errors.carrying(sample.kept[rows], drawn, *whole)
    smoothed = errors.smoothed() if smooth else None
    return errors.table.frame(coverage.areas, coverage.position, smooth, smoothed, "smooth='all'")


def _refuse_strays(options: dict[str, Any]) -> None:
    """Refuse an option that the others would leave without effect."""
    given = {name for name, value in options.items() if value is not None and value is not False}
    given -= {"lonely"} if options["lonely"] == "raise" else set()
    for name, needed in [
        *((name, "replicates") for name in ("replicate_type", "rho", "scale")),
        ("replicates", "weights"),
        ("lonely", "strata"),
    ]:
        if name in given and needed not in given:
            raise OptionError(f"`{name}` needs `{needed}`. Give it too, or leave out `{name}`.")
    for name, other in [("fpc", "replicates"), ("lonely", "replicates"), ("fpc", "replace")]:
        if {name, other} <= given:
            raise OptionError(f"`{name}` cannot be combined with `{other}`. Leave one out.")
    if "table" in given and not options["wanted"].is_linear:
        raise OptionError(
            f"`{options['table']}` gives the GREG, which is for a mean or a total. For a "
            "headcount, write the response as I(income < line)."
        )


def _is_hajek(method: str | None, wanted: Estimand, has_sizes: bool, simple: bool) -> bool:
    choices, reason = ["hajek", "horvitz-thompson"], "it needs `popsize`"
    if not wanted.is_linear:
        choices, reason = ["hajek"], "it is for a mean or a total"
    elif not has_sizes and wanted.name == "mean":
        choices = ["hajek"]
    elif not has_sizes:
        choices = ["horvitz-thompson"]
    reasons = {"horvitz-thompson": reason, "hajek": "for a total it needs `popsize`"}
    chosen = choose(method, choices[::-1] if simple else choices, "method", reasons)
    return chosen == "hajek" or not has_sizes


def _is_by_area(values: Any, frame: pd.DataFrame) -> bool:
    other_index = isinstance(values, pd.Series) and not values.index.equals(frame.index)
    return other_index and all(name in frame.columns for name in values.index.names)


def _with_clusters(design: Stages, clusters: Array) -> Stages:
    """Put the rows of a design without clusters into ``clusters``."""
    first = design.stages[0]
    return changed(design, stages=[SamplingStage.nested(first.parent[first.unit], clusters)])


def _weights(sample: Sample, design: Stages, coverage: Coverage, wanted: Estimand) -> Array:
    """Return the weights given, or else those that the population counts imply."""
    if "weights" in sample.numbers:
        return sample.numbers["weights"]
    if (probability := design.probability).all():
        return 1 / probability
    if probability.any() or design.stages[0].fraction.any():
        raise DataError("`fpc` lacks a stage, so it does not imply the weights. Give `weights`.")
    if coverage.sizes is not None:
        return (coverage.for_sample(coverage.sizes, sample.counts) / sample.counts)[sample.codes]
    if wanted.name == "total":
        raise DataError("A total needs `weights`, `fpc` or `popsize`. Give one of them.")
    return np.ones(len(sample.codes))


def _inclusion(sample: Sample, weights: Array) -> Array:
    if (weights < 1).any():
        raise DataError(
            f"{sample.describe('weights')} is below 1 in areas {sample.areas_where(weights < 1)}, "
            "so it is no inverse of an inclusion probability. Rescale the weights to sum to the "
            "population, or pass replace=True."
        )
    return 1 / weights


def _question(
    sample: Sample, coverage: Coverage, wanted: Estimand, hajek: bool, estimates: Array
) -> None:
    if coverage.sizes is not None:
        question_sizes(sample, coverage.position, coverage.sizes, hajek)
        if not hajek and wanted.name == "mean" and coverage.means is None:
            question_range(sample, sample.areas, estimates)
    elif wanted.name == "total" and not sample.kept.all():
        warn(
            "The totals count the dropped rows as zeros. To take them as missing at random, "
            "give `popsize`.",
            DataWarning,
        )
