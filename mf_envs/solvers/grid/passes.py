"""The forward (Fokker-Planck) pass of a policy's law, and the backward (HJB) pass of the best response to it.

A policy is its log density `[steps, state nodes, action nodes]`. A `greedy` pass plays its peaks, with no entropy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mf_envs.interface import Array
from mf_envs.solvers.grid.chain import Chain, Stage
from mf_envs.solvers.grid.greedy import Greedy

_FLOOR = -1e5  # of a log density below its peak
_RAREST = 1e-15


class ForwardPass(NamedTuple):
    """`masses` are `[steps + 1, nodes]`, and `laws` `[steps, nodes, actions]`."""

    policy: Array
    masses: Array
    laws: Array
    stages: Sequence[Stage]
    reward: float
    reward_scale: float

    def law(self, step: int) -> Array:
        """The weights on that stage's cells."""
        return self.laws[step].ravel() if step < len(self.laws) else self.masses[-1]


class BackwardPass(NamedTuple):
    policy: Array
    values: Array
    reward: float


def normalised(logits: Array, volumes: Array) -> tuple[Array, Array]:
    """Log densities over the last axis, and the logarithm of the integral that was taken out."""
    peaks = logits.max(axis=-1, keepdims=True)
    logits = np.maximum(logits - peaks, _FLOOR)
    logs = np.log(np.exp(np.maximum(logits, -100)) @ volumes)
    logits -= logs[..., None]
    return logits, peaks[..., 0] + logs


def forward_pass(
    chain: Chain, policy: Array, stages: Sequence[Stage] | None = None, greedy: bool = False
) -> ForwardPass:
    """Everyone plays `policy`. With `stages`, one agent plays it against the population that those hold."""
    problem, mesh, weights = chain.problem, chain.mesh, chain.discounts
    laws = np.exp(np.maximum(policy, -100)) * mesh.actions.volumes
    laws[laws < 1e-30] = 0
    if greedy:
        laws = np.stack([Greedy(scores, mesh.actions).laws for scores in policy])
    masses, played = np.empty((problem.steps + 1, mesh.states.size)), []
    masses[0], heat = chain.start, 0 if greedy else chain.temperature * problem.dt
    reward, size, reward_scale = 0.0, 0.0, heat * weights[:-1].sum()
    for step in range(problem.steps + 1):
        law = masses[step]
        if step < problem.steps:
            law = np.multiply(laws[step], law[:, None], out=laws[step])
        stage = stages[step] if stages else Stage(chain, step, chain.others(law))
        played.append(stage)
        law = law.ravel()
        mean = law @ stage.rewards
        reward_scale += weights[step] * _spread(law, law, stage)
        if not stage.final:
            mean -= heat * (law @ policy[step].ravel())
            masses[step + 1] = stage.move(keep=True).push(law)
            chain.spend(60)
        reward, size = reward + weights[step] * mean, size + weights[step] * abs(mean)
    # Agents who all end alike may still have come a long way.
    reward_scale += 0.2 * weights[-1] * _spread(np.abs(masses).mean(axis=0), masses[-1], played[-1])
    if not problem.temperature:  # then all agents may be alike, with no spread at all
        reward_scale += 0.1 * np.clip(size, 1e-3 * chain.survey.reward_scale, chain.survey.reward_scale)
    return ForwardPass(policy, masses, laws, played, float(reward), float(reward_scale))


def _spread(weights: Array, law: Array, stage: Stage) -> float:
    """About the mean under `law`. The floor follows the reward scale, so it must have no part in them."""
    if stage.ignored.any():
        weights, law = weights * ~stage.ignored, law * ~stage.ignored
    return np.abs(weights) @ np.abs(stage.rewards - law @ stage.rewards)


def backward_pass(
    chain: Chain,
    stages: Sequence[Stage],
    planning_for: ForwardPass | None = None,
    then: Array | None = None,
    bonuses: Sequence[Array | float] | None = None,
    greedy: bool = False,
) -> BackwardPass:
    """The soft Bellman recursion. A planner's agent also earns what it does to the agents of `planning_for`.

    With `then`, each step's response counts on that policy, and not on its own, for the steps that follow.
    `bonuses` are added to each stage's rewards.
    """
    problem, mesh = chain.problem, chain.mesh
    heat, shape = chain.temperature * problem.dt, (mesh.states.size, mesh.actions.size)
    values, policy = np.empty((problem.steps + 1, shape[0])), np.empty((problem.steps, *shape))
    values[-1] = stages[-1].rewards + (bonuses[-1] if bonuses else 0)
    if planning_for:
        values[-1] += stages[-1].externality(planning_for.masses[-1], values[-1])
    for step in reversed(range(problem.steps)):
        stage = stages[step]
        worth = stage.rewards + problem.discount * stage.move().pull(values[step + 1])
        if bonuses:
            worth += bonuses[step]
        if planning_for:
            worth += stage.externality(planning_for.laws[step].ravel(), values[step + 1])
        policy[step], logs = normalised(worth.reshape(shape) / heat, mesh.actions.volumes)
        if greedy:
            laws = Greedy((policy if then is None else then)[step], mesh.actions).laws
            logs = (laws * worth.reshape(shape)).sum(axis=1) / heat
        elif then is not None:
            logs -= (np.exp(np.maximum(then[step], -100)) * (then[step] - policy[step])) @ mesh.actions.volumes
        values[step] = heat * logs
        chain.spend(30)
    return BackwardPass(policy, values, float(chain.start @ values[0]))


def shortfalls(chain: Chain, played: ForwardPass, response: BackwardPass) -> Array:
    """What the response gains over the policy at each step, undiscounted: relative entropies, so never negative."""
    gaps = np.einsum("ksa,ksa->ks", played.laws, played.policy - response.policy)
    return chain.temperature * chain.problem.dt * np.abs(gaps).sum(axis=1)


def below_the_floor(played: ForwardPass) -> tuple[float, float]:
    """The loss that the chain's depth hides, and how much deeper the nodes with agents go."""
    hidden, needed = 0.0, 0.0
    for masses, stage in zip(played.masses, played.stages, strict=True):
        lifts = stage.lifts * (masses > _RAREST)
        hidden += masses @ lifts
        needed = max(needed, lifts.max() * (1 if stage.final else len(played.laws)))
    return hidden, needed


def reward_of_the_rarest(chain: Chain, played: ForwardPass, share: float) -> float:
    """The reward that hangs on the most extreme `share` of the agents at each step, whom a sample may not hold."""
    at_risk = 0.0
    for step, (stage, weight) in enumerate(zip(played.stages, chain.discounts, strict=True)):
        law = played.law(step)
        gaps = np.abs(stage.rewards - law @ stage.rewards)
        order = np.argsort(-gaps)
        at_risk += weight * np.diff(np.abs(law[order]).cumsum().clip(max=share), prepend=0) @ gaps[order]
    return float(at_risk)
