"""What is computed on each mesh: an equilibrium, an optimum, or one agent's best response to a given population."""

import itertools
from collections.abc import Callable

import numpy as np

from mf_envs.interface import Array, read_only
from mf_envs.populations import Paths, Recorded
from mf_envs.truth.grid.chain import Chain, Stage
from mf_envs.truth.grid.fixed_point import Iteration
from mf_envs.truth.grid.mesh import Axis, Lattice
from mf_envs.truth.grid.passes import discounts, normalised, play, respond
from mf_envs.truth.grid.placement import Traffic
from mf_envs.truth.grid.questions import Others
from mf_envs.truth.grid.refinement import Result
from mf_envs.truth.grid.scouts import Situation

_TRACED = 1024  # of a given population, to see where it lives


class SelfResponse:
    """The figures are the reward, and that of a selfish best response, unless that is left `unmeasured`.

    A `damped` one goes where plain damped best responses lead, before it speeds up.
    """

    def __init__(
        self, planner: bool, on_pass: Callable[[float], None], unmeasured: bool = False, damped: bool = False
    ) -> None:
        self._planner, self._unmeasured, self._damped = planner, unmeasured, damped
        self._iteration = Iteration(planner, on_pass)

    def __call__(self, chain: Chain, policy: Array | None, level: int) -> Result:
        assert policy is not None
        # A policy's error shows in the gap by its square, so the gap must be far smaller than the error to aim for.
        tolerance, passes = {-1: (1e-2, 6), 0: (1e-6, 40)}.get(level, (1e-9, 60))
        if self._damped and level <= 0:
            policy = self._iteration.follow(chain, policy, 2 * passes)
        played, response, gap, residual = self._iteration.run(
            chain, policy, tolerance, passes * (level >= 0 or not self._damped)
        )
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
        return Result(chain, played, traffic, np.array(figures), residual, np.array(slack))


class Restart(SelfResponse):
    """The planner, from a policy whose agents took these paths `[steps + 1, N, .]`.

    A narrow peak is easily lost from one mesh to the next, so each begins from that policy if it earns more there.
    """

    def __init__(self, on_pass: Callable[[float], None], states: Array, actions: Array) -> None:
        super().__init__(True, on_pass)
        self._paths = list(zip(states[:-1], actions[:-1], strict=True))

    def __call__(self, chain: Chain, policy: Array | None, level: int) -> Result:
        mesh, tables = chain.mesh, []
        # Straight lines, since a cubic would leave negative counts.
        sites, choices = (
            Lattice([Axis(axis.nodes, discrete=axis.discrete) for axis in lattice.axes])
            for lattice in (mesh.states, mesh.actions)
        )
        for states, actions in self._paths:
            counts = (sites.interpolation(states).T @ choices.interpolation(actions)).toarray()
            tables.append(np.log((counts + 1e-6 * counts.sum(axis=0) + 1e-30) / mesh.actions.volumes))
        starts = [
            normalised(logits, mesh.actions.volumes)[0] for logits in (np.stack(tables), policy) if logits is not None
        ]
        return super().__call__(chain, max(starts, key=lambda start: play(chain, start).reward), level)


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
            effect = stage.externality(played.law(step), values[min(step + 1, len(values) - 1)])
            if np.ndim(effect):
                shares += weight * np.reshape(effect, (self._groups, -1)).mean(axis=1)
        return shares - shares.mean()

    def luck(self, result: Result, count: int) -> Array:
        """Each group's mean of a martingale: the value at each agent's next state, less what could be expected.

        Its mean is zero, and it holds the rare outcomes that the group has had too many or too few of.
        The expectation is over `count` shocks.
        """
        chain, values = result.chain, result.traffic[0].values
        assert values is not None
        problem, lattice = chain.problem, chain.mesh.states

        def worth(step: int, states: Array) -> Array:
            flat = np.nan_to_num(states.reshape(-1, problem.state_dim))
            return (lattice.terms(flat) @ (lattice.polynomials @ values[step])).reshape(states.shape[:-1])

        luck = worth(0, self._population[0].states) - chain.start @ values[0]
        for step, (now, then) in enumerate(itertools.pairwise(self._population)):
            groups = (rows.reshape(1, self._groups, -1, rows.shape[1]) for rows in (now.states, now.actions))
            situation = Situation(chain.times[step], now.states, now.actions, Recorded(Paths(*groups), 0, now.states))
            shocks, chances = chain.model.noise(situation, count)
            ends = chain.confined(now.states + problem.drift(*situation) * problem.dt + shocks)
            expected = (chances * worth(step + 1, ends)).sum(axis=0)
            luck += problem.discount ** (step + 1) * (worth(step + 1, then.states) - expected)
        return luck.reshape(self._groups, -1).mean(axis=1)
