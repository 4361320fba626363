"""Block-diagonal models computed from their definition, with numerical derivatives."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import optimize

from saeformula.numerics.arrays import take
from tests.dense import DenseModel


def slopes(function, psi, step=1e-4):
    steps = step * np.eye(len(psi))
    return np.array([(function(psi + h) - function(psi - h)) / (2 * step) for h in steps])


class DenseCells(DenseModel):
    """y = Xβ + v + e on N cells, with NaN where unobserved; Cov v and Cov e are functions of ψ."""

    def __init__(self, y, X, effect_cov, error_cov):
        self.seen = ~np.isnan(y)
        self.y, self.X, self.all_X = y[self.seen], X[self.seen], X
        self.effect_cov, self.error_cov = effect_cov, error_cov

    def covariance(self, psi):
        return (self.effect_cov(psi) + self.error_cov(psi))[np.ix_(self.seen, self.seen)]

    def climb(self, start, restricted, psi_of=np.asarray):
        options = {"xatol": 1e-8, "fatol": 1e-12, "maxiter": 3000}
        found = optimize.minimize(
            lambda free: -self.loglike(psi_of(free), restricted),
            start,
            method="Nelder-Mead",
            options=options,
        )
        return psi_of(found.x)

    def gain(self, psi):
        return self.effect_cov(psi)[:, self.seen] @ np.linalg.inv(self.covariance(psi))

    def g1(self, psi):
        return self.effect_cov(psi) - self.gain(psi) @ self.effect_cov(psi)[self.seen]

    def estimator_moments(self, psi, restricted):
        """Return the inverse information, and the bias of Cox and Snell."""
        self.parts, inverse = slopes(self.covariance, psi), self.gls(psi)[2]
        V = np.linalg.inv(self.information(psi))
        bend = np.tensordot(V, slopes(lambda at: slopes(self.covariance, at), psi), 2)
        bias = -V @ [np.trace(inverse @ part @ inverse @ bend) / 4 for part in self.parts]
        return V, bias + (0 if restricted else self.ml_bias(psi))

    def predict(self, psi, restricted):
        """Return the BLUP of every cell and N × N matrices: G1, G2, G3 and the MSE's estimator.

        The estimator is G1 + G2 + G3 less the bias of G1(ψ̂), by Taylor's theorem.
        """
        (beta, cov, _), (V, bias) = self.gls(psi), self.estimator_moments(psi, restricted)
        blup = self.all_X @ beta + self.gain(psi) @ (self.y - self.X @ beta)
        lever, moves = self.all_X - self.gain(psi) @ self.X, slopes(self.gain, psi)
        g1, g2 = self.g1(psi), lever @ cov @ lever.T
        g3 = np.einsum("jl,jia,lka->ik", V, moves @ self.covariance(psi), moves, optimize=True)
        g1_bias = np.tensordot(bias, slopes(self.g1, psi), 1)
        g1_bias += np.tensordot(V, slopes(lambda at: slopes(self.g1, at), psi), 2) / 2
        return blup, g1, g2, g3, g1 + g2 + g3 - g1_bias


def refitted(prediction, params, size, seed=0):
    """Simulate at ``params`` and refit in one batch; yield each sample's prediction and truth."""
    base = prediction._predictor
    true_fit = base.estimator.at(np.array([params], dtype=float), base.data, base.fit.converged)
    data, truth = base.simulate(true_fit, size, np.random.default_rng(seed))
    fits = base.refit(data)
    assert fits.converged.all()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The bias correction")
        for row in range(size):
            one = replace(base, data=take(data, [row]), fit=take(fits, [row]))
            yield prediction._prediction(one, prediction._layout), truth[row]
