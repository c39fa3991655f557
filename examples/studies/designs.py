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
