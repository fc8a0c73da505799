"""What several built-in problems share."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mf_envs.definition.problem import Problem
from mf_envs.interface import Array


@dataclass(frozen=True, kw_only=True)
class GaussianStart(Problem):
    """A problem in one dimension that starts from N(initial_mean, initial_std^2)."""

    initial_mean: float = 0.0
    """The mean of the first states, which are Gaussian."""
    initial_std: float = 1.0
    """Their standard deviation."""

    non_negative: ClassVar[tuple[str, ...]] = ("initial_std",)

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return rng.normal(self.initial_mean, self.initial_std, (count, 1))


@dataclass(frozen=True, kw_only=True)
class LinearQuadraticProblem(GaussianStart):
    """Its drift is linear and its rewards quadratic, in the state, the action and their means. None follows time."""

    def noise_variance(self) -> tuple[float, float]:
        """(s0, s1) such that `noise` has the variance (s0 + s1 a^2) dt."""
        return self.volatility**2, 0.0


def jump_counts(mean: float, count: int, rng: np.random.Generator) -> Array | None:
    """Independent Poisson counts `[count, 1]`, or None if all are zero."""
    if mean > 0.5:
        return rng.poisson(mean, (count, 1))
    # Jumps are rare, so it is faster to draw their total and deal them out. The law is the same.
    total = rng.poisson(mean * count)
    return np.bincount(rng.integers(count, size=total), minlength=count)[:, None] if total else None
