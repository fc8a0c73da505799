"""Starts for a planner whose payoff is not concave in a statistic of the population, such as its mean.

A prize for moving the statistic a long way has no slope where the agents are. So they are paid a Lagrange multiplier
for it, from very little to very much, which moves it at the least cost. A planner starts where that earns most.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from mf_envs.interface import Array
from mf_envs.solvers.grid.chain import Chain, Stage
from mf_envs.solvers.grid.others import Dependence
from mf_envs.solvers.grid.passes import ForwardPass, backward_pass, forward_pass, normalised

_SHIFTS = np.geomspace(0.05, 100, 96)  # of a statistic, either way, in its own scale
_MULTIPLIERS = 2.0 ** np.arange(-4, 9)  # in reward scales for one such scale
_MIXTURES, _MOST_STAGES, _MOST_STATISTICS, _MOST_HALVINGS = 16, 2, 4, 12


class _Statistic(NamedTuple):
    """By stage: its values on the cells, and how far the payoff is from concave in it."""

    values: dict[int, Array]
    bulges: dict[int, float]


def starts_by_multipliers(chain: Chain, first: Array) -> Iterator[Array]:
    """Policies on this chain, near the peaks that lie apart from the best response to the policy `first`."""
    response = backward_pass(chain, forward_pass(chain, normalised(first, chain.mesh.actions.volumes)[0]).stages)
    base = forward_pass(chain, response.policy)
    statistics = sorted(_not_concave(chain, base, response.values), key=lambda found: -sum(found.bulges.values()))
    for statistic in statistics[:_MOST_STATISTICS]:
        for sign in (1, -1):
            if (policy := _best_peak(chain, base, statistic, sign)) is not None:
                yield policy


def _not_concave(chain: Chain, base: ForwardPass, values: Array) -> Iterator[_Statistic]:
    asked: dict[Hashable, dict[int, Dependence]] = {}
    for step, stage in enumerate(base.stages):
        for key, dependence in stage.dependences(base.law(step), values[min(step + 1, len(values) - 1)]).items():
            asked.setdefault((key, stage.final), {})[step] = dependence
    for stages in asked.values():
        stride, bulges = min(len(stages), 24), {}  # the stages share out the shifts
        for index, (step, dependence) in enumerate(stages.items()):
            shifts = _SHIFTS[index % stride :: stride]
            bulge = _bulge(np.concatenate([-shifts[::-1], [0], shifts]), dependence)
            if bulge * len(stages) > 1e-3 * base.reward_scale:
                bulges[step] = bulge
        if bulges:
            yield _Statistic({step: stages[step].statistic for step in bulges}, bulges)


def _bulge(shifts: Array, dependence: Dependence) -> float:
    """The most by which the payoff falls below the chord between its neighbours."""
    payoffs = np.array([dependence.payoff(shift) for shift in shifts])
    shares = np.diff(shifts)[:-1] / (shifts[2:] - shifts[:-2])
    depths = (1 - shares) * payoffs[:-2] + shares * payoffs[2:] - payoffs[1:-1]
    return float(depths[np.isfinite(depths)].max(initial=0))


def _best_peak(chain: Chain, base: ForwardPass, statistic: _Statistic, sign: int) -> Array | None:
    """Between two multipliers, the population is a mixture of theirs."""
    spread = sum(np.abs(base.law(k)) @ np.abs(v - base.law(k) @ v) for k, v in statistic.values.items())
    if not spread > 0:
        return None
    steps = sorted(statistic.bulges, key=lambda step: -statistic.bulges[step])[:_MOST_STAGES]
    weights = chain.discounts[steps] * len(statistic.bulges) / len(steps)
    before, last, has_fallen, best, policy = base, base.reward, False, -np.inf, None
    for multiplier in sign * _MULTIPLIERS * base.reward_scale / spread:
        bonuses = [multiplier * statistic.values.get(step, 0.0) for step in range(len(base.stages))]
        after = forward_pass(chain, backward_pass(chain, base.stages, bonuses=bonuses).policy)
        # A convex statistic, such as a variance, leaps at once to the limits. Then very few agents are enough.
        moved, leap = _distance(statistic, base, before) + spread, _distance(statistic, before, after)
        halvings = int(np.clip(np.log2(4 * leap / moved / _MIXTURES + 1e-300), 0, _MOST_HALVINGS))
        few = 2.0 ** -np.arange(0.5, halvings + 0.5, 0.5) / _MIXTURES
        shares = np.union1d(np.linspace(0, 1, _MIXTURES + 1), few)
        mixed = np.array([weights @ [_reward(chain, k, before, after, share) for k in steps] for share in shares])
        rewards = mixed + np.interp(shares, [0, 1], [before.reward - mixed[0], after.reward - mixed[-1]])
        for share, reward in zip(shares[1:], rewards[1:], strict=True):
            if has_fallen and reward > max(last + 1e-3 * base.reward_scale / _MIXTURES, best):
                laws = (1 - share) * before.laws + share * after.laws
                best, policy = reward, np.log(np.maximum(laws, 1e-300) / chain.mesh.actions.volumes)
            has_fallen, last = has_fallen or reward < last, reward
        before = after
    return policy


def _distance(statistic: _Statistic, first: ForwardPass, second: ForwardPass) -> float:
    return sum(abs((first.law(step) - second.law(step)) @ values) for step, values in statistic.values.items())


def _reward(chain: Chain, step: int, first: ForwardPass, second: ForwardPass, share: float) -> float:
    law = (1 - share) * first.law(step) + share * second.law(step)
    shape = (-1,) if step == chain.problem.steps else (chain.mesh.states.size, -1)
    return float(law @ Stage(chain, step, chain.others(law.reshape(shape))).rewards)
