"""A linear mixed model computed naively from its definition, with N × N matrices."""

import numpy as np
from scipy import optimize


class DenseModel:
    """y ~ N(Xβ, known + Σ ψⱼ·parts[j])."""

    def __init__(self, y, X, parts, known=0.0):
        self.y, self.X, self.parts, self.known = np.asarray(y), np.asarray(X), parts, known

    def covariance(self, psi):
        return self.known + sum(value * part for value, part in zip(psi, self.parts, strict=True))

    def gls(self, psi):
        inverse = np.linalg.inv(self.covariance(psi))
        cov = np.linalg.inv(self.X.T @ inverse @ self.X)
        return cov @ self.X.T @ inverse @ self.y, cov, inverse

    def loglike(self, psi, restricted):
        beta, cov, inverse = self.gls(psi)
        resid = self.y - self.X @ beta
        df = len(self.y) - restricted * len(beta)
        log_det = np.linalg.slogdet(inverse)[1] + restricted * np.linalg.slogdet(cov)[1]
        return (log_det - df * np.log(2 * np.pi) - resid @ inverse @ resid) / 2

    def maximise(self, start, restricted, log_factor=lambda psi: 0.0):
        def loss(logs):
            return -self.loglike(np.exp(logs), restricted) - log_factor(np.exp(logs))

        options = {"xatol": 1e-9, "fatol": 1e-13}
        return np.exp(
            optimize.minimize(loss, np.log(start), method="Nelder-Mead", options=options).x
        )

    def information(self, psi):
        inverse = self.gls(psi)[2]
        return np.array(
            [[np.trace(inverse @ a @ inverse @ b) / 2 for a in self.parts] for b in self.parts]
        )

    def ml_bias(self, psi):
        _, cov, inverse = self.gls(psi)
        lost = [np.trace(cov @ self.X.T @ inverse @ a @ inverse @ self.X) for a in self.parts]
        return -np.linalg.solve(self.information(psi), lost) / 2

    def terms(self, psi, Z, c, psi_covariance):
        """Return the BLUP of cβ + v, g1, g2, g3 and ∇g1, where Var v = ψ₀."""

        def gain(psi):
            return psi[0] * Z.T @ np.linalg.inv(self.covariance(psi))

        def g1(psi):
            return psi[0] * (1 - np.diag(gain(psi) @ Z))

        def derivative(function):
            steps = 1e-5 * np.diag(psi)
            return np.array(
                [(function(psi + h) - function(psi - h)) / (2 * h.sum()) for h in steps]
            )

        beta, cov, _ = self.gls(psi)
        lever, slopes = c - gain(psi) @ self.X, derivative(gain)
        g3 = np.einsum(
            "jia,ab,lib,jl->i", slopes, self.covariance(psi), slopes, psi_covariance, optimize=True
        )
        blup = c @ beta + gain(psi) @ (self.y - self.X @ beta)
        return blup, g1(psi), np.diag(lever @ cov @ lever.T), g3, derivative(g1).T
