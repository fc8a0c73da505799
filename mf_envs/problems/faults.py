"""What can go wrong in a problem's hooks as it plays, in words that name the hook."""

import traceback

import numpy as np

from mf_envs.interface import FAR, Array, NotFiniteError
from mf_envs.problems.base import HOOKS, Problem


def check_finite(
    problem: Problem, results: dict[str, Array], time: float, states: Array, actions: Array | None = None
) -> None:
    """`results` are named for the calls that gave them, and have a row for each agent."""
    for call, values in results.items():
        bad = np.argwhere(~np.isfinite(np.atleast_1d(values)))
        if len(bad):
            row, value = bad[0][0], np.atleast_1d(values)[tuple(bad[0])]
            where = f"state {_point(states[row])}" + ("" if actions is None else f" and action {_point(actions[row])}")
            ran_away = bool(np.abs(states).max() > FAR)
            fix = (
                "The states have run away: take more steps, or a policy that holds them."
                if ran_away
                else "Make it finite at every state and action that an agent can reach."
            )
            raise NotFiniteError(
                f"{type(problem).__name__}.{call} is {'NaN' if np.isnan(value) else 'infinite'} at time {time:g}, "
                f"for the {where}. {fix}",
                ran_away,
            )


def check_parts(
    problem: Problem, hook: str, parts: dict[str, Array], time: float, states: Array, actions: Array | None = None
) -> None:
    check_finite(problem, {f"{hook}()[{name!r}]": part for name, part in parts.items()}, time, states, actions)


def explain_write(problem: Problem, error: ValueError) -> None:
    """If `error` is NumPy's refusal to change a read-only array, raise one that says what to write instead."""
    if "read-only" not in str(error):
        return
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name in HOOKS]
    if frames:
        line = f" (`{frames[-1].line}`)" if frames[-1].line else ""
        raise ValueError(
            f"{type(problem).__name__}.{frames[-1].name} writes into an array that it was handed{line}. Those are "
            "the simulator's own, so they are read-only. Write `gaps = states - mean` for `states -= mean`, or "
            "work on `states.copy()`."
        ) from error


def _point(values: Array) -> str:
    return "[" + ", ".join(f"{value:.4g}" for value in values) + "]"
