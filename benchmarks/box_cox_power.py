"""Compare the zero-skewness and ML powers, and measure the intervals, on 15 areas of 5 units.

    python -m benchmarks.box_cox_power [--samples 2000] [--intervals 100] [--powers 0 0.5 1]

The design is Sugasawa and Kubokawa's: h(y, λ) = 1 + 2x + v + e, with x fixed and uniform on (4, 8),
sd(v) = 1 and sd(e) = 1.5. Prints a Markdown table; brackets hold Monte Carlo standard errors.
"""

import argparse
import warnings

import numpy as np
from scipy.special import inv_boxcox

import saeformula as sae

AREAS, UNITS, N_BOOT = 15, 5, 119


class Study:
    """The design at one true power."""

    def __init__(self, power):
        self.power, self.area = power, np.repeat(np.arange(AREAS), UNITS)
        x = np.random.default_rng(2026).uniform(4, 8, len(self.area))
        self.exog = np.column_stack([np.ones(len(x)), x])

    def draw(self, size, rng):
        """Return responses (size, N) and targets (size, m)."""
        mean = self.exog @ [1, 2] + rng.normal(size=(size, AREAS))[:, self.area]
        responses = inv_boxcox(mean + 1.5 * rng.normal(size=mean.shape), self.power)
        return responses, inv_boxcox(mean.reshape(size, AREAS, UNITS).mean(axis=2), self.power)

    def fit(self, response, criterion):
        return sae.BoxCoxMixed(response, self.exog, self.area, power=criterion).fit()

    def powers(self, responses, criterion):
        """Estimate the power of all samples at once, each searched from 0 as a fit is."""
        predictor = self.fit(responses[0], criterion)._predictor
        logs = predictor.scale.logs(responses)
        return predictor.rule.follow(logs, 0.0, predictor.fit.linear.ratio)[0].power

    def coverage(self, responses, targets, criterion, rng):
        """Return the naive and bootstrap coverage of each sample that has a root, (n, 2)."""
        rates = []
        for response, truth in zip(responses, targets, strict=True):
            try:
                res = self.fit(response, criterion)
            except sae.EstimationError:
                continue
            bounds = (res.pred_int(0.05, m, n_boot=N_BOOT, rng=rng) for m in ("naive", "bootstrap"))
            rates.append([((b["lower"] < truth) & (truth < b["upper"])).mean() for b in bounds])
        return np.array(rates)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--intervals", type=int, default=100, help="samples that get intervals")
    parser.add_argument("--powers", type=float, nargs="+", default=[0, 0.5, 1])
    args = parser.parse_args()
    warnings.simplefilter("ignore", sae.SAEWarning)
    print("| power | estimator | bias | root MSE | no root (%) | naive (%) | bootstrap (%) |")
    print("|--:|---|--:|--:|--:|--:|--:|")
    for power in args.powers:
        study, rng = Study(power), np.random.default_rng([2026, round(1000 * abs(power))])
        responses, targets = study.draw(args.samples, rng)
        for criterion in ("skewness", "ml"):
            powers = study.powers(responses, criterion)
            found = np.abs(powers) < 5
            errors, first = powers[found] - power, slice(args.intervals)
            rates = 100 * study.coverage(responses[first], targets[first], criterion, rng)
            shown = (f"{r.mean():.1f} ({r.std(ddof=1) / np.sqrt(len(r)):.1f})" for r in rates.T)
            print(
                f"| {power:g} | {criterion} | {errors.mean():+.3f} | "
                f"{np.sqrt((errors**2).mean()):.3f} | {100 - 100 * found.mean():.1f} | "
                f"{' | '.join(shown)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
