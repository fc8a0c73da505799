"""A problem's action limits and the names of its coordinates, read from its hooks and checked."""

from typing import Any

import numpy as np

from mf_envs.interface import Array, read_only
from mf_envs.problems.base import Problem


def limits_of(problem: Problem) -> Array:
    """`[2, action_dim]`: the lowest actions, and the highest."""
    given, dim = _read(problem.action_limits), problem.action_dim
    where = f"{type(problem).__name__}.action_limits()"
    try:
        low, high = (np.broadcast_to(np.array(side, np.float64), dim) for side in given)
    except (TypeError, ValueError):
        raise ValueError(f"{where} must return (low, high), each one number or {dim} of them, not {given!r}.") from None
    if not (np.isfinite([low, high]).all() and (low < high).all()):
        raise ValueError(
            f"{where} must be finite, with low below high, not {low.tolist()} and {high.tolist()}. For a side with "
            "no limit, give one that no good policy reaches."
        )
    return read_only(np.stack([low, high]))


def idle_actions(problem: Problem, count: int) -> Array:
    """Doing nothing, or the nearest to it that the limits allow."""
    return np.zeros((count, problem.action_dim)).clip(*limits_of(problem))


def describe_limits(problem: Problem) -> str:
    if type(problem).action_limits is Problem.action_limits:
        return f"action_bound={problem.action_bound:g}"
    return "action_limits() " + " to ".join(", ".join(f"{value:.4g}" for value in row) for row in limits_of(problem))


def state_names(problem: Problem) -> list[str]:
    return _names(problem, "state_names", problem.state_dim)


def action_names(problem: Problem) -> list[str]:
    return _names(problem, "action_names", problem.action_dim)


def _names(problem: Problem, hook: str, dim: int) -> list[str]:
    names = _read(getattr(problem, hook))
    if not (isinstance(names, list | tuple) and len(names) == dim and all(isinstance(name, str) for name in names)):
        raise ValueError(
            f"{type(problem).__name__}.{hook}() must return a list of {dim} names, one a coordinate, not {names!r}."
        )
    return list(names)


def _read(hook: Any) -> Any:
    """A class may hold the value itself in the method's place."""
    return hook() if callable(hook) else hook
