"""The results of a fit."""

from __future__ import annotations

from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from saeformula.errors import NotAvailableError, OptionError, first_few
from saeformula.inputs import frames
from saeformula.inputs.sample import Sample
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import Rows, at_positions
from saeformula.population.domains import domain_of_each_area, read_by
from saeformula.population.means import Population, read_population, read_rows, which_table
from saeformula.population.reducer import Sums, UnitReader
from saeformula.report.estimates import check_alpha
from saeformula.report.layout import Layout, area_layout
from saeformula.report.view import FitView
from saeformula.results.domains import domain_parts, read_domains
from saeformula.results.model import Model
from saeformula.results.prediction import AreaPrediction
from saeformula.results.regions import sampled_regions
from saeformula.uncertainty.derived import Regions, regional_means
from saeformula.uncertainty.domains import DomainMeans
from saeformula.uncertainty.predictor import AnyPredictor
from saeformula.uncertainty.record import FitRecord
from saeformula.uncertainty.terms import normal_quantile

if TYPE_CHECKING:
    from saeformula.report.diagnostics import Diagnostics


class SAEResults(AreaPrediction):
    """A fitted model: its parameters, and its estimates for the sample's own areas.

    It has every member of `AreaPrediction`, for the default target: the rows of an area-level
    model, or each area at its sample's covariate means. `get_prediction` gives the same for a
    population. Tests and confidence limits for coefficients use the normal distribution.

    Examples
    --------
    >>> milk = sae.datasets.load("milk").assign(var=lambda table: table["SD"] ** 2)
    >>> formula = "yi ~ factor(MajorArea) | SmallArea"
    >>> res = sae.fh(formula, milk, vardir="var", size="ni").fit()
    >>> res.vcomp.round(4).to_dict()
    {'sigma2_v': 0.0186}
    """

    _model: Model
    _record: FitRecord
    # The options of ``fit``, spelled for the account of the estimates.
    _options: tuple[tuple[str, str], ...] = ()
    # Whether a population can be given unit by unit even if the sample has one row per area.
    _has_units = False

    def __init__(
        self, model: Model, record: FitRecord, predictor: AnyPredictor, layout: Layout | None = None
    ) -> None:
        areas = model._sample.areas
        super().__init__(
            predictor, layout or area_layout(model._sample, areas, np.arange(len(areas)))
        )
        vars(self).update(_model=model, _record=record)
        record.announce()

    def __repr__(self) -> str:
        model = self._model
        return f"<{model._title} results: {model.formula or model.endog_names}; see .summary()>"

    @property
    def _sample(self) -> Sample:
        return self._model._sample

    def _by_term(self, values: Array, name: str | None = None) -> pd.Series:
        return pd.Series(values, self._model.exog_names, name=name, copy=True)

    def _by_area(self, values: Array, name: str) -> Any:
        return pd.Series(values, self._sample.areas.copy(), name=name, copy=True)

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """The method of the fit."""
        return self._record.method

    @property
    def params(self) -> pd.Series:
        """The regression coefficients. The variance parameters are in `vcomp`."""
        return self._by_term(self._record.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._by_term(np.sqrt(np.diag(self._record.cov_params)))

    @property
    def fe_params(self) -> pd.Series:
        """`params`, by the name that statsmodels' mixed models give them."""
        return self.params

    @property
    def bse_fe(self) -> pd.Series:
        """`bse`, by the name that statsmodels' mixed models give them."""
        return self.bse

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        return self._by_term(2 * ndtr(-np.abs(self.tvalues.to_numpy())))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`.

        Examples
        --------
        >>> res.cov_params().shape
        (4, 4)
        """
        names = self._model.exog_names
        return pd.DataFrame(self._record.cov_params, names, names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence limits for `params`, in columns 0 and 1 as statsmodels does.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Examples
        --------
        >>> res.conf_int().loc["Intercept"].round(2).tolist()
        [0.83, 1.1]
        """
        half_width = normal_quantile(check_alpha(alpha)) * self.bse
        return pd.DataFrame({0: self.params - half_width, 1: self.params + half_width})

    def _for_tests(self) -> Any:
        from statsmodels.base.model import LikelihoodModelResults

        names = self._model.exog_names
        data = SimpleNamespace(cov_names=names, param_names=names, xnames=names)
        stand_in = SimpleNamespace(data=data, k_constant=0)
        results = LikelihoodModelResults(stand_in, self._record.params, self._record.cov_params)
        results.df_resid = self.df_resid
        return results

    def _in_order(self, contrasts: Any) -> Any:
        if isinstance(contrasts, tuple) and len(contrasts) == 2:
            return self._in_order(contrasts[0]), np.asarray(contrasts[1])
        if isinstance(contrasts, list) and all(isinstance(c, pd.Series | dict) for c in contrasts):
            contrasts = pd.DataFrame(contrasts).fillna(0)
        if isinstance(contrasts, pd.Series | dict):
            contrasts = pd.DataFrame([dict(contrasts)])
        if not isinstance(contrasts, pd.DataFrame):
            return contrasts
        names = self._model.exog_names
        if list(contrasts.columns) == list(range(len(names))):
            return contrasts.to_numpy(dtype=float)
        if len(unknown := contrasts.columns.difference(names)):
            raise OptionError(
                f"The hypothesis names {first_few(unknown)}, but the coefficients are "
                f"{first_few(names, 12)}. Use those names, or pass an array in their order."
            )
        return contrasts.reindex(columns=names, fill_value=0).to_numpy(dtype=float)

    def t_test(self, r_matrix: Any, *, use_t: bool = False) -> Any:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array, tuple, Series, dict or DataFrame
            ``"x1 = x2"``, a matrix R or (R, q). A Series, dict or frame is matched to the
            coefficients by name, with 0 for those it lacks.
        use_t : bool
            Whether to use Student's t on `df_resid` in place of the normal distribution.

        Examples
        --------
        >>> res.t_test("Intercept = 1").pvalue.round(2).item()
        0.65
        """
        return self._for_tests().t_test(self._in_order(r_matrix), use_t=use_t)

    def wald_test(self, r_matrix: Any, *, use_f: bool = False, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array, tuple, Series, dict or DataFrame
            As in `t_test`.
        use_f : bool
            Whether to give an F statistic in place of χ².
        scalar : bool
            Whether the statistic is a number, not a 1 × 1 array.

        Examples
        --------
        >>> regions = [{name: 1} for name in res.params.index[1:]]
        >>> bool(res.wald_test(regions).pvalue < 0.001)
        True
        """
        return self._for_tests().wald_test(self._in_order(r_matrix), use_f=use_f, scalar=scalar)

    def f_test(self, r_matrix: Any) -> Any:
        """Do as `wald_test`, with an F statistic on `df_resid` degrees of freedom.

        Those are too many for a term that varies only between a few areas.

        Parameters
        ----------
        r_matrix : str, array, tuple, Series, dict or DataFrame
            As in `t_test`.

        Examples
        --------
        >>> int(res.f_test("factor(MajorArea)[T.2] = 0").df_denom)
        39
        """
        return self.wald_test(r_matrix, use_f=True)

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates: the restricted one after a REML method."""
        return self._record.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, always from the full likelihood at the estimates."""
        return -2 * self._record.full_llf + 2 * self._record.n_parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion, always from the full likelihood at the estimates."""
        return -2 * self._record.full_llf + float(np.log(self.nobs)) * self._record.n_parameters

    @property
    def caic(self) -> float:
        """The conditional AIC of Vaida and Blanchard (2005), for choosing a model to predict."""
        if self._record.caic is None:
            raise NotAvailableError("The conditional AIC is not defined for this fit. Use aic.")
        return self._record.caic

    @property
    def nobs(self) -> int:
        """The number of responses fitted."""
        return int(self._sample.sampled.sum())

    @property
    def df_resid(self) -> int:
        """`nobs` less the number of coefficients."""
        return self.nobs - len(self._record.params)

    @property
    def converged(self) -> bool:
        """Whether the fit converged. A fit at a boundary has."""
        return self._record.converged

    @property
    def at_boundary(self) -> bool:
        """Whether a variance parameter is at the edge of its range, such as a zero variance."""
        return self._record.boundary is not None

    @property
    def vcomp(self) -> pd.Series:
        """The variance parameters."""
        return pd.Series(self._record.vcomp, name="vcomp", dtype=float)

    @property
    def vcomp_se(self) -> pd.Series:
        """The standard errors of `vcomp`. They are only a rough guide near a boundary."""
        return pd.Series(self._record.vcomp_se, name="vcomp_se", dtype=float)

    @property
    def random_effects(self) -> Any:
        """The predicted area effects."""
        return self._by_area(self._record.random_effects, "random_effects")

    @property
    def shrinkage(self) -> Any:
        """B, each area's weight on the regression: 0 keeps the direct estimate, 1 ignores it."""
        if self._record.shrinkage is None:
            raise NotAvailableError(
                "This estimate is no weighted mean of the direct and the regression estimate. "
                "Compare `direct` with `estimate` in summary_frame() instead."
            )
        return self._by_area(self._record.shrinkage, "shrinkage")

    @property
    def eblup(self) -> Any:
        """The estimates for the sample's own areas; the same as `estimate`."""
        return self._layout.label(self._predictor.estimate, "eblup")

    def _predict_rows(self, rows: Rows, position: Array) -> Array:
        """Return one value per design row; ``position`` is its area, or -1 for a new one."""
        effects = at_positions(self._record.random_effects, position)
        return rows.exog @ self._record.params + rows.offset + effects

    def predict(self, newdata: Any = None) -> Any:
        """Predict each row of ``newdata``, or of the fitted data, with its area's effect.

        A row of an area that the fit has not seen gets the regression part alone.

        Parameters
        ----------
        newdata : table, optional
            The covariates and the area of each row.

        Examples
        --------
        >>> res.predict(milk.head(2)).round(2).tolist()
        [1.02, 1.05]
        """
        sample = self._sample
        rows, position, index = sample.rows, sample.codes, sample.index
        if newdata is not None:
            frame = frames.as_frame(newdata, "newdata")
            (rows, position), index = read_rows(sample, frame), frame.index
        return pd.Series(self._predict_rows(rows, position), index.copy(), name="predicted")

    @property
    def fittedvalues(self) -> Any:
        """`predict` for the fitted rows, area effects included."""
        return self.predict().rename("fittedvalues")

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`; NaN for an unsampled area."""
        return (self._sample.endog - self.fittedvalues).rename("resid")

    def _predict_population(self, population: Population) -> AreaPrediction:
        layout = area_layout(self._sample, population.areas, population.target.position)
        return self._prediction(self._predictor.at(population.target), layout)

    def get_prediction(
        self,
        means: Any = None,
        popsize: Any = None,
        census: Any = None,
        nonsample: Any = None,
        *,
        pop_weights: Any = None,
        by: Any = None,
    ) -> AreaPrediction:
        """Estimate the area means of a population, unsampled areas included.

        Give one of ``means``, ``census`` and ``nonsample``. Tables are joined by area label.

        Parameters
        ----------
        means : table, optional
            One row per area: the area column, and the population means of the covariates under
            their own names. A term that is not linear, such as ``log(x)``, needs a column with
            the term's name. For an area-level model, the covariates of the areas wanted, and for a
            panel their periods.
        popsize : str or Series, optional
            With ``means``: a column of it, or a Series by area. It makes the target the mean of
            the finite population, not c'β + v.
        census : table or path, optional
            Every unit of the population, the sampled ones included. A Parquet or CSV file, a
            Parquet folder or a Dask DataFrame is read in batches. For `glmm` the target is the
            realised rate, and a row may hold several trials in the column ``size``.
        nonsample : table or path, optional
            The same, but only the units outside the sample.
        pop_weights : str, array or Series, optional
            With ``census`` or ``nonsample``: the number of like units that each row stands for,
            which need not be whole.
        by : str or list of str, optional
            Columns of ``census`` or ``nonsample`` to report by instead of the model's areas:
            larger regions, smaller ones, or groups that cut across them.

        Examples
        --------
        >>> schools = sae.datasets.load("california_schools")
        >>> fit = sae.ner("api00 ~ meals | county", schools.query("srs == 1")).fit()
        >>> fit.get_prediction(census=schools).estimate.head(2).round().to_dict()
        {'Alameda': 675.0, 'Amador': 735.0}
        """
        table, source = which_table(means, popsize, census, nonsample, pop_weights)
        columns = read_by(by, table)
        if table is None:
            return self._prediction(self._predictor, self._layout)
        if (
            self._sample.level != "unit"
            and not self._has_units
            and (table != "means" or popsize is not None)
        ):
            raise OptionError(
                "An area-level model has no units, so it takes no census, nonsample or popsize. "
                "Pass means=, with one row of covariates per area (and period)."
            )
        if columns and columns != self._sample.design.area_columns:
            return self._predict_domains(table, source, pop_weights, columns)
        return self._predict_table(table, source, popsize, pop_weights)

    def _predict_domains(
        self, table: str, source: Any, weights: Any, by: tuple[Any, ...]
    ) -> AreaPrediction:
        """Predict by the columns ``by``. Whole areas are estimated as always, and then averaged."""
        reader, source, sums = read_domains(self._sample, table, source, weights, by)
        lacks_areas = table == "nonsample" and not self._sample.areas.isin(sums.labels[1]).all()
        if (domain := domain_of_each_area(sums)) is None or lacks_areas:
            return self._predict_parts(reader, source, sums)
        areas = self._predict_table(table, source, None, reader.weights)
        size = self._population_sizes(areas, sums.by(1)[:, 0], table)
        regions, totals = (
            Regions(domain, size / np.bincount(domain, size)[domain], len(sums.labels[0])),
            areas._layout.n,
        )
        n = np.bincount(domain, totals).astype(totals.dtype)
        return self._prediction(
            regional_means(areas._predictor, regions), Layout(sums.labels[0], n, n > 0)
        )

    def _population_sizes(self, areas: AreaPrediction, listed: Array, table: str) -> Array:
        """Return the sizes of the ``areas``, of whose units ``table`` has ``listed``."""
        return listed + areas._layout.n * (table == "nonsample")

    def _predict_parts(self, reader: UnitReader, source: Any, sums: Sums) -> AreaPrediction:
        """Predict domains that cut across areas."""
        # The mean of a transformed response is not that of its units' transforms.
        is_finite = self._predictor.support[0] == -np.inf
        parts, layout = domain_parts(self._sample, reader, source, sums, is_finite=is_finite)
        return self._prediction(DomainMeans(self._predictor, parts), layout)

    def _predict_table(self, table: str, source: Any, popsize: Any, weights: Any) -> AreaPrediction:
        """Predict for ``source``, which was given as the argument named ``table``."""
        population = read_population(self._sample, table, source, popsize, weights)
        prediction = self._predict_population(population)
        if table != "means":
            return prediction
        frame = frames.as_frame(source, table)
        by_area = pd.DataFrame(frame).set_axis(self._sample.design.areas(frame, table)[1])
        return self._prediction(prediction._predictor, replace(prediction._layout, source=by_area))

    def _summary_facts(self) -> list[tuple[str, str]]:
        """Return the model's own rows for the head of `summary`."""
        return []

    def _summary_vcomp(self) -> pd.DataFrame:
        """Return the variance parameters for `summary`, as columns ``estimate`` and ``se``."""
        return pd.DataFrame({"estimate": self.vcomp, "se": self.vcomp_se})

    def _regression_fit(self) -> Array:
        """Return the rows' predictions without area effects, (N,) or (N, responses)."""
        rows = self._sample.rows
        if self._sample.level == "panel":
            return rows.exog @ self._record.params + rows.offset
        return self._predict_rows(rows, np.full(len(rows.offset), -1))

    def _unit_residuals(self) -> Array | None:
        """Return y − x'β̂ on the scale where the units' errors are normal, if there is one."""
        sample = self._sample
        if sample.level != "unit":
            return None
        return sample.endog - sample.rows.offset - sample.rows.exog @ self._record.params

    def _fit_view(self) -> FitView:
        return FitView(
            results=self,
            title=self._model._title,
            sample=self._sample,
            record=self._record,
            predictor=self._predictor,
            layout=self._layout,
            facts=self._summary_facts,
            variances=self._summary_vcomp,
            regression_fit=self._regression_fit,
            unit_residuals=self._unit_residuals,
            options=self._model._options + self._options,
        )

    def diagnostics(
        self,
        neighbors: Any = None,
        *,
        outlier_limit: float = 3.0,
        by: Any = None,
        weights: Any = None,
    ) -> Diagnostics:
        """Check the model against its residuals and against the direct estimates.

        Parameters
        ----------
        neighbors : optional
            Which areas adjoin, in any form that ``spatial_fh`` takes. It adds Moran's I.
        outlier_limit : float
            An area is listed as outlying if its standardised residual is beyond this.
        by, weights : Series, array or str, optional
            The large regions in which the model is compared with the direct estimates, and the
            areas' weights; as in `aggregate`. By default all areas together, weighted equally.

        Returns
        -------
        Diagnostics
            It prints as a report, and has ``tests``, ``measures``, ``outliers``, ``residuals``,
            ``local``, ``publication`` and ``regions``.

        Examples
        --------
        >>> res.diagnostics(by="MajorArea", weights="ni").regions["z"].round(1).tolist()
        [-0.5, -1.3, -0.3, -0.5]
        """
        from saeformula.report.diagnostics import diagnose

        regions = sampled_regions(self._predictor, self._layout, by, weights)
        return diagnose(self._fit_view(), neighbors, outlier_limit, regions)
