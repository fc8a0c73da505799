"""What is computed on each mesh: an equilibrium, an optimum, or one agent's best response to a given population."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from mf_envs.definition.dynamics import confined, drifted, situation
from mf_envs.definition.others import ParticleGroups
from mf_envs.interface import Array, read_only
from mf_envs.solvers.grid.chain import Chain, Stage
from mf_envs.solvers.grid.fixed_point import Iteration
from mf_envs.solvers.grid.others import WeightedPoints
from mf_envs.solvers.grid.passes import backward_pass, forward_pass, normalised
from mf_envs.solvers.grid.placement import Occupancy
from mf_envs.solvers.grid.refinement import Result
from mf_envs.solvers.mesh import Axis, Lattice
from mf_envs.solvers.solution import SolutionPolicy

_TRACED = 1024  # of a given population, to see where it lives


class FixedPoint:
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
        occupancies = [Occupancy(played.masses, played.laws, response.values, played.policy)]
        # At the planner's optimum the reward is flat, so only there does it follow the gap itself.
        root = np.sqrt(gap * played.reward_scale)
        figures, slack, final = [played.reward], [min(3 * gap, root) if self._planner else root], played
        if greedy := not chain.problem.temperature:
            final = forward_pass(chain, played.policy, greedy=True)
            # Where agents must toss a coin, a planner's peaks earn less than its draws, and a game's can be exploited.
            entropy = -chain.temperature * np.einsum("ksa,ksa->k", played.laws, played.policy)
            lost = played.reward - float(chain.problem.public_record().returns(entropy)) - final.reward
            lost = lost if self._planner else _best_reward(chain, final.stages) - final.reward
            figures, slack = [final.reward], [slack[0] + max(lost, 0)]
        if not self._unmeasured:
            response = backward_pass(chain, played.stages)
            figures.append(_best_reward(chain, final.stages) if greedy else response.reward)
            slack.append(root)
            if self._planner:
                selfish = forward_pass(chain, response.policy, played.stages)
                occupancies.append(Occupancy(selfish.masses, selfish.laws, response.values, selfish.policy))
        return Result(chain, played, occupancies, np.array(figures), residual, np.array(slack))


def _best_reward(chain: Chain, stages: Sequence[Stage]) -> float:
    return backward_pass(chain, stages, greedy=not chain.problem.temperature).reward


class GivenPolicy:
    """The figure is the reward of a policy whose q-function is known everywhere."""

    def __init__(self, policy: SolutionPolicy) -> None:
        self._policy = policy

    def __call__(self, chain: Chain, policy: Array | None, level: int) -> Result:
        steps, mesh = chain.problem.steps, chain.mesh
        rates = np.stack([self._policy.q(step, chain.states, chain.actions) for step in range(steps)])
        logits = normalised(rates.reshape(steps, mesh.states.size, -1) / chain.temperature, mesh.actions.volumes)[0]
        played = forward_pass(chain, logits)
        return Result(chain, played, [Occupancy(played.masses, played.laws, None, logits)], np.array([played.reward]))


class Restart(FixedPoint):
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
        return super().__call__(chain, max(starts, key=lambda start: forward_pass(chain, start).reward), level)


class BestResponse:
    """The figure is the best reward against `groups` `[B, steps + 1, n, state_dim + action_dim]`, pooled."""

    def __init__(self, groups: Array, state_dim: int) -> None:
        self._groups, self._population = len(groups), []
        weights = np.full(len(groups) * groups.shape[2], 1 / (len(groups) * groups.shape[2]))
        for rows in groups.swapaxes(0, 1):
            states, actions = (read_only(part.reshape(len(weights), -1)) for part in np.split(rows, [state_dim], 2))
            self._population.append(WeightedPoints(states, states, actions, weights))

    def __call__(self, chain: Chain, policy: Array | None, level: int) -> Result:
        stages = self._stages(chain)
        response = backward_pass(chain, stages)
        played = forward_pass(chain, response.policy, stages)
        occupancies = [Occupancy(played.masses, played.laws, response.values, played.policy)]
        if any(stage.reads_nodes for stage in stages):
            few = [others.sites[:: max(len(others.sites) // _TRACED, 1)] for others in self._population]
            masses = [chain.mesh.states.deposit(sites, np.full(len(sites), 1 / len(sites))) for sites in few]
            occupancies.append(Occupancy(np.stack(masses)))
        best = response.reward if chain.problem.temperature else _best_reward(chain, stages)
        return Result(chain, played, occupancies, np.array([best]))

    def _stages(self, chain: Chain) -> list[Stage]:
        return [Stage(chain, step, others) for step, others in enumerate(self._population)]

    def reward(self, chain: Chain) -> float:
        return _best_reward(chain, self._stages(chain))

    def shares(self, result: Result) -> Array:
        """What each group's own noise does to the best reward, to first order."""
        played, values, shares = result.played, result.occupancies[0].values, np.zeros(self._groups)
        assert values is not None
        for step, (stage, weight) in enumerate(zip(played.stages, result.chain.discounts, strict=True)):
            externality = stage.externality(played.law(step), values[min(step + 1, len(values) - 1)])
            if np.ndim(externality):
                shares += weight * np.reshape(externality, (self._groups, -1)).mean(axis=1)
        return shares - shares.mean()

    def martingale(self, result: Result, count: int) -> Array:
        """Each group's mean of a martingale: the value at each agent's next state, less what could be expected.

        Its mean is zero, and it holds the rare outcomes that the group has had too many or too few of.
        The expectation is over `count` shocks.
        """
        chain, values = result.chain, result.occupancies[0].values
        assert values is not None
        problem, lattice = chain.problem, chain.mesh.states

        def worth(step: int, states: Array) -> Array:
            flat = np.nan_to_num(states.reshape(-1, problem.state_dim))
            return lattice.interpolate(values[step], flat).reshape(states.shape[:-1])

        martingale = worth(0, self._population[0].states) - chain.start @ values[0]
        for step, (now, then) in enumerate(itertools.pairwise(self._population)):
            groups = (rows.reshape(self._groups, -1, rows.shape[1]) for rows in (now.states, now.actions))
            at = situation(problem, step, now.states, now.actions, ParticleGroups(now.states, *groups))
            shocks, chances = chain.survey.noise(at, count)
            ends = confined(problem, drifted(problem, at) + shocks)
            expected = (chances * worth(step + 1, ends)).sum(axis=0)
            martingale += problem.discount ** (step + 1) * (worth(step + 1, then.states) - expected)
        return martingale.reshape(self._groups, -1).mean(axis=1)
