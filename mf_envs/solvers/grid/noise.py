"""The law of a problem's noise, read from its `noise` hook, as a few weighted shocks in any situation."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from mf_envs.definition.dynamics import Situation
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array
from mf_envs.solvers.grid.branches import STEERING_FAILS, Branch, find_branches
from mf_envs.solvers.grid.levels import sample_size, stratified_levels, thinned_sample
from mf_envs.solvers.grid.others import MeshOthers
from mf_envs.solvers.grid.quadrature import Quadrature
from mf_envs.solvers.grid.reachable import ReachableStates
from mf_envs.solvers.grid.scenarios import ROWS, NotSteerableError, Scenario, Script
from mf_envs.solvers.solution import NoSolutionError

_SAMPLE, _SAMPLE_FOR_TABLES, _SAMPLE_OF_RARE_EVENTS, _PLAIN_SAMPLE = 2**16, 2**19, 2**12, 2**22
_SITUATIONS, _RARE = 8, 1e-3


class Shocks(NamedTuple):
    """`values` are `[K, N, d]`, and `chances` `[K, N]`."""

    values: Array
    chances: Array


class NoiseLaw(Protocol):
    has_rare_outcomes: bool
    """Whether it has events or a heavy tail, which a sample can miss."""

    def __call__(self, situation: Situation, count: int) -> Shocks:
        """About `count` shocks."""

    def redrawn(self, redraw: int) -> "NoiseLaw":
        """The same law, read from another sample."""


def read_noise(problem: Problem, reachable: ReachableStates) -> NoiseLaw:
    """The first reading whose shocks agree with the hook's ordinary draws."""
    readers = (
        lambda: _Steered(_Hook(problem, reachable, ())),
        lambda: _Steered(_Hook(problem, reachable, None)),
        lambda: _Sampled(problem, reachable),
    )
    for read in readers:
        with contextlib.suppress(*STEERING_FAILS):
            if _agrees(law := read(), problem, reachable):
                return law
    raise NoSolutionError(
        f"The solver cannot read the law of {type(problem).__name__}.noise. Draw whole arrays from rng, with a row "
        "for each agent. Write an event whose chance varies as rng.random(len(states)) < chance, or with rng.poisson "
        "or rng.binomial."
    )


class _Hook:
    """The hook's runs of events, found at every step, each with the places at which to sample its other draws."""

    def __init__(self, problem: Problem, reachable: ReachableStates, root: Script | None) -> None:
        self._problem, self._reachable, self.scenario = problem, reachable, Scenario()
        rng, steps = np.random.default_rng(1), np.resize(np.arange(problem.steps), max(problem.steps, 32))
        self._situations = [reachable.any_situation(ROWS, rng, step=int(step)) for step in steps]
        calls = [functools.partial(self, situation) for situation in self._situations]
        found = find_branches(self.scenario, calls, root, problem.steps, self._worth)
        self.slots = max(self.scenario.slots_used, 1)
        self.branches = [branch._replace(places=list(self._unlike_places(branch, rng))) for branch in found]

    def __call__(self, situation: Situation, levels: Array, script: Script | None) -> Array:
        if isinstance(others := situation.population.others, MeshOthers):
            others.anew("noise")
        rng = self.scenario.begin(len(situation.states), levels, script)
        return np.asarray(self._problem.noise(*situation, rng), np.float64)

    def at(self, place: tuple[int, int], levels: Array, script: Script | None) -> Array:
        """One agent's shock for each column of `levels`."""
        situation = self._reachable.copies(self._situations[place[0]], place[1], levels.shape[1])
        return np.nan_to_num(self(situation, levels, script), posinf=0, neginf=0)

    def _worth(self, index: int, shocks: Array) -> Array:
        return self._reachable.worth(self._situations[index], shocks)

    def _unlike_places(self, branch: Branch, rng: np.random.Generator) -> Iterator[tuple[int, int]]:
        """Those whose shocks differ most in shape, so that a step that is unlike the rest is among them."""
        levels = stratified_levels(64, self.slots, 0)[0]
        others = [(index, int(rng.integers(ROWS))) for index, _ in branch.places[: 2 * _SITUATIONS]]
        places = branch.places + others
        shapes = np.array([self.at(place, levels, branch.script) for place in places])
        sizes = np.abs(shapes).max(axis=1, keepdims=True)
        shapes -= shapes.mean(axis=1, keepdims=True)
        shapes = (shapes / (np.abs(shapes).max(axis=1, keepdims=True) + 1e-9 * sizes + 1e-300)).reshape(len(places), -1)
        distances = np.abs(shapes).max(axis=1) + 1
        for _ in range(_SITUATIONS):
            yield places[farthest := distances.argmax()]
            gaps = (np.abs(shapes - sign * shapes[farthest]).max(axis=1) for sign in (1, -1))
            if (distances := np.minimum(distances, np.minimum(*gaps))).max() < 1e-6:
                return


