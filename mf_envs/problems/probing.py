"""Slips in what a problem's hooks do, found by calling them once when the problem is made, and never in a step."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mf_envs.interface import Array, read_only, to_array
from mf_envs.populations import Cohorts, Paths, Recorded
from mf_envs.problems.base import Problem
from mf_envs.problems.definition import GYMNASIUMS
from mf_envs.problems.faults import explain_write
from mf_envs.problems.layout import action_names, idle_actions, limits_of, state_names
from mf_envs.problems.times import step_times

_AGENTS, _MOMENTS, _STORED_MOMENTS = 32, 256, 64
_SHAKEN_AGENTS, _COPIES = 4, 128
_SURPRISE = 25.0  # independent noise fails a test with a chance below exp(-25)


class Moment(NamedTuple):
    time: float
    states: Array
    actions: Array


def check_shapes(problem: Problem, count: int | None = None) -> None:
    """Call each function once, since a wrong shape would otherwise broadcast silently."""
    count = count or min({3, 5, 7} - {problem.state_dim, problem.action_dim})
    rng = np.random.default_rng(0)

    def expect(what: str, value: Any, shape: tuple[int, ...]) -> None:
        if np.shape(value) != shape:
            raise ValueError(
                f"{type(problem).__name__}.{what} has shape {np.shape(value)} for {count} agents, and must have "
                f"{shape}. Check state_dim, action_dim and the indexing: states[:, 0] is one number an agent."
                + " Each agent needs a draw of its own: common noise is not supported."
                * (what == "noise()")
            )

    state_names(problem), action_names(problem)
    states = np.array(problem.initial_states(count, rng), np.float64)
    expect("initial_states()", states, (count, problem.state_dim))
    states = problem.confine(states)
    expect("confine()", states, (count, problem.state_dim))
    states, actions = read_only(np.array(states, np.float64)), read_only(idle_actions(problem, count))
    try:
        with np.errstate(all="ignore"):
            results = dict(_call_hooks(problem, Moment(0.0, states, actions), Cohorts(states, actions, count), rng))
    except ValueError as error:
        explain_write(problem, error)
        raise
    _check_spaces(problem)
    for hook in ("drift", "noise"):
        expect(f"{hook}()", results.pop(hook), states.shape)
    for hook, parts in results.items():
        if not isinstance(parts, dict) or "entropy" in parts:
            raise ValueError(f"{hook} must return a dict of named parts, none of them named 'entropy'.")
        for name, part in parts.items():
            expect(f"{hook}()[{name!r}]", part, (count,))
    if not math.isclose(problem.dt * problem.steps, problem.horizon, rel_tol=1e-6):
        raise ValueError(f"{type(problem).__name__} sets dt, which must be horizon / steps. Set steps instead.")


def _check_spaces(problem: Problem) -> None:
    """A class may keep a Gymnasium space for its own use, but no view reads it."""
    given = getattr(problem, "action_space", None)
    if hasattr(given, "contains"):
        ends = [getattr(given, end, np.nan) for end in ("low", "high")]
        if np.shape(ends) != (2, problem.action_dim) or not np.allclose(ends, limits_of(problem)):
            raise ValueError(f"{type(problem).__name__}.action_space is ignored. {GYMNASIUMS['action_space']}")


def behaviour(problem: Problem) -> list[float]:
    """Figures of a short, fixed piece of play. They change if the hooks do, or any data that those read."""

    def figures() -> list[float]:
        weights, sums = np.linspace(1, 2, _AGENTS), np.zeros(3)
        with as_far_as_it_goes():
            for moment, _, results in _play(problem, _STORED_MOMENTS):
                rewards = (sum(results[hook].values()) for hook in ("reward_rates", "terminal_rewards"))
                rows = moment.states @ np.linspace(1, 2, problem.state_dim), *rewards
                sums += [np.nan_to_num(weights * row, posinf=0, neginf=0).sum() for row in rows]
        return sums.tolist() + _figures_of_draws(problem)

    first = figures()
    return first if first == figures() else []  # randomness that is not rng's leaves nothing to compare


def _figures_of_draws(problem: Problem) -> list[float]:
    """So many draws that they meet every row of a table that is resampled."""
    count, rng, sums = 2**17 // problem.state_dim, np.random.default_rng(0), np.zeros(2)
    with as_far_as_it_goes():
        states = np.array(problem.confine(np.array(problem.initial_states(count, rng), np.float64)), np.float64)
        sums[0] = np.abs(states).mean()
        actions = np.broadcast_to([0.3, 0.7] @ limits_of(problem), (count, problem.action_dim))
        others = Recorded(Paths(states[None, None, :2], actions[None, None, :2]), 0, states)
        sums[1] = np.abs(problem.noise(step_times(problem)[0], read_only(states), actions, others, rng)).mean()
    return np.nan_to_num(sums, posinf=0).tolist()


def moments_of(problem: Problem) -> list[Moment]:
    """A few agents at moments spread over an episode."""
    moments = []
    with as_far_as_it_goes():
        for moment, _, _ in _play(problem):
            moments.append(moment)
    return moments


def same_behaviour(first: list[float], second: list[float]) -> bool:
    """With room for another processor's digits. A stored one may hold only the first figures."""
    shared = min(len(first), len(second))
    return bool(first) == bool(second) and bool(np.allclose(first[:shared], second[:shared], rtol=1e-6, atol=1e-9))


