"""The Box-Cox mixed model's power, its back-transformed EBLUP and its simulator.

The working scale is h((y + shift)/g, λ), where g is a typical value of y + shift.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from saeformula.errors import MethodWarning, count, warn
from saeformula.numerics.arrays import Array
from saeformula.numerics.targets import Target
from saeformula.numerics.transforms import BOX_COX, Power
from saeformula.uncertainty import intervals, mse
from saeformula.uncertainty.engine import Plan
from saeformula.uncertainty.predictor import Bounds, IntervalMethod, MseMethod, MseTerms, Predictor
from saeformula.unit.power import PowerEstimate, estimate_power
from saeformula.unit.slopes.likelihood import MixedEstimator, MixedFit, MixedGls
from saeformula.unit.slopes.predictor import MixedPredictor
from saeformula.unit.slopes.statistics import MixedData

# The ratio of the bootstrap MSE to the known-power one beyond which it is questioned.
_INFLATION = 4


@dataclass(frozen=True)
class Units:
    """What is added to the response, and log g."""

    shift: float
    centre: float

    def logs(self, response: Array) -> Array:
        """Return log((y + shift)/g)."""
        with np.errstate(divide="ignore"):
            return np.log(response + self.shift) - self.centre

    def response(self, working: Array, power: Power) -> Array:
        """Return the y of values on the working scale; −shift or ∞ beyond its range."""
        with np.errstate(over="ignore"):
            return np.exp(BOX_COX.to_log(working, power) + self.centre) - self.shift


@dataclass(frozen=True)
class BoxCoxData:
    """Every unit's `Units.logs`, (R, N). No fewer numbers are sufficient for λ."""

    logs: Array


@dataclass(frozen=True)
class BoxCoxFit:
    """λ (R,), and the linear model on its working scale."""

    power: Array
    linear: MixedFit

    @property
    def converged(self) -> Array:
        """(R,) flags."""
        return self.linear.converged


@dataclass(frozen=True)
class PowerRule:
    """Estimates λ by ``criterion``, with ``estimator`` fitting the linear model at each λ."""

    criterion: str
    estimator: MixedEstimator

    def follow(self, logs: Array, power: Power, ratio: Array) -> tuple[PowerEstimate, Array]:
        """Return λ̂ and Λ̂ for ``logs`` (R, N), starting from ``power`` and ``ratio`` (1, q, q)."""
        design, ratio = self.estimator.design, np.repeat(ratio, len(logs), axis=0)

        def residuals(responses: Array, rows: Array) -> tuple[Array, Array]:
            data, within = design.split(responses)
            found = self.estimator.climb(data, ratio[rows])
            ratio[rows] = found.matrix
            gls = MixedGls(design, ratio[rows], data)
            within -= np.where(found.converged[:, None], gls.step, np.nan) @ design.deviations.T
            weighted = (within + design.expand(gls.weighted_resid)) * (gls.df(False) / gls.rss)[
                :, None
            ]
            return within + design.expand(gls.resid), weighted

        return estimate_power(BOX_COX, logs, residuals, self.criterion, power), ratio

    def search(self, logs: Array) -> PowerEstimate:
        """Estimate λ for one data set (1, N); again if Λ then has a higher maximum elsewhere."""

        def best_ratio(power: Power) -> Array:
            data = self.estimator.design.reduce(BOX_COX.from_log(logs, power))
            return self.estimator.search(data).ratio

        found, followed = self.follow(logs, 0.0, best_ratio(0.0))
        if np.isnan(found.power[0]):
            return found
        best = best_ratio(found.power)
        if np.abs(best - followed).max() <= 1e-4 * (1 + np.abs(best).max()):
            return found
        return self.follow(logs, found.power, best)[0]