class _Steered:
    """Every run of events that matters, each with a few scenarios of its continuous draws."""

    def __init__(self, hook: _Hook, redraw: int = 0) -> None:
        self._hook, self._samples = hook, []
        self._rules: dict[int, list[tuple[Script | None, Array, float]]] = {}
        for script, chance, places in hook.branches:
            count = _SAMPLE_FOR_TABLES if hook.scenario.draws_indices or script is None else _SAMPLE
            count = sample_size(count if chance > _RARE else _SAMPLE_OF_RARE_EVENTS, redraw)
            levels, weights = stratified_levels(count, hook.slots, redraw)
            sample = np.stack([hook.at(place, levels, script) for place in places], axis=1)
            self._samples.append((levels, Quadrature(sample, weights)))
        hook.scenario.check_untouched()
        self.has_rare_outcomes = len(self._samples) > 1 or self._samples[0][1].has_heavy_tail

    def redrawn(self, redraw: int) -> NoiseLaw:
        return _Steered(self._hook, redraw)

    def __call__(self, situation: Situation, count: int) -> Shocks:
        if count not in self._rules:
            self._rules[count] = [
                (branch.script, levels[:, row, None], weight)
                for branch, (levels, quadrature) in zip(self._hook.branches, self._samples, strict=True)
                for row, weight in zip(*quadrature.rule(max(round(count * branch.chance**0.15), 3)), strict=True)
            ]
        rule, shape = self._rules[count], situation.states.shape
        values, chances = np.empty((len(rule), *shape)), np.empty((len(rule), shape[0]))
        for index, (script, point, weight) in enumerate(rule):
            values[index] = self._hook(situation, point, script)
            chances[index] = weight * self._hook.scenario.likelihood
        values[chances == 0] = 0
        return Shocks(values, chances / chances.sum(axis=0))


class _Sampled:
    """For a hook that cannot be steered. It holds only if the noise is the same in every situation."""

    def __init__(self, problem: Problem, reachable: ReachableStates, redraw: int = 0) -> None:
        self._problem, self._reachable, rng = problem, reachable, np.random.default_rng([1, redraw])
        situations = (
            reachable.any_situation(ROWS, rng, step=k % problem.steps) for k in range(problem.steps + _SITUATIONS)
        )
        first = problem.noise(*(situation := next(situations)), np.random.default_rng(0))
        if not all(np.array_equal(first, problem.noise(*other, np.random.default_rng(0))) for other in situations):
            raise NotSteerableError
        copies = reachable.copies(situation, 0, sample_size(_PLAIN_SAMPLE // problem.state_dim**2, redraw))
        self._sample, weights = thinned_sample(np.asarray(problem.noise(*copies, rng), np.float64))
        self._quadrature = Quadrature(self._sample[:, None], weights)
        self.has_rare_outcomes = self._quadrature.has_heavy_tail

    def redrawn(self, redraw: int) -> NoiseLaw:
        return _Sampled(self._problem, self._reachable, redraw)

    def __call__(self, situation: Situation, count: int) -> Shocks:
        rows, weights = self._quadrature.rule(count)
        agents = len(situation.states)
        return Shocks(self._sample[rows, None].repeat(agents, axis=1), weights[:, None].repeat(agents, axis=1))


def _agrees(law: NoiseLaw, problem: Problem, reachable: ReachableStates) -> bool:
    """Compare bounded functions of the shocks, so that heavy tails raise no false alarm."""
    rng, places, copies = np.random.default_rng(2), 7, 8192
    for _ in range(4):
        time, states, actions, _ = reachable.any_situation(places, rng)
        step, cohort = round(time / problem.dt), int(rng.integers(7))

        def repeated(times: int, step: int = step, cohort: int = cohort, rows: Any = (states, actions)) -> Situation:
            return reachable.situation(step, rows[0].repeat(times, axis=0), rows[1].repeat(times, axis=0), cohort)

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
