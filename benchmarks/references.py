"""The built-in problems' reference values, and how well `time_step_error` foresees continuous time."""

from collections.abc import Iterator

from raw import Row

import mf_envs
from mf_envs.definition.common import LinearQuadraticProblem
from mf_envs.interface import OBJECTIVES
from mf_envs.registry import BUILT_IN

_FINE_STEPS = 20_000


def measure() -> Iterator[Row]:
    for env_id in BUILT_IN:
        for objective in OBJECTIVES:
            found = mf_envs.solve(env_id, objective)
            row = {"problem": env_id, "objective": objective, "reward": found.reward, "error": found.error}
            row |= {"exploitability": found.exploitability, "statistics": found.statistics}
            if isinstance(found.policy.problem, LinearQuadraticProblem):
                fine = mf_envs.solve(env_id, objective, steps=_FINE_STEPS)
                row["time_step_error"] = [found.time_step_error(), fine.reward - found.reward]
            yield row
