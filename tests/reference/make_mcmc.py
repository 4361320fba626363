"""Sample two BYM2 posteriors by Metropolis steps, with no code of the package.

    python -m tests.reference.make_mcmc

The data are the simulated map of tests/dense_terms.py. The priors are P(σ > 1) = 0.01 for counts,
P(σ > 3) = 0.05 for the normal model, and P(φ < 0.5) = 2/3.
"""

import json
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from tests.dense_terms import dummies, scaled_field, simulated_map

CHAINS, STEPS, BURN = 400, 1200, 300
table, pairs = simulated_map()
values, vectors = np.linalg.eigh(scaled_field(pairs, table["area"]))
values = np.where(values > 1e-9, values, 0.0)
X, REGIONS = np.column_stack([np.ones(len(table)), table["x"]]), dummies(table["region"], range(6))
SEEN = table["y"].notna().to_numpy()


def distance(phi):
    moved = np.multiply.outer(phi, values[values > 0] - 1)
    return np.sqrt((moved - np.log1p(moved)).sum(axis=-1))


RATE = brentq(lambda r: np.expm1(-r * distance(0.5)) / np.expm1(-r * distance(1.0)) - 2 / 3, -9, 50)


LOGITS = np.linspace(-14, 14, 2801)
SHARE_PRIOR = np.log(np.gradient(distance(expit(LOGITS)))) - RATE * distance(expit(LOGITS))


def linear(state):
    """A state holds log σ of the regions and of the areas, logit φ, β, and standard normals."""
    region, area, phi = np.exp(state[:, :1]), np.exp(state[:, 1:2]), expit(state[:, 2:3])
    field = (np.sqrt(1 - phi + phi * values) * state[:, 11:]) @ vectors.T
    return state[:, 3:5] @ X.T + region * state[:, 5:11] @ REGIONS.T + area * field


def log_density(state, loglike, rate):
    prior = np.interp(state[:, 2], LOGITS, SHARE_PRIOR, -np.inf, -np.inf)
    prior += (state[:, :2] - rate * np.exp(state[:, :2])).sum(axis=1)
    return prior - (state[:, 5:] ** 2).sum(axis=1) / 2 + loglike(linear(state)[:, SEEN]).sum(axis=1)


def sample(loglike, rate, intercept, response):
    rng, size = np.random.default_rng(0), 11 + len(table)
    state = 0.1 * rng.normal(size=(CHAINS, size))
    state[:, 3] += intercept
    current, draws = log_density(state, loglike, rate), []
    for step in range(STEPS):
        # Directions follow the chains' spread while they burn in, and then stay.
        if step <= BURN and step % 50 == 0:
            axes = np.linalg.cholesky(np.cov(state.T)).T
        for axis in axes:
            trial = state + 1.5 * rng.normal(size=(CHAINS, 1)) * axis
            found = log_density(trial, loglike, rate)
            taken = np.log(rng.uniform(size=CHAINS)) < found - current
            state[taken], current[taken] = trial[taken], found[taken]
        if step > BURN and step % 10 == 0:
            variances = np.exp(2 * state[:, :2]), expit(state[:, 2])
            draws.append(np.column_stack([*variances, response(linear(state))]))
    draws = np.array(draws)
    flat, errors = draws.reshape(-1, draws.shape[2]), draws.mean(axis=0).std(axis=0) / CHAINS**0.5
    found = {"mean": flat.mean(axis=0), "sd": flat.std(axis=0), "mc_error": errors}
    found.update(zip(("lower", "upper"), np.quantile(flat, [0.025, 0.975], axis=0), strict=True))
    return {name: np.round(own, 6).tolist() for name, own in found.items()}


if __name__ == "__main__":
    y, variance, hits, n = table.loc[SEEN, ["y", "D", "hits", "n"]].to_numpy().T
    found = {
        "columns": "sigma2_region, sigma2_area, phi_area, then the areas",
        "normal": sample(
            lambda t: -((y - t) ** 2) / variance / 2, -np.log(0.05) / 3, 10, np.asarray
        ),
        "binomial": sample(lambda t: hits * t - n * np.logaddexp(0, t), -np.log(0.01), -1, expit),
    }
    Path(__file__).with_name("bym2_mcmc.json").write_text(
        json.dumps(found) + "\n", encoding="utf-8"
    )
