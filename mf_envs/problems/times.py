"""The times that hooks are given: those that a person would type, such as 0.9, where 3 * 0.3 is 0.8999999999999999."""

import functools
import math
from fractions import Fraction
from typing import Any

from mf_envs.problems.base import Problem


class _Time(float):
    """0.3 / 0.1 is just below 3, so a plain float would send `table[int(time / self.dt)]` to the step before."""

    def __truediv__(self, other: Any) -> Any:
        ratio = float(self) / other
        is_whole = (
            isinstance(ratio, float) and math.isfinite(ratio) and math.isclose(ratio, round(ratio), rel_tol=1e-14)
        )
        return float(round(ratio)) if is_whole else ratio

    def __floordiv__(self, other: Any) -> Any:
        return self / other // 1


def step_times(problem: Problem) -> tuple[float, ...]:
    """When each step begins, and then the horizon."""
    return _times(problem.horizon, problem.steps)


@functools.lru_cache(maxsize=32)
def _times(horizon: float, steps: int) -> tuple[float, ...]:
    simple = Fraction(horizon).limit_denominator(10**6)  # such as 7/10, or 2/3
    top, bottom = (simple if float(simple) == horizon else Fraction(str(horizon))).as_integer_ratio()
    return tuple(_Time(top * step / (bottom * steps)) for step in range(steps + 1))
