"""The two passes over a chain: a policy's law goes forward in time, and the best response to it backward.

A policy is its log density `[steps, state nodes, action nodes]`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mf_envs.interface import Array
from mf_envs.truth.grid.chain import Chain, Stage

_FLOOR = -1e5  # of a log density below its peak


class Play(NamedTuple):
    """`masses` are `[steps + 1, nodes]`, and `laws` `[steps, nodes, actions]`. `stakes` is a scale of reward."""

    policy: Array
    masses: Array
    laws: Array
    stages: Sequence[Stage]
    reward: float
    stakes: float


class Response(NamedTuple):
    policy: Array
    values: Array
    reward: float


def discounts(chain: Chain) -> Array:
    return chain.problem.discount ** np.arange(chain.problem.steps + 1)


def normalised(logits: Array, volumes: Array) -> tuple[Array, Array]:
    """Log densities over the last axis, and the logarithm of the integral that was taken out."""
    peaks = logits.max(axis=-1, keepdims=True)
    logits = np.maximum(logits - peaks, _FLOOR)
    logs = np.log(np.exp(np.maximum(logits, -100)) @ volumes)
    logits -= logs[..., None]
    return logits, peaks[..., 0] + logs


def play(chain: Chain, policy: Array, stages: Sequence[Stage] | None = None) -> Play:
    """Everyone plays `policy`. With `stages`, one agent plays it against the population that those hold."""
    problem, mesh, weights = chain.problem, chain.mesh, discounts(chain)
    laws = np.exp(np.maximum(policy, -100)) * mesh.actions.volumes
    laws[laws < 1e-30] = 0
    masses, played = np.empty((problem.steps + 1, mesh.states.size)), []
    masses[0], heat = chain.start, problem.temperature * problem.dt
    reward, stakes = 0.0, heat * weights[:-1].sum()
    for step in range(problem.steps + 1):
        law = masses[step]
        if step < problem.steps:
            law = np.multiply(laws[step], law[:, None], out=laws[step])
        stage = stages[step] if stages else Stage(chain, step, chain.others(law))
        played.append(stage)
        law = law.ravel()
        mean = law @ stage.rewards
        stakes += weights[step] * np.abs(law) @ np.abs(stage.rewards - mean)
        if not stage.final:
            mean -= heat * (law @ policy[step].ravel())
            masses[step + 1] = stage.move(keep=True).push(law)
            chain.spend(60)
        reward += weights[step] * mean
    # Agents who all end alike may still have come a long way.
    visits, final = np.abs(masses).mean(axis=0), played[-1].rewards
    stakes += 0.2 * weights[-1] * visits @ np.abs(final - masses[-1] @ final)
    return Play(policy, masses, laws, played, float(reward), float(stakes))


def respond(
    chain: Chain, stages: Sequence[Stage], planning_for: Play | None = None, then: Array | None = None
) -> Response:
    """The soft Bellman recursion. A planner's agent also earns what it does to the agents of `planning_for`.

    With `then`, each step's response counts on that policy, and not on its own, for the steps that follow.
    """
    problem, mesh = chain.problem, chain.mesh
    heat, shape = problem.temperature * problem.dt, (mesh.states.size, mesh.actions.size)
    values, policy = np.empty((problem.steps + 1, shape[0])), np.empty((problem.steps, *shape))
    values[-1] = stages[-1].rewards
    if planning_for:
        values[-1] += stages[-1].externality(planning_for.masses[-1], values[-1])
    for step in reversed(range(problem.steps)):
        stage = stages[step]
        worth = stage.rewards + problem.discount * stage.move().pull(values[step + 1])
        if planning_for:
            worth += stage.externality(planning_for.laws[step].ravel(), values[step + 1])
        policy[step], logs = normalised(worth.reshape(shape) / heat, mesh.actions.volumes)
        if then is not None:
            logs -= (np.exp(np.maximum(then[step], -100)) * (then[step] - policy[step])) @ mesh.actions.volumes
        values[step] = heat * logs
        chain.spend(30)
    return Response(policy, values, float(chain.start @ values[0]))


def shortfall(chain: Chain, played: Play, response: Response) -> float:
    """What the response gains over the policy, as a sum of relative entropies, which cannot be negative."""
    gaps = np.einsum("ksa,ksa->ks", played.laws, played.policy - response.policy)
    return float(chain.problem.temperature * chain.problem.dt * discounts(chain)[:-1] @ np.abs(gaps).sum(axis=1))
