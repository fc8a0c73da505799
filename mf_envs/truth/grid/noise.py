"""The law of a problem's noise, read from its `noise` hook, as a few weighted shocks in any situation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mf_envs.interface import Array
from mf_envs.problems.base import Problem
from mf_envs.truth.draws import SLOTS, even_levels
from mf_envs.truth.grid.quadrature import Summary
from mf_envs.truth.grid.questions import Questions
from mf_envs.truth.grid.scenarios import NotSteerableError, Scenario, Script
from mf_envs.truth.grid.scouts import Scouts, Situation
from mf_envs.truth.solution import NoSolutionError

_SAMPLE, _SAMPLE_FOR_TABLES, _SAMPLE_OF_RARE_EVENTS, _PLAIN_SAMPLE = 2**16, 2**19, 2**12, 2**21
_SITUATIONS = 8
_NEGLIGIBLE = 1e-6  # the chance, in an episode, of a run of events that is left out
_MAX_BRANCHES = 200
_ROWS = 1021  # a prime, so that no other length in a hook is taken for the number of agents


class Shocks(NamedTuple):
    """`values` are `[K, N, d]`, and `chances` `[K, N]`."""

    values: Array
    chances: Array


NoiseLaw = Callable[[Situation, int], Shocks]  # given about how many shocks to spend


def read_noise(problem: Problem, scouts: Scouts) -> NoiseLaw:
    """The first reading whose shocks agree with the hook's ordinary draws."""
    readers = (
        lambda: _Steered(problem, scouts, ()),
        lambda: _Steered(problem, scouts, None),
        lambda: _Sampled(problem, scouts),
    )
    for read in readers:
        try:
            law = read()
            if _agrees(law, problem, scouts):
                return law
        except (NotSteerableError, ValueError, TypeError, IndexError):  # the hook works with an ordinary generator
            continue
    raise NoSolutionError(
        f"The solver cannot read the law of {type(problem).__name__}.noise. Draw whole arrays from rng, with a row "
        "for each agent. Write an event whose chance varies as rng.random(len(states)) < chance, or with rng.poisson "
        "or rng.binomial."
    )


class _Branch(NamedTuple):
    script: Script | None
    chance: float
    points: Array
    summary: Summary


class _Steered:
    """Every likely run of events, each with a few scenarios of its continuous draws."""

    def __init__(self, problem: Problem, scouts: Scouts, root: Script | None) -> None:
        self._problem, self._scouts, self._scenario = problem, scouts, Scenario()
        self._rules: dict[int, list[tuple[Script | None, Array, float]]] = {}
        rng, untouched = np.random.default_rng(1), str(self._scenario.bit_generator.state)
        situations = [scouts.any_situation(_ROWS, rng) for _ in range(16)]
        self._branches, waiting = [], [root]
        while waiting:
            script = waiting.pop()
            chance, further = self._explore(script, situations)
            waiting += further
            if chance * problem.steps > _NEGLIGIBLE:
                self._branches.append(self._sample(script, chance, rng))
            if len(self._branches) + len(waiting) > _MAX_BRANCHES:
                raise NotSteerableError
        if str(self._scenario.bit_generator.state) != untouched:
            raise NotSteerableError

    def _call(self, situation: Situation, points: Array, script: Script | None) -> Array:
        if isinstance(situation.population, Questions):
            situation.population.anew("noise")
        rng = self._scenario.begin(len(situation.states), points, script)
        return np.asarray(self._problem.noise(*situation, rng), np.float64)

    def _explore(self, script: Script | None, situations: list[Situation]) -> tuple[float, list[Script]]:
        """The script's largest chance, and the scripts that say yes at one of the questions after its end."""
        largest, further, begun = 0.0, dict[Script, float](), script or ()
        for situation in situations:
            self._call(situation, np.linspace(0.3, 0.7, SLOTS)[:, None], script)
            so_far: Any = 1.0
            for index, chance in enumerate(np.nan_to_num(self._scenario.chances)):
                if index >= len(begun):
                    longer = (*begun, *[False] * (index - len(begun)), True)
                    further[longer] = max(further.get(longer, 0), float(np.max(so_far * chance)))
                so_far = so_far * (chance if index < len(begun) and begun[index] else 1 - chance)
            largest = max(largest, float(np.max(so_far)))
        return largest, [longer for longer, chance in further.items() if chance * self._problem.steps > _NEGLIGIBLE]

    def _sample(self, script: Script | None, chance: float, rng: np.random.Generator) -> _Branch:
        count = _SAMPLE_FOR_TABLES if self._scenario.draws_indices or script is None else _SAMPLE
        count = count if chance > 1e-3 else _SAMPLE_OF_RARE_EVENTS
        slots = max(self._scenario.slots_used, 1)
        points = np.stack([even_levels(count, slot, rng) for slot in range(slots)])
        situations = (self._scouts.any_situation(count, rng, alike=True) for _ in range(_SITUATIONS))
        sample = np.stack([self._call(situation, points, script) for situation in situations], axis=1)
        return _Branch(script, chance, points, Summary(np.nan_to_num(sample, posinf=0, neginf=0)))

    def __call__(self, situation: Situation, count: int) -> Shocks:
        if count not in self._rules:
            self._rules[count] = [
                (branch.script, branch.points[:, row, None], weight)
                for branch in self._branches
                for row, weight in zip(*branch.summary.rule(max(round(count * branch.chance**0.15), 3)), strict=True)
            ]
        rule, shape = self._rules[count], situation.states.shape
        values, chances = np.empty((len(rule), *shape)), np.empty((len(rule), shape[0]))
        for index, (script, point, weight) in enumerate(rule):
            values[index] = self._call(situation, point, script)
            chances[index] = weight * self._scenario.likelihood
        values[chances == 0] = 0
        return Shocks(values, chances / chances.sum(axis=0))


