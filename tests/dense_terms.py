"""Models with several random terms, from their definitions, with dense matrices."""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components


def dummies(labels, levels):
    return (np.asarray(labels)[:, None] == np.asarray(levels)).astype(float)


def scaled_field(pairs, levels):
    """The covariance of a scaled ICAR field, with islands and several parts."""
    links = np.zeros((len(levels), len(levels)))
    first, second = (pd.Index(levels).get_indexer(pairs.dropna().iloc[:, k]) for k in (0, 1))
    links[first, second] = links[second, first] = 1
    covariance, part = np.eye(len(levels)), connected_components(links)[1]
    for members in (np.flatnonzero(part == k) for k in np.unique(part)):
        if len(members) > 1:
            own = links[np.ix_(members, members)]
            inverse = np.linalg.pinv(np.diag(own.sum(axis=1)) - own, hermitian=True, rcond=1e-10)
            covariance[np.ix_(members, members)] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return covariance


class DenseModel:
    """A population whose values have the covariance Σ ψⱼ·parts[j] + known, and its sample."""

    def __init__(self, y, x, parts, known=0.0):
        self.seen, self.x, self.parts = ~np.isnan(y), x, np.array(parts)
        self.y, self.known = y[self.seen], np.diag(np.broadcast_to(known, len(y))[self.seen])
        self.own = self.parts[:, self.seen][:, :, self.seen]

    def solve(self, psi):
        inverse, x = np.linalg.inv(np.tensordot(psi, self.own, 1) + self.known), self.x[self.seen]
        cov = np.linalg.inv(x.T @ inverse @ x)
        return inverse, cov, inverse - inverse @ x @ cov @ x.T @ inverse

    def loglike(self, psi, restricted=True):
        inverse, cov, projector = self.solve(psi)
        df = len(self.y) - restricted * len(cov)
        dets = np.linalg.slogdet(inverse)[1] + restricted * np.linalg.slogdet(cov)[1]
        return (dets - df * np.log(2 * np.pi) - self.y @ projector @ self.y) / 2

    def information(self, psi, restricted=True):
        moved = self.solve(psi)[2 if restricted else 0] @ self.own
        return np.einsum("aij,bji->ab", moved, moved) / 2

    def score(self, psi, restricted=True):
        inverse, _, projector = self.solve(psi)
        pull, traces = projector @ self.y, self.own * (projector if restricted else inverse)
        return (self.own @ pull @ pull - traces.sum(axis=(1, 2))) / 2

    def blup(self, psi, weights):
        """Return the weights on y of the BLUP of weights·(population), then g1 and g2."""
        (inverse, cov, _), whole = self.solve(psi), np.tensordot(psi, self.parts, 1)
        cross, x = (weights @ whole)[:, self.seen], self.x[self.seen]
        lever = weights @ self.x - cross @ inverse @ x
        g1 = (weights @ whole * weights).sum(axis=1) - (cross @ inverse * cross).sum(axis=1)
        return (cross + lever @ cov @ x.T) @ inverse, g1, np.diag(lever @ cov @ lever.T)

    def g3(self, psi, weights, restricted=True):
        """Σ Cov(ψ̂)ⱼₖ·Cov(∂θ̃/∂ψⱼ, ∂θ̃/∂ψₖ)."""
        steps = 1e-6 * np.abs(psi).max() * np.eye(len(psi))
        slopes = [self.blup(psi + s, weights)[0] - self.blup(psi - s, weights)[0] for s in steps]
        slopes = np.array(slopes) / (2 * steps[0, 0])
        moved = slopes @ (np.tensordot(psi, self.own, 1) + self.known)
        cov = np.linalg.inv(self.information(psi, restricted))
        return np.einsum("ab,aki,bki->k", cov, moved, slopes)


def laplace_loglike(row_loglike, x, z, covariance, beta):
    """Laplace's approximation, by differences and dense Newton steps."""
    values, vectors = np.linalg.eigh(covariance)
    f, h = z @ vectors * np.sqrt(np.maximum(values, 0)), 1e-3
    b = np.zeros(f.shape[1])
    for _ in range(30):
        low, middle, high = (row_loglike(x @ beta + f @ b + s) for s in (-h, 0, h))
        hessian = f.T * (2 * middle - low - high) / h**2 @ f + np.eye(len(b))
        b += np.linalg.solve(hessian, f.T @ (high - low) / (2 * h) - b)
    return middle.sum() - b @ b / 2 - np.linalg.slogdet(hessian)[1] / 2


def simulated_map(seed=0, side=5):
    """Simulate a map of a grid, a chain and two islands, with direct estimates and counts."""
    rng, m = np.random.default_rng(seed), side * side + 6
    cells = np.arange(side * side).reshape(side, side)
    links = [*zip(cells[:, 1:].flat, cells[:, :-1].flat, strict=True)]
    links += [
        *zip(cells[1:].flat, cells[:-1].flat, strict=True),
        *((m - k, m - k - 1) for k in (3, 4, 5)),
    ]
    names = np.array([f"a{k:03}" for k in range(m)])
    pairs = pd.DataFrame([*names[np.array(links)], (names[-1], None), (names[-2], None)])
    values, vectors = np.linalg.eigh(0.7 * scaled_field(pairs, names) + 0.3 * np.eye(m))
    x, region, n = rng.normal(size=m), np.arange(m) % 6, np.arange(m) % 7 + 1
    effects = vectors * np.sqrt(values) @ vectors.T @ rng.normal(size=m)
    theta = x + effects + 0.8 * rng.normal(size=6)[region]
    table = pd.DataFrame({"area": names, "region": region, "x": x, "D": 0.7 / n, "n": 12 * n})
    table["y"] = 10 + theta + rng.normal(size=m) * np.sqrt(table["D"])
    table["hits"] = rng.binomial(table["n"], 1 / (1 + np.exp(1 - 0.6 * theta))).astype(float)
    table.loc[[7, m - 4], ["y", "hits"]] = np.nan
    return table, pairs


def simulated_clusters(seed=0, m=14):
    """Simulate a population in areas, clusters and kinds. ``y`` is missing outside the sample."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(m), 4 + np.arange(m) % 3)
    cluster = np.repeat(np.arange(len(area)), rng.integers(3, 8, len(area)))
    area, size = area[cluster], len(cluster)
    x, z, kind = rng.normal(size=size), rng.uniform(0, 3, size), rng.integers(5, size=size)
    mean = x + np.sin(2 * z) + rng.normal(size=m)[area] + 0.7 * x * rng.normal(size=m)[area]
    mean += 0.8 * rng.normal(size=cluster.max() + 1)[cluster] + rng.normal(size=5)[kind]
    truth = 10 + mean + rng.normal(size=size) * np.exp(0.3 * (z - 1.5))
    sampled = (area < m - 2) & (cluster % 4 > 0) & (rng.uniform(size=size) < 0.7)
    labels = {
        "area": [f"a{k:03}" for k in area],
        "cluster": cluster,
        "kind": kind,
        "region": area // 4,
    }
    table = pd.DataFrame(
        {**labels, "x": x, "z": z, "truth": truth, "y": np.where(sampled, truth, np.nan)}
    )
    hits = rng.uniform(size=size) < 1 / (1 + np.exp(-mean))
    return table.assign(hit=np.where(sampled, hits, np.nan), w=rng.uniform(1, 5, size))
