"""Hooks that tie one agent to another, or draw from anywhere but `rng`. They are tried once, and never in a step."""

import functools
import itertools
import math
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mf_envs.checking.hooks import STEP_HOOKS
from mf_envs.definition.dynamics import Situation
from mf_envs.definition.inference import as_far_as_it_goes, trial_episode
from mf_envs.definition.layout import defines, layout_of
from mf_envs.definition.others import Cohorts, Others, ParticleGroups, RowFunction
from mf_envs.definition.population import Population
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array, read_only, to_array

_AGENTS, _STEPS, _COHORT = 32, 256, 13
_SHAKEN_AGENTS, _COPIES, _SEEDS = 4, 128, 16
_SURPRISE = 25.0  # independent noise fails a test with a chance below exp(-25)
_PAIRS_ROWS = (
    "gives population.average a function that uses the agents' own arrays, such as `states`. That pairs each agent "
    "with itself, and not with the others. The function must depend on its two arguments alone: take what is the "
    "agent's own outside the average, or use population.pairwise(lambda own, other: ...)."
)
_COMMON_NOISE = (
    "gives many agents the same random draw. That is common noise, which is not supported: scores and their errors "
    "would be false. Draw for each agent, as in rng.standard_normal(states.shape) or rng.normal(0, 1, (count, 1))."
)
_FICKLE = (
    "gives two results for the same arguments. It draws from somewhere other than rng, such as np.random, or it keeps "
    "a state between calls, so no seed can repeat a run. "
)
_RIGID = (
    "gives like agents different values, whose mean never changes. It uses a generator of its own or a fixed pattern, "
    "or it centres its draws. The rows may belong to unrelated cohorts, so draw each by itself, from rng."
)
_MIXES_ROWS = (
    "mixes rows: one agent's result changes with the rows of another cohort. `states` stacks unrelated cohorts, or "
    "holds a single agent, so states.mean(0) is not the population's mean. Work row by row, and ask population for "
    "mean_state, average or pairwise."
)
_HOOKS = {
    "initial_states": lambda problem, at, rng: problem.initial_states(len(at.states), rng),
    "confine": lambda problem, at, rng: problem.confine(at.states + at.time * at.actions[:, :1]),
    **STEP_HOOKS,
}
_Call = Callable[[Situation, np.random.Generator], Array]


def trial_situations(problem: Problem) -> list[Situation]:
    found = []
    with as_far_as_it_goes():
        for at in trial_episode(problem, 1, _AGENTS, _STEPS):
            found.append(at)
    return found


def find_mistakes(problem: Problem) -> list[str]:
    """A message for each hook that has one."""
    moments, found = trial_situations(problem), []
    for hook in (hook for hook in _HOOKS if defines(problem, hook)):
        with as_far_as_it_goes():
            if mistake := _mistake(problem, hook, moments):
                found.append(f"{type(problem).__name__}.{hook} {mistake}")
    return found


