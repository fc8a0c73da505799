"""The figures of the final states that solutions and scores report."""

from typing import Any

import numpy as np

from mf_envs.definition.faults import explaining_writes
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array, read_only


def final_figures(problem: Problem, states: Array) -> dict[str, Array]:
    names = [f"final_mean_{axis + 1}" for axis in range(problem.state_dim)]
    figures = dict(zip(names if len(names) > 1 else ["final_mean"], states.T, strict=True))
    with explaining_writes(problem):
        return figures | problem.final_statistics(read_only(states))


def reported(mean: Any) -> float:
    return float(abs(mean) if np.iscomplexobj(mean) else mean)


def reported_means(columns: dict[str, Array]) -> dict[str, float]:
    return {name: reported(values.mean()) for name, values in columns.items()}