@contextlib.contextmanager
def as_far_as_it_goes() -> Iterator[None]:
    """A probe's made-up actions may upset a sound problem. Real play reports whatever real agents meet."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        yield


def _call_hooks(problem: Problem, moment: Moment, population: Any, rng: Any) -> Iterator[tuple[str, Any]]:
    yield "drift", problem.drift(*moment, population)
    yield "noise", problem.noise(*moment, population, rng)
    yield "reward_rates", problem.reward_rates(*moment, population)
    yield "terminal_rewards", problem.terminal_rewards(moment.states, population)


class _Shared(Recorded):
    """One population for all, with as many rows as there are agents, as in a cohort.

    Its means are the same in every row, so a function that uses those is free to meet the others in any order.
    """

    pairs_rows = False

    def __init__(self, moment: Moment) -> None:
        super().__init__(Paths(moment.states[None, None], moment.actions[None, None]), 0, moment.states)
        self._rows = moment[1:]

    def average(self, function: Callable[[Array, Array], Array]) -> Array:
        plain, again = (to_array(function(*self._rows)) + 0.0 for _ in range(2))
        turned = to_array(function(*(read_only(np.roll(rows, 1, axis=0)) for rows in self._rows)))
        if np.array_equal(plain, again, equal_nan=True):
            room = 1e-5 * np.abs(plain[np.isfinite(plain)]).max(initial=0)
            self.pairs_rows |= not np.allclose(turned, np.roll(plain, 1, axis=0), 0, room, equal_nan=True)
        return super().average(function)


def _play(problem: Problem, most: int = _MOMENTS) -> Iterator[tuple[Moment, str | None, dict[str, Any]]]:
    """Moments spread over an episode, each with the first hook that paired rows, and with all the hooks' results."""
    rng = np.random.default_rng(0)
    states = np.array(problem.initial_states(_AGENTS, rng), np.float64)
    low, high = limits_of(problem)
    for step in np.linspace(0, problem.steps - 1, min(max(problem.steps, 2), most)).round():
        actions = rng.uniform(-0.1, 0.1, (_AGENTS, problem.action_dim)) * ((high - low) / 2) + (high + low) / 2
        states = np.array(problem.confine(states), np.float64)
        moment = Moment(step_times(problem)[int(step)], read_only(states), read_only(actions))
        population, results, culprit = _Shared(moment), {}, None
        for hook, result in _call_hooks(problem, moment, population, rng):
            results[hook], culprit = result, culprit or (hook if population.pairs_rows else None)
        yield moment, culprit, results
        states = states + results["drift"] * problem.dt + results["noise"]


def find_slips(problem: Problem) -> list[str]:
    """Those of hooks that go wrong when they get several agents at once."""
    name, moments, slips = type(problem).__name__, [], {}
    with as_far_as_it_goes():
        for moment, hook, _ in _play(problem):
            moments.append(moment)
            if hook:
                slips[hook] = (
                    f"{name}.{hook} gives population.average a function that uses the agents' own arrays, such as "
                    "`states`. That pairs each agent with itself, and not with the others. The function must depend "
                    "on its two arguments alone: take what is the agent's own outside the average, or use "
                    "population.pairwise(lambda own, other: ...)."
                )
    rng, draws = np.random.default_rng(1), {"initial_states": _starts}
    if moments and type(problem).noise is not Problem.noise:
        draws["noise"] = _shocks
    for hook, pairs in draws.items():
        with as_far_as_it_goes():
            if _share_a_draw(itertools.islice(pairs(problem, moments, rng), 8 + 40_000 // problem.state_dim)):
                slips[f"common {hook}"] = (
                    f"{name}.{hook} gives many agents the same random draw. That is common noise, which is not "
                    "supported: scores and their errors would be false. Draw for each agent, as in "
                    "rng.standard_normal(states.shape) or rng.normal(0, 1, (count, 1))."
                )
    return list(slips.values())


def _starts(problem: Problem, moments: list[Moment], rng: np.random.Generator) -> Iterator[Array]:
    for _ in range(32):
        yield np.array([np.array(problem.initial_states(_SHAKEN_AGENTS * _COPIES, rng)) for _ in range(2)])


def _shocks(problem: Problem, moments: list[Moment], rng: np.random.Generator) -> Iterator[Array]:
    """Several episodes' worth, since a common jump may be rare."""
    for time, states, actions in moments:
        chosen = rng.choice(_AGENTS, _SHAKEN_AGENTS, replace=False).repeat(_COPIES)
        moment = Moment(time, read_only(states[chosen]), read_only(actions[chosen]))
        population = _Shared(moment)
        for _ in range(math.ceil(min(max(4 * problem.steps, 200), 2000) / len(moments))):
            yield np.array([np.array(problem.noise(*moment, population, rng)) for _ in range(2)])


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
