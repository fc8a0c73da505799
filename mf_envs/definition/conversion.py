"""Hooks that return something other than NumPy arrays, such as torch's tensors or pandas's columns."""

import copy
from typing import Any

import numpy as np

from mf_envs.definition.problem import ARRAY_HOOKS, Problem
from mf_envs.interface import to_array


class _Converted:
    """It calls the problem as it was written, whose hooks may pass their own kind of array to each other."""

    def __init__(self, problem: Problem, hook: str) -> None:
        self._problem, self._hook, self.was_needed = problem, hook, False

    def __call__(self, *arguments: Any) -> Any:
        result = getattr(self._problem, self._hook)(*arguments)
        if isinstance(result, dict):
            return {name: self._array(part) for name, part in result.items()}
        return self._array(result)

    def _array(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value
        self.was_needed = True
        return to_array(value)


def with_array_hooks(problem: Problem) -> Problem:
    """A copy whose hooks return arrays."""
    twin = copy.copy(problem)
    for hook in ARRAY_HOOKS:
        object.__setattr__(twin, hook, _Converted(problem, hook))
    return twin


def has_converted(twin: Problem) -> bool:
    """So far. If not, the problem itself is faster."""
    return any(getattr(twin, hook).was_needed for hook in ARRAY_HOOKS)