def _mistake(problem: Problem, hook: str, moments: list[Situation]) -> str | None:
    draws, periods = hook in ("initial_states", "noise"), layout_of(problem).periods

    def result(at: Situation, rng: np.random.Generator, others: Others | None = None) -> Array:
        """As a table, among cohorts unless there are `others`."""
        count = len(at.states)
        others = others or Cohorts(at.states, at.actions, count if count % _COHORT else _COHORT)
        given = _HOOKS[hook](problem, at._replace(population=Population(others, periods)), rng)
        return np.column_stack([np.zeros(count), *given.values()] if isinstance(given, dict) else [given]).astype(float)

    rng = np.random.default_rng(1)
    for at in moments:
        result(at, rng, shared := _Shared(at))
        if shared.pairs_rows:
            return _PAIRS_ROWS
    if draws and moments:
        repeats = 32 if hook == "initial_states" else min(max(4 * problem.steps, 200), 2000)
        pairs = _pairs_of_draws(result, moments[: 1 if hook == "initial_states" else None], repeats, rng)
        if _share_a_draw(itertools.islice(pairs, 8 + 40_000 // problem.state_dim)):
            return _COMMON_NOISE
    if any(_is_fickle(result, at) for at in moments):
        return _FICKLE + (
            "Draw from the rng that it is handed." if draws else "Only initial_states and noise may draw."
        )
    if draws and any(_is_rigid(result, at) for at in moments[:: max(len(moments) // 3, 1)]):
        return _RIGID
    is_tied = map(functools.partial(_mixes_rows, result, draws), moments, moments[::-1])
    return _MIXES_ROWS if hook != "initial_states" and any(is_tied) else None


class _Shared(ParticleGroups):
    """One population for all, with as many rows as there are agents, as in a cohort.

    Its means are the same in every row, so a function that uses those is free to meet the others in any order.
    """

    pairs_rows = False

    def __init__(self, at: Situation) -> None:
        super().__init__(at.states, at.states[None], at.actions[None])

    def sum(self, function: RowFunction) -> Array:
        rows = self.states[0], self.actions[0]
        plain, again = (to_array(function(*rows)) + 0.0 for _ in range(2))
        turned = to_array(function(*(read_only(np.roll(each, 1, axis=0)) for each in rows)))
        self.pairs_rows |= np.array_equal(plain, again, equal_nan=True) and _differ(np.roll(plain, 1, axis=0), turned)
        return super().sum(function)


def _rows(*pieces: tuple[Situation, Any]) -> Situation:
    """Some rows of each, at the time of the first."""
    states, actions = (read_only(np.concatenate([at[part][rows] for at, rows in pieces])) for part in (1, 2))  # type: ignore[index]
    return pieces[0][0]._replace(states=states, actions=actions)


def _pairs_of_draws(call: Any, moments: list[Situation], repeats: int, rng: np.random.Generator) -> Iterator[Array]:
    """Several episodes' worth, since a common jump may be rare."""
    for moment in moments:
        at = _rows((moment, rng.choice(_AGENTS, _SHAKEN_AGENTS, replace=False).repeat(_COPIES)))
        for _ in range(math.ceil(repeats / len(moments))):
            yield np.array(
                [call(at, rng, ParticleGroups(at.states, at.states[None], at.actions[None])) for _ in range(2)]
            )


def _share_a_draw(pairs: Iterator[Array]) -> bool:
    """A sign test. If agents are independent, a fair coin says for each which of two like draws is the larger.

    That holds whatever the noise's law, so heavy tails and rare jumps raise no false alarm. Sizes are compared too,
    for a common volatility. Like agents vote together, since a common shock may push unlike ones apart.
    """
    scores = []
    for pair in pairs:
        values = np.concatenate([pair, np.abs(pair)], axis=-1, dtype=np.float64)
        votes = np.sign(np.nan_to_num(values[0] - values[1])).reshape(_SHAKEN_AGENTS, _COPIES, -1)
        scores.append((votes.sum(axis=1) ** 2 / np.maximum(np.abs(votes).sum(axis=1), 1)).sum(axis=0))

    def limit(terms: int) -> float:  # Laurent and Massart's bound on a chi-squared variable
        return terms + 2 * math.sqrt(terms * _SURPRISE) + 2 * _SURPRISE

    return bool(
        np.max(scores) > limit(_SHAKEN_AGENTS) or np.sum(scores, axis=0).max() > limit(_SHAKEN_AGENTS * len(scores))
    )


def _differ(first: Array, second: Array) -> bool:
    """By more than single precision would explain."""
    room = 1e-5 * np.where(np.isfinite(first), np.abs(first), 0).max(axis=0)
    return not np.isclose(first, second, 0, room, equal_nan=True).all()


def _global_state() -> bytes:
    return pickle.dumps(np.random.get_state(legacy=False))  # noqa: NPY002


def _is_fickle(call: _Call, at: Situation) -> bool:
    crowd = _rows((at, np.arange(8 * _COHORT) % _AGENTS))
    before, first, between = _global_state(), call(crowd, np.random.default_rng(0)), _global_state()
    # A rare event seldom changes a result, but every draw moves the generator.
    return _differ(first, call(crowd, np.random.default_rng(0))) or before != between != _global_state()


def _is_rigid(call: _Call, at: Situation) -> bool:
    copies = _rows((at, np.zeros(2 * _COPIES, int)))
    draws = np.array([call(copies, np.random.default_rng(seed)) for seed in range(_SEEDS)])
    return bool((np.ptp(draws.mean(axis=1), axis=0) < 1e-6 * np.ptp(draws, axis=1).min(axis=0)).any())


def _mixes_rows(call: _Call, draws: bool, at: Situation, other: Situation) -> bool:
    ours, theirs = (at, np.arange(_COHORT)), (other._replace(time=at.time), _COHORT + np.arange(_COHORT))
    rng = np.random.default_rng(0)
    together = call(_rows(ours, theirs), rng)
    if not draws:  # each cohort alone, since either may hold the largest row
        behind = np.roll(call(_rows(theirs, ours), rng), _COHORT, axis=0)
        alone = np.concatenate([call(_rows(cohort), rng) for cohort in (ours, theirs)])
        return _differ(together, behind) or _differ(together, alone)
    for size in (1, 100):
        stranger, again = at._replace(states=size * at.states), np.random.default_rng(0)
        with as_far_as_it_goes():
            changed = call(_rows(ours, (other, theirs[1][:-1]), (stranger, [-1])), again)
            # Another row may change how many numbers are drawn, and so which fall to these rows.
            if again.bit_generator.state == rng.bit_generator.state and _differ(together[:_COHORT], changed[:_COHORT]):
                return True
    return False
