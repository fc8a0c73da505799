"""Hooks that tie one row to another, or draw from anywhere but `rng`. Either makes results depend on the batch."""

import pickle
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mf_envs.interface import Array, read_only
from mf_envs.populations import Cohorts
from mf_envs.problems.base import Problem
from mf_envs.problems.probing import Moment, as_far_as_it_goes, moments_of

_COHORT, _COPIES, _SEEDS = 13, 256, 16
_Hook = Callable[[Moment, np.random.Generator], Array]


def find_ties(problem: Problem) -> list[str]:
    """A message for each hook that has such a slip."""
    name, moments, slips = type(problem).__name__, moments_of(problem), []
    for hook, call in _hooks(problem):
        draws = hook in ("initial_states", "noise")
        with as_far_as_it_goes():
            if any(_is_fickle(call, moment) for moment in moments):
                slips.append(
                    f"{name}.{hook} gives two results for the same arguments. It draws from somewhere other than "
                    "rng, such as np.random, or it keeps a state between calls, so no seed can repeat a run. "
                    + ("Draw from the rng that it is handed." if draws else "Only initial_states and noise may draw.")
                )
            elif draws and any(_is_rigid(call, moment) for moment in moments[:: max(len(moments) // 3, 1)]):
                slips.append(
                    f"{name}.{hook} gives like agents different values, whose mean never changes. It uses a "
                    "generator of its own or a fixed pattern, or it centres its draws. The rows may belong to "
                    "unrelated cohorts, so draw each by itself, from rng."
                )
            elif hook != "initial_states" and any(
                _mixes_rows(call, moment, other, draws) for moment, other in zip(moments, moments[::-1], strict=True)
            ):
                slips.append(
                    f"{name}.{hook} mixes rows: one agent's result changes with the rows of another cohort. `states` "
                    "stacks unrelated cohorts, or holds a single agent, so states.mean(0) is not the population's "
                    "mean. Work row by row, and ask population for mean_state, average or pairwise."
                )
    return slips


def _hooks(problem: Problem) -> Iterator[tuple[str, _Hook]]:
    def among_cohorts(moment: Moment) -> Any:
        size = _COHORT if len(moment.states) % _COHORT == 0 else len(moment.states)
        return Cohorts(moment.states, moment.actions, size)

    calls: dict[str, Callable[[Moment, np.random.Generator], Any]] = {
        "initial_states": lambda at, rng: problem.initial_states(len(at.states), rng),
        "drift": lambda at, rng: problem.drift(*at, among_cohorts(at)),
        "noise": lambda at, rng: problem.noise(*at, among_cohorts(at), rng),
        "confine": lambda at, rng: problem.confine(at.states + at.time * at.actions[:, :1]),
        "reward_rates": lambda at, rng: problem.reward_rates(*at, among_cohorts(at)),
        "terminal_rewards": lambda at, rng: problem.terminal_rewards(at.states, among_cohorts(at)),
    }
    for hook, call in calls.items():
        if getattr(type(problem), hook) is not getattr(Problem, hook):
            yield hook, lambda at, rng, call=call: _as_table(call(at, rng), len(at.states))  # type: ignore[misc]


def _as_table(result: Any, rows: int) -> Array:
    columns = [np.zeros(rows), *result.values()] if isinstance(result, dict) else [result]
    return np.column_stack(columns).astype(np.float64)


def _rows(*pieces: tuple[Moment, Any]) -> Moment:
    """Some rows of each moment, at the time of the first."""
    states = np.concatenate([moment.states[rows] for moment, rows in pieces])
    actions = np.concatenate([moment.actions[rows] for moment, rows in pieces])
    return Moment(pieces[0][0].time, read_only(states), read_only(actions))


def _differ(first: Array, second: Array) -> bool:
    """By more than single precision would explain."""
    room = 1e-5 * np.where(np.isfinite(first), np.abs(first), 0).max(axis=0)
    return not np.isclose(first, second, 0, room, equal_nan=True).all()


def _is_fickle(call: _Hook, moment: Moment) -> bool:
    crowd = _rows((moment, np.arange(8 * _COHORT) % len(moment.states)))
    before, first, between = _global_state(), call(crowd, np.random.default_rng(0)), _global_state()
    # A rare event seldom changes a result, but every draw moves the generator.
    return _differ(first, call(crowd, np.random.default_rng(0))) or before != between != _global_state()


def _global_state() -> bytes:
    return pickle.dumps(np.random.get_state(legacy=False))  # noqa: NPY002


def _is_rigid(call: _Hook, moment: Moment) -> bool:
    copies = _rows((moment, np.zeros(_COPIES, int)))
    draws = np.array([call(copies, np.random.default_rng(seed)) for seed in range(_SEEDS)])
    return bool((np.ptp(draws.mean(axis=1), axis=0) < 1e-6 * np.ptp(draws, axis=1).min(axis=0)).any())


def _mixes_rows(call: _Hook, moment: Moment, other: Moment, draws: bool) -> bool:
    ours, theirs = (moment, np.arange(_COHORT)), (other._replace(time=moment.time), _COHORT + np.arange(_COHORT))
    rng = np.random.default_rng(0)
    together = call(_rows(ours, theirs), rng)
    if not draws:  # each cohort alone, since either may hold the largest row
        behind = np.roll(call(_rows(theirs, ours), rng), _COHORT, axis=0)
        alone = np.concatenate([call(_rows(cohort), rng) for cohort in (ours, theirs)])
        return _differ(together, behind) or _differ(together, alone)
    for size in (1, 100):
        stranger, again = Moment(0, size * moment.states, moment.actions), np.random.default_rng(0)
        with as_far_as_it_goes():
            changed = call(_rows(ours, (other, theirs[1][:-1]), (stranger, [-1])), again)
            # Another row may change how many numbers are drawn, and so which fall to these rows.
            if again.bit_generator.state == rng.bit_generator.state and _differ(together[:_COHORT], changed[:_COHORT]):
                return True
    return False
