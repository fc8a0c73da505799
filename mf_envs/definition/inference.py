"""The kinds of coordinate of a problem that declares none. They change no space, no move and no `kernel_mean`."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from mf_envs.definition.coordinates import Coordinate, Finite, Periodic
from mf_envs.definition.dynamics import Situation, confined, moved, situation
from mf_envs.definition.layout import declared, defines, layout_of
from mf_envs.definition.others import Cohorts, ParticleGroups
from mf_envs.interface import Array

if TYPE_CHECKING:
    from mf_envs.definition.problem import Problem

_MOST_VALUES = 64
_COHORTS, _COHORT_SIZE, _MOST_STEPS, _MOST_NUMBERS = 4, 32, 100, 2**21


def coordinates_of(problem: "Problem") -> tuple[Coordinate, ...]:
    """The state's, as declared, or else as a short simulation shows them. It runs once."""
    if "_mf_coordinates" not in (kept := vars(problem)):
        found = list(layout_of(problem).states)
        if not declared(problem, "state") and (paths := _short_episode(problem)).size:
            ends = _joined_ends(problem, paths[0, 0, 0])
            for axis, values in enumerate(finite_values(problem, paths)):
                if values is not None:
                    found[axis] = Finite(found[axis].name, values.tolist())
                elif np.isfinite(ends[:, axis]).all():
                    found[axis] = Periodic(found[axis].name, *ends[:, axis])
        kept["_mf_coordinates"] = tuple(found)
    return kept["_mf_coordinates"]


def finite_values(problem: "Problem", paths: Array, seen: Array | None = None) -> list[Array | None]:
    """Each coordinate's values in order, if it takes only a few.

    `paths` `[times, cohorts, agents, d]` show that, or `seen` `[N, d]` if rare states are known too.
    """
    seen = paths.reshape(-1, paths.shape[3]) if seen is None else seen
    return [
        np.sort(each.numbers) if isinstance(each, Finite) else _few_values(paths[..., axis], seen[:, axis])
        for axis, each in enumerate(layout_of(problem).states)
    ]


def _few_values(paths: Array, seen: Array) -> Array | None:
    """Each in its most common rounding."""
    values, counts = np.unique(seen, return_counts=True)
    edges = np.flatnonzero(np.diff(values) > 1e-10 * (np.abs(values[1:]) + np.quantile(np.abs(paths), 0.99))) + 1
    if len(edges) >= _MOST_VALUES:
        return None
    # One that only the population moves has few values too, but other ones in each cohort.
    cohorts = np.searchsorted(values[edges], paths[-1], "right")
    if len(edges) and np.mean([np.isin(cohort, cohorts[index - 1]) for index, cohort in enumerate(cohorts)]) < 0.1:
        return None
    runs = zip(np.split(values, edges), np.split(counts, edges), strict=True)
    return np.array([run[often.argmax()] for run, often in runs])


@contextlib.contextmanager
def as_far_as_it_goes() -> Iterator[None]:
    """Made-up actions may upset a sound problem. A real episode reports whatever real agents meet."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        yield


def trial_episode(problem: "Problem", cohorts: int, size: int, most: int) -> Iterator[Situation]:
    """At most so many steps, spread over an episode, with small random actions."""
    rng, (low, high), count = np.random.default_rng(0), layout_of(problem).limits, cohorts * size
    states = np.array(problem.initial_states(count, rng), np.float64)
    for step in np.linspace(0, problem.steps - 1, min(max(problem.steps, 2), most)).round():
        actions = rng.uniform(-0.1, 0.1, (count, problem.action_dim)) * ((high - low) / 2) + (high + low) / 2
        states = confined(problem, states)
        others = Cohorts(states, actions, size) if cohorts > 1 else ParticleGroups(states, states[None], actions[None])
        yield (at := situation(problem, int(step), states, actions, others))
        states = moved(problem, at, rng)


def _short_episode(problem: "Problem") -> Array:
    paths, most = [], np.clip(_MOST_NUMBERS // (_COHORTS * _COHORT_SIZE * problem.state_dim), 2, _MOST_STEPS)
    with as_far_as_it_goes():
        for at in trial_episode(problem, _COHORTS, _COHORT_SIZE, most):
            paths += [at.states] * bool(np.isfinite(at.states).all())
    return np.reshape(paths, (-1, _COHORTS, _COHORT_SIZE, problem.state_dim))


def _joined_ends(problem: "Problem", state: Array) -> Array:
    """`[2, d]`: the two ends that `confine` joins, or NaN where it does not. `state` is any that it allows."""
    ends, axes = np.full((2, len(state)), np.nan), np.arange(len(state))
    if not defines(problem, "confine"):
        return ends
    with as_far_as_it_goes():
        found = ends.copy()
        for side, direction in enumerate((-1, 1)):  # the farthest that each coordinate can go and be left alone
            tried = state + direction * np.append(0, 2.0 ** np.arange(-20, 30))[:, None]
            for _ in range(9):
                is_moved = ~np.isclose(confined(problem, tried.copy()), tried, rtol=1e-12, atol=1e-12)
                first = is_moved.argmax(axis=0)
                tried = np.linspace(tried[np.maximum(first - 1, 0), axes], tried[first, axes], 33)
            found[side] = tried[0]
        low, high = found
        beyond = np.outer([0.1, 0.3], high - low)  # a wall would keep these at the end, or send them back from it
        wraps = (np.abs(confined(problem, high + beyond) - low - beyond) < 1e-6 * (high - low)).all(axis=0)
        ends[:, wraps] = found[:, wraps].round(9)
    return ends
