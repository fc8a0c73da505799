"""What is computed on each mesh: an equilibrium, an optimum, or one agent's best response to a given population."""

from collections.abc import Callable

import numpy as np

from mf_envs.interface import Array, read_only
from mf_envs.truth.grid.chain import Chain, Stage
from mf_envs.truth.grid.fixed_point import Iteration
from mf_envs.truth.grid.passes import discounts, play, respond
from mf_envs.truth.grid.placement import Traffic
from mf_envs.truth.grid.questions import Others
from mf_envs.truth.grid.refinement import Result

_TRACED = 1024  # of a given population, to see where it lives


class SelfResponse:
    """The figures are the reward, and that of a selfish best response, unless that is left `unmeasured`."""

    def __init__(self, planner: bool, on_pass: Callable[[float], None], unmeasured: bool = False) -> None:
        self._planner, self._unmeasured, self._iteration = planner, unmeasured, Iteration(planner, on_pass)

    def __call__(self, chain: Chain, policy: Array | None, level: int) -> Result:
        assert policy is not None
        # A policy's error shows in the gap by its square, so the gap must be far smaller than the error to aim for.
        tolerance, passes = {-1: (1e-2, 6), 0: (1e-6, 40)}.get(level, (1e-9, 60))
        played, response, gap = self._iteration.run(chain, policy, tolerance, passes)
        traffic = [Traffic(played.masses, played.laws, response.values, played.policy)]
        # At the planner's optimum the reward is flat, so only there does it follow the gap itself.
        root = np.sqrt(gap * played.stakes)
        figures, slack = [played.reward], [min(3 * gap, root) if self._planner else root]
        if not self._unmeasured:
            response = respond(chain, played.stages)
            figures.append(response.reward)
            slack.append(root)
            if self._planner:
                selfish = play(chain, response.policy, played.stages)
                traffic.append(Traffic(selfish.masses, selfish.laws, response.values, selfish.policy))
        return Result(chain, played, traffic, np.array(figures), gap, np.array(slack))


class BestResponse:
    """The figure is the best reward against `groups` `[B, steps + 1, n, state_dim + action_dim]`, pooled."""

    def __init__(self, groups: Array, state_dim: int) -> None:
        self._groups, self._population = len(groups), []
        weights = np.full(len(groups) * groups.shape[2], 1 / (len(groups) * groups.shape[2]))
        for rows in groups.swapaxes(0, 1):
            states, actions = (read_only(part.reshape(len(weights), -1)) for part in np.split(rows, [state_dim], 2))
            self._population.append(Others(states, states, actions, weights))

    def __call__(self, chain: Chain, policy: Array | None, level: int) -> Result:
        stages = self._stages(chain)
        response = respond(chain, stages)
        played = play(chain, response.policy, stages)
        traffic = [Traffic(played.masses, played.laws, response.values, played.policy)]
        if any(stage.reads_nodes for stage in stages):
            few = [others.sites[:: max(len(others.sites) // _TRACED, 1)] for others in self._population]
            masses = [chain.mesh.states.deposit(sites, np.full(len(sites), 1 / len(sites))) for sites in few]
            traffic.append(Traffic(np.stack(masses)))
        return Result(chain, played, traffic, np.array([response.reward]))

    def _stages(self, chain: Chain) -> list[Stage]:
        return [Stage(chain, step, others) for step, others in enumerate(self._population)]

    def reward(self, chain: Chain) -> float:
        return respond(chain, self._stages(chain)).reward

    def shares(self, result: Result) -> Array:
        """What each group's own noise does to the best reward, to first order."""
        played, values, shares = result.played, result.traffic[0].values, np.zeros(self._groups)
        assert values is not None
        for step, (stage, weight) in enumerate(zip(played.stages, discounts(result.chain), strict=True)):
            agents = played.masses[-1] if stage.final else played.laws[step].ravel()
            effect = stage.externality(agents, values[min(step + 1, len(values) - 1)])
            if np.ndim(effect):
                shares += weight * np.reshape(effect, (self._groups, -1)).mean(axis=1)
        return shares - shares.mean()
