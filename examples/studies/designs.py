"""Simulation designs with known quantile and expectile curves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, stats

NOISES = {
    "normal": stats.norm(),
    "t3": stats.t(3),
    "lognormal": stats.lognorm(0.7),
    "uniform": stats.uniform(-1.7, 3.4),
}


@cache
def location(noise: str, loss: str, q: float) -> float:
    """The q-quantile or q-expectile of a noise."""
    law = NOISES[noise]
    if loss == "quantile":
        return float(law.ppf(q))

    def balance(t: float) -> float:
        return (2 * q - 1) * law.expect(lambda e: e - t, lb=t) + (1 - q) * (law.mean() - t)

    return optimize.brentq(balance, law.ppf(0.001), law.ppf(0.999))


@dataclass(frozen=True)
class Design:
    """Y = mean(X) + scale(X) noise, with a grid of `points` per axis over `region`."""

    covariates: Callable[[np.random.Generator, int], np.ndarray]
    mean: Callable[..., np.ndarray]
    scale: Callable[..., np.ndarray | float]
    region: tuple[float, float]
    points: int = 60
    d: int = 1

    @property
    def names(self) -> list[str]:
        return [f"x{a + 1}" for a in range(self.d)]

    @property
    def formula(self) -> str:
        return "y ~ " + " + ".join(self.names)

    def sample(self, rng: np.random.Generator, n: int, noise: str) -> pd.DataFrame:
        x = self.covariates(rng, n).reshape(n, self.d).T
        y = self.mean(*x) + self.scale(*x) * NOISES[noise].rvs(n, random_state=rng)
        return pd.DataFrame({**dict(zip(self.names, x, strict=True)), "y": y})

    def grid(self) -> pd.DataFrame:
        axes = np.meshgrid(*[np.linspace(*self.region, self.points)] * self.d, indexing="ij")
        return pd.DataFrame(dict(zip(self.names, (a.ravel() for a in axes), strict=True)))

    def truth(self, grid: pd.DataFrame, noise: str, loss: str, q: float) -> np.ndarray:
        x = grid[self.names].to_numpy().T
        return self.mean(*x) + self.scale(*x) * location(noise, loss, q)


def uniform(d: int) -> Callable[[np.random.Generator, int], np.ndarray]:
    return lambda rng, n: rng.random((n, d))


def copula(rng: np.random.Generator, n: int) -> np.ndarray:
    z = rng.standard_normal((n, 2))
    z[:, 1] = 0.3 * z[:, 0] + np.sqrt(1 - 0.3**2) * z[:, 1]
    return stats.norm.cdf(z)


def paper(s0: float, varying: bool) -> Design:
    """The design of Chao, Proksch, Dette and Härdle."""
    return Design(
        copula,
        lambda a, b: np.sin(2 * np.pi * a) + b,
        lambda a, b: s0 + varying * 0.8 * a * (1 - a) * b * (1 - b),
        (0.1, 0.9), 20, 2,
    )  # fmt: skip


AWKWARD = {
    "wave": Design(
        uniform(1), lambda x: np.sin(2 * np.pi * x), lambda x: 0.3 + 0.4 * x, (0.05, 0.95)
    ),
    "bump": Design(
        uniform(1), lambda x: x + 2 * np.exp(-((x - 0.5) ** 2) / 0.008), lambda x: 0.4, (0.05, 0.95)
    ),
    "skewed": Design(
        lambda rng, n: rng.lognormal(0, 0.6, n), np.log, lambda x: 0.1 + 0.2 * x, (0.37, 2.7)
    ),
    "line": Design(
        lambda rng, n: rng.standard_normal(n), lambda x: x, lambda x: np.exp(0.4 * x), (-1.64, 1.64)
    ),
    "surface": Design(
        uniform(2),
        lambda a, b: np.sin(4 * a * b) + np.cos(4 * b),
        lambda a, b: 0.2 + 0.3 * a,
        (0.1, 0.9), 15, 2,
    ),
}  # fmt: skip
AWKWARD_NOISES = [
    ("normal", 0.5), ("t3", 0.5), ("t3", 0.9), ("lognormal", 0.1), ("lognormal", 0.9),
    ("uniform", 0.25),
]  # fmt: skip
MORE = {
    "cube": Design(
        uniform(3),
        lambda a, b, c: np.sin(np.pi * a) * b + c**2,
        lambda a, b, c: 0.3 + 0.3 * b,
        (0.1, 0.9),
        7,
        3,
    ),
    "years": Design(
        lambda rng, n: np.column_stack(
            [17 + rng.poisson(rng.gamma(2, 4, n)), rng.binomial(16, 0.64, n)]
        ),
        lambda age, school: np.log(age - 14) + 0.02 * (school - 8) ** 2,
        lambda age, school: 0.3 + 0.04 * school,
        (0, 0),
        0,
        2,
    ),
}
