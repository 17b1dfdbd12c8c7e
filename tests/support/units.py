"""A small sample of units, and the nested-error model written with dense matrices."""

import numpy as np
import pandas as pd
from scipy import optimize

import sae_jax as sae

COUNTS = np.array([0, 1, 1, 2, 2, 3, 3, 4, 5, 6, 4, 6])  # the shapes of the corn data


def tables():
    """Area 0 has no sample, `z` is constant within areas, and populations are small."""
    rng = np.random.default_rng(1)
    population = pd.DataFrame({"a": range(12), "x": rng.normal(50, 3, 12), "z": rng.normal(size=12)})
    sample = population.loc[np.repeat(range(12), COUNTS)].reset_index(drop=True)
    sample["x"] += rng.normal(0, 6, 37)
    sample["y"] = 300 + 2 * sample["x"] + rng.normal(0, 25, 12)[sample["a"]] + rng.normal(0, 15, 37)
    return sample, population.assign(N=2 * COUNTS + 3)


def model(kind=sae.NestedError, sample=None, population=None, formula="y ~ x + z", **options):
    given = [
        own if own is not None else usual for own, usual in zip((sample, population), tables(), strict=True)
    ]
    return kind(formula, given[0], area="a", population=given[1], **{"population_size": "N"} | options)


class Dense:
    def __init__(self, sample, population):
        self.X, self.means = (np.c_[np.ones(len(t)), t[["x", "z"]]] for t in (sample, population))
        self.y, self.Z = sample["y"].to_numpy(), np.eye(len(population))[sample["a"]]
        self.N, self.parts = population["N"].to_numpy(), [self.Z @ self.Z.T, np.eye(len(sample))]

    def gls(self, variances):
        precision = np.linalg.inv(np.tensordot(variances, self.parts, 1))
        covariance = np.linalg.inv(self.X.T @ precision @ self.X)
        return precision, covariance, covariance @ self.X.T @ precision @ self.y

    def log_likelihood(self, variances, restricted):
        precision, covariance, beta = self.gls(variances)
        r = self.y - self.X @ beta
        value = np.linalg.slogdet(precision / (2 * np.pi))[1] - r @ precision @ r
        return (value + restricted * np.linalg.slogdet(covariance)[1]) / 2

    def maximise(self, restricted):
        options = {"xatol": 1e-8, "fatol": 1e-12}
        found = optimize.minimize(
            lambda t: -self.log_likelihood(np.exp(t), restricted),
            [5, 5],
            method="Nelder-Mead",
            options=options,
        )
        return np.exp(found.x)

    def predict(self, variances):
        """The BLUP of the finite means, its MSE with β known and the addition for β, and its weights."""
        precision, covariance, beta = self.gls(variances)
        unseen = 1 - self.Z.sum(0) / self.N
        design = self.means - self.Z.T @ self.X / self.N[:, None]
        shared = variances[0] * unseen[:, None] * self.Z.T
        weights = shared @ precision
        estimate = self.Z.T @ self.y / self.N + design @ beta + weights @ (self.y - self.X @ beta)
        g1 = unseen**2 * variances[0] + unseen / self.N * variances[1] - (weights * shared).sum(1)
        contrast = design - weights @ self.X
        return estimate, g1, (contrast @ covariance * contrast).sum(1), weights
