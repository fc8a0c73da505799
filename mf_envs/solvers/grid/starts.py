"""The law of a problem's first states, read from its `initial_states` hook, as a large weighted sample."""

import contextlib
import functools
from typing import NamedTuple

import numpy as np

from mf_envs.definition.dynamics import first_states
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array
from mf_envs.solvers.grid.branches import STEERING_FAILS, find_branches
from mf_envs.solvers.grid.levels import sample_size, stratified_levels, thinned_sample
from mf_envs.solvers.grid.quadrature import shells_of
from mf_envs.solvers.grid.scenarios import ROWS, NotSteerableError, Scenario, Script

_SAMPLE, _SAMPLE_FOR_TABLES, _PLAIN_SAMPLE = 2**16, 2**18, 2**22


class Starts(NamedTuple):
    states: Array
    weights: Array

    @property
    def has_rare_outcomes(self) -> bool:
        return bool(shells_of(self.states, self.weights).any())


def read_starts(problem: Problem, redraw: int = 0) -> Starts:
    for root in ((), None):
        with contextlib.suppress(*STEERING_FAILS):
            return _steered(problem, root, redraw)
    count = sample_size(_PLAIN_SAMPLE // problem.state_dim**2, redraw)
    return Starts(*thinned_sample(first_states(problem, count, np.random.default_rng(redraw))))


def _steered(problem: Problem, root: Script | None, redraw: int) -> Starts:
    scenario = Scenario()

    def call(count: int, levels: Array, script: Script | None) -> Array:
        return first_states(problem, count, scenario.begin(count, levels, script))

    branches = find_branches(
        scenario, [functools.partial(call, ROWS)], root, 1, lambda _, states: np.full(ROWS, np.inf)
    )
    count = _SAMPLE_FOR_TABLES if scenario.draws_indices else _SAMPLE
    count = sample_size(max(count >> (len(branches).bit_length() - 1), 2**10), redraw)
    levels, weights = stratified_levels(count, max(scenario.slots_used, 1), redraw)
    few, parts = np.random.default_rng(0).integers(len(weights), size=ROWS), []
    for branch in branches:
        states = call(len(weights), levels, branch.script)
        parts.append((states, weights * scenario.likelihood))
        # A weight belongs to a row of levels, so the hook must not sort, shuffle or reject its draws.
        if not np.allclose(call(ROWS, levels[:, few], branch.script), states[few], rtol=1e-5, atol=0):
            raise NotSteerableError
    scenario.check_untouched()
    states, weights = map(np.concatenate, zip(*parts, strict=True))
    return Starts(states[weights > 0], weights[weights > 0] / weights.sum())
