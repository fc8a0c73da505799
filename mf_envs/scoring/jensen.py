"""Jensen's gap: what a reward that is curved in a population's answers gains or loses by meeting a finite cohort.

The same agents meet each of several cohorts, and then all of them pooled. So a linear reward has no gap, and no noise.
"""

import numpy as np

from mf_envs.definition.dynamics import reward, situation
from mf_envs.definition.others import Cohorts, ParticleGroups
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array, read_only

_AGENTS, _AGENTS_AT_THE_END = 32, 256


class _Met(ParticleGroups):
    """Cohorts `[B, n, .]`, of which `pairwise` meets only the `partners`."""

    def __init__(self, own: Array, cohorts: Array, partners: Array) -> None:
        super().__init__(own, *np.split(read_only(cohorts), [own.shape[1]], 2))
        self.pair_sum = ParticleGroups(own, *np.split(read_only(partners), [own.shape[1]], 2)).pair_sum  # type: ignore[method-assign]


def jensen_gap(problem: Problem, paths: Array, stride: int, rng: np.random.Generator) -> tuple[float, bool]:
    """Its size, from the states and actions `[steps + 1, B, n, .]` of independent cohorts.

    A running `pairwise` meets one of every `stride` rows. Also whether the population moves the agents. Then the gap is
    rough: a move by the states' spread is taken to be worth the rewards' spread.
    """
    gap, spread, shift, moves_agents = 0.0, 0.0, 0.0, False
    widths = paths[..., : problem.state_dim].std(axis=(1, 2)).mean(axis=0)
    for step, cohorts in enumerate(paths):
        final, others = step == problem.steps, np.delete(cohorts, step % len(cohorts), axis=0)
        agents = rng.permutation(cohorts[step % len(cohorts)])[: _AGENTS_AT_THE_END if final else _AGENTS]
        moves = not final and _asks_to_move(problem, step, agents, rng)
        partners = others if final else _one_in(stride, others, rng)
        apart, pooled = (_results(problem, step, agents, others, partners, count, moves) for count in (len(others), 1))
        gaps = np.nan_to_num(apart - pooled, posinf=0, neginf=0)
        weight = problem.discount**step * (1 if final else problem.dt)
        gap += weight * gaps[:, 0].mean()
        spread += weight * np.nan_to_num(pooled[:, 0].std())
        if moves:
            shift += problem.dt * np.nan_to_num(np.abs(gaps[:, 1:]).mean(axis=0) / widths, posinf=0).sum()
        moves_agents |= moves
    return float(abs(gap) + spread * shift), moves_agents


def _asks_to_move(problem: Problem, step: int, agents: Array, rng: np.random.Generator) -> bool:
    states, actions = _columns(problem, agents)
    problem.drift(*(at := situation(problem, step, states, actions, Cohorts(states, actions, len(states)))))
    if not at.population.asked:
        problem.noise(*at, rng)
    return bool(at.population.asked)


def _results(
    problem: Problem, step: int, agents: Array, others: Array, partners: Array, count: int, with_drift: bool
) -> Array:
    """Each agent's reward, and then its drift, as means over the others pooled into `count` cohorts."""
    states, actions = _columns(problem, np.tile(agents, (count, 1)))
    met = _Met(states, *(rows.reshape(count, -1, agents.shape[1]) for rows in (others, partners)))
    at = situation(problem, step, states, actions, met)
    columns = [reward(problem, at), *([problem.drift(*at)] if with_drift else [])]
    return np.column_stack(columns).reshape(count, len(agents), -1).mean(axis=0)


def _columns(problem: Problem, rows: Array) -> list[Array]:
    return [read_only(part.copy()) for part in np.split(rows, [problem.state_dim], axis=1)]


def _one_in(stride: int, cohorts: Array, rng: np.random.Generator) -> Array:
    count, size, _ = cohorts.shape
    rows = np.arange(0, size, stride) + rng.integers(stride, size=(count, size // stride))
    return np.take_along_axis(cohorts, rows[..., None], axis=1)