class _Sampled:
    """For a hook that cannot be steered. It holds only if the noise is the same in every situation."""

    def __init__(self, problem: Problem, scouts: Scouts) -> None:
        rng = np.random.default_rng(1)
        self._sample = np.asarray(problem.noise(*scouts.any_situation(_PLAIN_SAMPLE, rng, alike=True), rng))
        for _ in range(_SITUATIONS):
            pair = [problem.noise(*scouts.any_situation(_ROWS, rng), np.random.default_rng(0)) for _ in range(2)]
            if not np.array_equal(pair[0], pair[1]):
                raise NotSteerableError
        self._summary = Summary(self._sample[:, None])

    def __call__(self, situation: Situation, count: int) -> Shocks:
        rows, weights = self._summary.rule(count)
        agents = len(situation.states)
        return Shocks(self._sample[rows, None].repeat(agents, axis=1), weights[:, None].repeat(agents, axis=1))


def _agrees(law: NoiseLaw, problem: Problem, scouts: Scouts) -> bool:
    """Compare bounded functions of the shocks, so that heavy tails raise no false alarm."""
    rng, places, copies = np.random.default_rng(2), 7, 8192
    for _ in range(4):
        time, states, actions, _ = scouts.any_situation(places, rng)
        step, cohort = round(time / problem.dt), int(rng.integers(7))

        def repeated(times: int, step: int = step, cohort: int = cohort, rows: Any = (states, actions)) -> Situation:
            return scouts.situation(step, rows[0].repeat(times, axis=0), rows[1].repeat(times, axis=0), cohort)

        drawn = np.asarray(problem.noise(*repeated(copies), rng), np.float64).reshape(places, copies, -1).swapaxes(0, 1)
        values, chances = (array[:, ::11] for array in law(repeated(11), 64))
        centre = np.median(drawn, axis=0)
        unit = 2 * np.abs(drawn - centre).mean(axis=0) + 2 * np.einsum("kn,knd->nd", chances, np.abs(values - centre))
        unit += 1e-9 * np.abs(centre) + 1e-300
        theirs, ours = (_features((shocks - centre) / unit) for shocks in (drawn, values))
        room = (6 * theirs.std(axis=0) + 20 / copies**0.5) / copies**0.5 + 0.05 * np.abs(theirs).mean(axis=0)
        if (np.abs(np.einsum("kn,knd->nd", chances, ours) - theirs.mean(axis=0)) > room).any():
            return False
    return True


def _features(shocks: Array) -> Array:
    bounded = np.tanh(shocks)
    return np.concatenate([bounded, bounded**2, bounded[..., :1] * bounded[..., 1:]], axis=-1)
