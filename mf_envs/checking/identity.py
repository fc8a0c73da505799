"""Which problem something was made for, as plain data, and how another problem differs from it."""

from typing import Any, NamedTuple

import numpy as np

from mf_envs.definition.dynamics import first_states, reward, situation
from mf_envs.definition.inference import as_far_as_it_goes, trial_episode
from mf_envs.definition.keywords import storable_keywords
from mf_envs.definition.layout import layout_of
from mf_envs.definition.others import ParticleGroups
from mf_envs.definition.problem import Problem, is_built_in

_AGENTS, _STEPS = 32, 64


class Identity(NamedTuple):
    """`behaviour` tells one version of a user's class from another. It is empty where it is unknown."""

    env_id: str
    keywords: dict[str, Any]
    behaviour: list[float]


def identify(env_id: str, problem: Problem) -> Identity:
    # A built-in problem whose dynamics change gets a new id.
    return Identity(env_id, storable_keywords(problem), [] if is_built_in(problem) else _behaviour(problem))


def same_behaviour(first: list[float], second: list[float]) -> bool:
    """With room for another processor's digits. A stored one may hold only the first figures."""
    shared = min(len(first), len(second))
    return bool(first) == bool(second) and bool(np.allclose(first[:shared], second[:shared], rtol=1e-6, atol=1e-9))


def _behaviour(problem: Problem) -> list[float]:
    """Figures of a short, fixed episode. They change if the hooks do, or any data that those read. Runs store them."""

    def figures() -> list[float]:
        weights, sums = np.linspace(1, 2, _AGENTS), np.zeros(3)
        with as_far_as_it_goes():
            for at in trial_episode(problem, 1, _AGENTS, _STEPS):
                rewards = (reward(problem, at._replace(time=time)) for time in (at.time, problem.horizon))
                rows = at.states @ np.linspace(1, 2, problem.state_dim), *rewards
                sums += [np.nan_to_num(weights * row, posinf=0, neginf=0).sum() for row in rows]
        return sums.tolist() + _figures_of_draws(problem)

    first = figures()
    return first if first == figures() else []  # randomness that is not rng's leaves nothing to compare


def _figures_of_draws(problem: Problem) -> list[float]:
    """So many draws that they meet every row of a table that is resampled."""
    count, rng, sums = 2**17 // problem.state_dim, np.random.default_rng(0), np.zeros(2)
    with as_far_as_it_goes():
        states = first_states(problem, count, rng)
        sums[0] = np.abs(states).mean()
        actions = np.broadcast_to([0.3, 0.7] @ layout_of(problem).limits, (count, problem.action_dim))
        at = situation(problem, 0, states, actions, ParticleGroups(states, states[None, :2], actions[None, :2]))
        sums[1] = np.abs(problem.noise(*at, rng)).mean()
    return np.nan_to_num(sums, posinf=0).tolist()