class BoxCoxPredictor(Predictor[BoxCoxData, BoxCoxFit]):
    """Predicts h⁻¹(μ, λ) by h⁻¹(μ̂, λ̂), where ``linear`` predicts μ on the working scale.

    ``rule`` is ``None`` if the power is given.
    """

    def __init__(
        self,
        linear: MixedPredictor,
        units: Units,
        logs: Array,
        power: float,
        rule: PowerRule | None,
    ) -> None:
        self.linear, self.units, self.power, self.rule = linear, units, power, rule
        self.data, self.fit = BoxCoxData(logs[None]), BoxCoxFit(np.array([power]), linear.fit)
        self.support = (0.0 - units.shift, np.inf)

    def _around(self, linear: MixedPredictor) -> BoxCoxPredictor:
        return BoxCoxPredictor(linear, self.units, self.data.logs[0], self.power, self.rule)

    def retarget(self, target: Target) -> BoxCoxPredictor:
        """Point the same fit at other area means."""
        other = self._around(self.linear.retarget(target))
        warn_beyond_range(other.linear.estimate, self.power, "area")
        return other

    def _statistics(self, data: BoxCoxData, power: Array) -> MixedData:
        working = BOX_COX.from_log(data.logs, power[:, None])
        return self.linear.design.reduce(working - self.linear.offset)

    def refit(self, data: BoxCoxData) -> BoxCoxFit:
        """Estimate λ again, unless it is given. A replicate with no root stops at the limit."""
        power, start = self.fit.power, self.fit.linear.ratio
        if self.rule is not None:
            estimate, start = self.rule.follow(data.logs, power, start)
            power = estimate.power
        found = np.isfinite(power)
        power = np.where(found, power, self.power)
        linear = self.linear.estimator.fit(self._statistics(data, power), start)
        return BoxCoxFit(power, dataclasses.replace(linear, converged=linear.converged & found))

    @cached_property
    def _near_pole(self) -> Array:
        """Flags of the targets that a negative power often sends to infinity, (K,)."""
        linear, fit = self.linear, self.fit.linear
        prior = ((fit.factor[0].T @ linear.d) ** 2).sum(axis=0) + linear.target.rest_noise
        high = fit.beta[0] @ linear.c + linear.target.rest.offset + 4 * np.sqrt(fit.scale * prior)
        return (self.power < 0) & BOX_COX.outside(np.maximum(high, linear.estimate), self.power)

    def _targets(self, working: Array, power: Array) -> Array:
        """Return h⁻¹. A stray replicate beyond the pole gets NaN, to be left out and counted."""
        values = self.units.response(working, power[:, None])
        return np.where(np.isinf(values) & ~self._near_pole, np.nan, values)

    def predict(self, fit: BoxCoxFit, data: BoxCoxData) -> Array:
        """Return h⁻¹ of the EBLUP."""
        working = self.linear.predict(fit.linear, self._statistics(data, fit.power))
        return self._targets(working, fit.power)

    def direct(self, data: BoxCoxData) -> Array:
        """Return h⁻¹ of the area means of h(y), at the observed power."""
        means = self.linear.direct(self._statistics(data, self.fit.power))
        return self.units.response(means, self.power)

    def _stretch(self, values: Array) -> Array:
        """Return the derivative of the response in the working scale, at responses ``values``."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.exp(self.units.centre + (1 - self.power) * self.units.logs(values))

    def direct_se(self) -> Array:
        """Carry the linear model's over by the delta method."""
        return self.linear.direct_se() * self._stretch(self.direct(self.data)[0])

    def direct_quantile(self, alpha: float) -> float:
        """Return the linear model's."""
        return self.linear.direct_quantile(alpha)

    def terms(self) -> MseTerms:
        """Carry the linear model's over by the delta method, with λ taken as known."""
        terms, factor = self.linear.terms(), self._stretch(self.estimate) ** 2
        return MseTerms(factor * terms.g1, factor * terms.g2, factor * terms.g3)

    @property
    def replicate_cells(self) -> int:
        """Replicates are drawn unit by unit."""
        return self.linear.resample_cells

    def _complete(
        self, fit: BoxCoxFit, effects: Array, errors: Array, rng: np.random.Generator
    ) -> tuple[BoxCoxData, Array]:
        """Build data and targets. An error that leaves the range of h is drawn again within it."""
        linear, power = self.linear, fit.power[:, None]
        means = linear.design.unit_means(fit.linear.beta, effects) + linear.offset
        working = means + errors
        outside = BOX_COX.outside(working, power)
        if outside.any():
            inward = np.sign(power) * np.sqrt(fit.linear.scale)[:, None]
            step, powers = (np.broadcast_to(v, means.shape)[outside] for v in (inward, power))
            room = log_ndtr((means[outside] + 1 / powers) / step)
            within = -ndtri_exp(room - rng.standard_exponential(len(room)))
            working[outside] = means[outside] + step * within
        truth = linear.truth(
            fit.linear, linear.design.reduce(working - linear.offset), effects, rng
        )
        # An infinite estimate of an infinite target must count as an infinite error, not as NaN.
        targets = np.minimum(self._targets(truth, fit.power), np.finfo(float).max)
        return BoxCoxData(BOX_COX.to_log(working, power)), targets

    def simulate(
        self, fit: BoxCoxFit, size: int, rng: np.random.Generator
    ) -> tuple[BoxCoxData, Array]:
        """Draw normal effects and errors."""
        effects = self.linear.draw_effects(fit.linear, size, rng)
        noise = rng.standard_normal((size, self.data.logs.shape[1]))
        return self._complete(fit, effects, np.sqrt(fit.linear.scale)[:, None] * noise, rng)

    def resample(self, size: int, rng: np.random.Generator) -> tuple[BoxCoxData, Array]:
        """Draw effects and errors from the residuals on the transformed scale."""
        return self._complete(self.fit, *self.linear.draw_residuals(size, rng), rng)

    @cached_property
    def share_outside(self) -> float:
        """The share of the units' normal draws that fall outside the range of h."""
        if self.power == 0:
            return 0.0
        fit, design = self.fit.linear, self.linear.design
        means = design.unit_means(fit.beta, np.zeros((1, design.q, design.m)))[0]
        loadings = design.expand(design.effect_part(fit.factor[0].T[..., None] * np.ones(design.m)))
        spread = np.sqrt(fit.scale * (1 + (loadings**2).sum(axis=0)))
        room = np.sign(self.power) * (means + self.linear.offset + 1 / self.power)
        return float(ndtr(-room / spread).mean())

    def _report_redraws(self, plan: Plan) -> None:
        n_draws = plan.n_boot * self.data.logs.shape[1]
        expected = round(self.share_outside * n_draws)
        if expected:
            warn(
                f"About {expected:,} of the {n_draws:,} simulated responses fall outside the range "
                f"of the transform at power {self.power:.3g}, and are drawn again within it. If "
                "that is over 1%, the model fits poorly there: try another `shift`, or power=0.",
                MethodWarning,
            )

    def _resampled_mse(self, plan: Plan, method: MseMethod) -> Array:
        self._report_redraws(plan)
        with np.errstate(over="ignore", invalid="ignore"):
            values = method(self, plan)
        infinite = ~np.isfinite(values)
        if infinite.any():
            warn(
                f"The MSE is infinite in {count(int(infinite.sum()), 'area')}: under a negative "
                "power h⁻¹ has a pole, which the bootstrap reached. Use pred_int(), or power=0.",
                MethodWarning,
            )
        elif self.rule is not None:
            self._report_inflation(values)
        return np.where(infinite, np.inf, values)

    def _report_inflation(self, values: Array) -> None:
        """Warn where the power's error swamps the rest, as a few far-off replicates then rule."""
        terms = self.terms()
        inflated = values > _INFLATION * (terms.g1 + terms.g2 + 2 * terms.g3)
        if inflated.any():
            warn(
                f"In {count(int(inflated.sum()), 'area')} the bootstrap MSE is over {_INFLATION} "
                "times what it would be with the power known, so it may be far too high and vary "
                "between seeds. Rely on pred_int(), or fit with power='ml' or a fixed power.",
                MethodWarning,
            )

    def pivot(self, fit: BoxCoxFit, data: BoxCoxData, truth: Array) -> Array:
        """Return T = [h(target, λ̂) − μ̂]/√g1."""
        working = BOX_COX.from_log(self.units.logs(truth), fit.power[:, None])
        pivot = self.linear.pivot(fit.linear, self._statistics(data, fit.power), working)
        # A target at the pole ranks last, but must not turn the quantiles into ∞ − ∞.
        return np.clip(pivot, -1e100, 1e100)

    def invert_pivot(self, quantile: Array) -> Array:
        """Return h⁻¹(μ̂ + quantile·√g1)."""
        return self.units.response(self.linear.invert_pivot(quantile), self.power)

    def _bootstrap_interval(self, alpha: float, plan: Plan) -> Bounds:
        """Calibrate T, under an estimator that keeps g1 positive."""
        adjusted = self._around(self.linear.adjusted())
        adjusted._report_redraws(plan)
        return intervals.bootstrap(adjusted, alpha, plan)

    def _back_transformed(self, alpha: float, plan: Plan, method: IntervalMethod) -> Bounds:
        lower, upper = method(self.linear, alpha, plan)
        return self.units.response(lower, self.power), self.units.response(upper, self.power)

    @property
    def mse_methods(self) -> dict[str, MseMethod]:
        """h⁻¹ of the EBLUP is not the conditional mean, so only the plain bootstraps apply."""
        shared = {
            "bootstrap": mse.bootstrap,
            "double-bootstrap": mse.double_bootstrap,
            "nonparametric": mse.nonparametric,
        }
        return {
            name: partial(BoxCoxPredictor._resampled_mse, method=m) for name, m in shared.items()
        }

    @property
    def interval_methods(self) -> dict[str, IntervalMethod]:
        """The corrected interval takes the power as known."""
        back = BoxCoxPredictor._back_transformed
        methods: dict[str, IntervalMethod] = {
            "corrected": partial(back, method=intervals.corrected),
            "bootstrap": BoxCoxPredictor._bootstrap_interval,
            "mse": intervals.from_mse,
            "naive": intervals.naive,
            "direct": partial(back, method=intervals.direct),
        }
        if self.rule is not None:
            del methods["corrected"]
        return methods


def warn_beyond_range(working: Array, power: float, noun: str) -> None:
    """Warn of predictions on the working scale that no response is mapped to."""
    n_outside = int(BOX_COX.outside(working, power).sum())
    if n_outside:
        warn(
            f"In {count(n_outside, noun)} the linear prediction lies outside the range of the "
            f"transform at power {power:.3g}, so the estimate is "
            f"{'the lowest possible response' if power > 0 else 'infinite'}. Check the "
            "covariates there, or use power=0, whose range has no end.",
            MethodWarning,
        )
