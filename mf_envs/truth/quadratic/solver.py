"""Exact solutions in one dimension, for linear drifts and quadratic rewards.

The coefficients are read off the problem's own functions, so the physics is written once.
The deviation from the mean follows a Riccati recursion that game and planner share. The mean follows a
linear two-point problem, which one backward sweep solves.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mf_envs.interface import Array, Objective, PublicRecord
from mf_envs.populations import Paths
from mf_envs.problems.base import Problem, ScalarProblem
from mf_envs.problems.identity import solution_caveats
from mf_envs.problems.times import step_times
from mf_envs.simulator import PopulationSource, total
from mf_envs.sources import FixedPaths
from mf_envs.truth.solution import (
    LIMITED_RESPONSE,
    BestRewards,
    Flow,
    LimitsCutInError,
    NoSolutionError,
    Sampling,
    Solution,
)

MAX_CLIPPED_SHARE = 1e-3
ONE, STATE, ACTION, MEAN_STATE, MEAN_ACTION = range(5)


class _Means(NamedTuple):
    mean_state: Array
    mean_action: Array


@dataclass(frozen=True)
class LinearGaussianPolicy:
    """At step k, `a ~ N(intercepts[k] + slopes[k] x, variances[k])`."""

    record: PublicRecord
    intercepts: Array
    slopes: Array
    variances: Array
    problem: Problem | None = field(default=None, repr=False)

    def scoring_caveats(self, env_id: str, problem: Problem) -> list[str]:
        return solution_caveats(self.problem, problem)

    def sample(self, observations: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        observations = np.asarray(observations)
        steps = self.record.step_of(observations[:, 0])
        if len(steps) and steps.min() == steps.max():
            steps = steps[:1]
        noise, variances = rng.standard_normal(len(observations)), self.variances[steps]
        actions = self.intercepts[steps] + self.slopes[steps] * observations[:, 1] + np.sqrt(variances) * noise
        return actions[:, None], -0.5 * (noise * noise + np.log(2 * np.pi * variances))


def _arguments(points: Array) -> tuple[Array, Array, Any]:
    states, actions, mean_states, mean_actions = points.T[..., None]
    return states, actions, _Means(mean_states, mean_actions)


def _quadratic_form(function: Callable[..., Array]) -> Array:
    """The symmetric F with `function = z' F z`, for z = (1, x, a, m, u)."""
    rows, columns = np.triu_indices(5)
    basis = np.eye(5)[:, 1:]
    points = basis[rows] + basis[columns]
    lifted = np.column_stack([np.ones(len(points)), points])
    form = np.zeros((5, 5))
    values = function(*_arguments(points)).ravel()
    form[rows, columns] = np.linalg.solve(lifted[:, rows] * lifted[:, columns], values)
    return (form + form.T) / 2


def source_at_the_mean(flow: Flow) -> PopulationSource:
    """For problems that ask for means only, one particle at the mean is the whole population."""
    actions = np.concatenate([flow.mean_actions, 0 * flow.mean_actions[:1]])
    return FixedPaths(Paths(flow.mean_states[:, None, None], actions[:, None, None]))


class QuadraticSolver:
    sampling = Sampling(2048, 0.002, 100_000_000, shares_noise=True)

    def __init__(self, problem: ScalarProblem) -> None:
        self._problem = problem
        self._rate = _quadratic_form(lambda x, a, others: total(problem.reward_rates(0, x, a, others), len(x)))
        self._terminal = _quadratic_form(lambda x, _, others: total(problem.terminal_rewards(x, others), len(x)))
        drift = _quadratic_form(lambda x, a, others: problem.drift(0, x, a, others))[ONE] * [1, 2, 2, 2, 2]
        self._move = np.eye(5)[STATE] + drift * problem.dt  # the expected next state, as a row against z

    def solve(self, objective: Objective, progress_bar: bool = False) -> Solution:
        problem = self._problem
        curvatures, slopes, variances = self._riccati()
        means, mean_actions = self._mean_path(objective, curvatures)
        stds, action_stds = self._stds(mean_actions)
        if not (beyond := self._beyond_bound(mean_actions, action_stds)).max() <= MAX_CLIPPED_SHARE:
            raise LimitsCutInError(
                f"action_bound={problem.action_bound:g} cuts into the solution: at one step it would clip "
                f"{beyond.max():.1%} of the actions. Raise it to {np.max(np.abs(mean_actions) + 5 * action_stds):.3g} "
                "or more."
            )
        times = np.array(step_times(problem))
        flow = Flow(times, means[:, None], stds[:, None], mean_actions[:, None])
        intercepts = mean_actions - slopes * means[:-1]
        policy = LinearGaussianPolicy(problem.public_record(), intercepts, slopes, variances, problem)
        parts = self._parts(policy, flow)
        reward = sum(parts.values())
        best = self.best_rewards(np.column_stack([means, [*mean_actions, 0]])[None])
        gain = None if best.ignores_limits else max(float(best.values[0]) - reward, 0.0)
        statistics = {"final_mean": float(means[-1])}
        return Solution(
            *(objective, reward, gain, parts, statistics, policy, flow),
            notes=(f"Its exploitability is unknown. {LIMITED_RESPONSE}",) if gain is None else (),
            error=self._cost_of_limits(beyond),
            exploitability_error=None if gain is None else max(best.error or 0.0, self._cost_of_limits(beyond)),
        )

    def population_source(self, objective: Objective) -> PopulationSource:
        return source_at_the_mean(self.solve(objective).flow)

    def summarise(self, states: Array, actions: Array) -> Array:
        return np.column_stack([states[..., 0].mean(axis=1), actions[..., 0].mean(axis=1)])

    def best_rewards(self, summaries: Array) -> BestRewards:
        # The best reward is quadratic in the flow, so a central difference is its exact derivative.
        pooled = summaries.mean(axis=0, keepdims=True)
        values, mean_actions = self._best_rewards(np.concatenate([pooled, summaries, 2 * pooled - summaries]))
        ahead, behind = np.split(values[1:], 2)
        beyond = self._beyond_bound(mean_actions, self._stds(mean_actions)[1])
        if beyond.max() <= MAX_CLIPPED_SHARE:
            return BestRewards(values[0] + (ahead - behind) / 2, self._cost_of_limits(beyond))
        return BestRewards(values[0] + (ahead - behind) / 2, None, ignores_limits=True)

    def _riccati(self) -> tuple[Array, Array, Array]:
        """The value's coefficient of x^2, and the policy's slope and variance."""
        problem, rate, move = self._problem, self._rate * self._problem.dt, self._move
        risk = problem.noise_variance()[1] * problem.dt
        curvatures = np.full(problem.steps + 1, self._terminal[STATE, STATE])
        slopes, variances = np.empty((2, problem.steps))
        for step in reversed(range(problem.steps)):
            ahead = problem.discount * curvatures[step + 1]
            in_action = rate[ACTION, ACTION] + ahead * (move[ACTION] ** 2 + risk)
            if not in_action < 0:
                raise NoSolutionError(
                    "This problem has no solution: one agent's reward is unbounded, since a larger action "
                    "always earns more. Raise the costs, or shorten the horizon."
                )
            mixed = rate[STATE, ACTION] + ahead * move[STATE] * move[ACTION]
            slopes[step], variances[step] = (
                -mixed / in_action,
                -problem.temperature * problem.dt / (2 * in_action),
            )
            curvatures[step] = rate[STATE, STATE] + ahead * move[STATE] ** 2 + mixed * slopes[step]
        return curvatures, slopes, variances

    def _mean_path(self, objective: Objective, curvatures: Array) -> tuple[Array, Array]:
        """The mean state and action. The costate at each step is affine in the mean: that is the sweep."""
        problem = self._problem
        on_mean = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 0], [0, 0, 1]])  # z from (1, m, u)
        # A player moves x and a alone. The planner moves m and u with them.
        moved = on_mean if objective == "mfc" else np.eye(5, 3)
        gradients = 2 * problem.dt * moved.T @ self._rate @ on_mean
        response, move = self._move @ moved, self._move @ on_mean
        costate = (2 * moved.T @ self._terminal @ on_mean)[STATE, :2]
        risk = problem.noise_variance()[1] * problem.dt
        feedback = np.empty((problem.steps, 2))
        for step in reversed(range(problem.steps)):
            ahead = problem.discount * (costate[1] * move + [costate[0], 0, 0])
            condition = gradients[ACTION] + response[ACTION] * ahead
            pivot = condition[ACTION] + 2 * problem.discount * curvatures[step + 1] * risk
            if objective == "mfc" and not pivot < 0:
                raise NoSolutionError(
                    "The planner's problem has no solution: its reward is unbounded at these parameters. "
                    "Shorten the horizon, or weaken the interaction."
                )
            if pivot == 0:
                raise NoSolutionError("The game has no unique equilibrium here. Change the parameters slightly.")
            feedback[step] = -condition[:2] / pivot
            here = gradients[STATE] + response[STATE] * ahead
            costate = here[:2] + here[ACTION] * feedback[step]
        means, actions = np.full(problem.steps + 1, problem.initial_mean), np.empty(problem.steps)
        for step in range(problem.steps):
            actions[step] = feedback[step] @ [1, means[step]]
            means[step + 1] = move @ [1, means[step], actions[step]]
        return means, actions

    def _best_rewards(self, flows: Array) -> tuple[Array, Array]:
        """The soft Bellman recursion against each flow `[B, steps + 1, 2]` of mean state and action.

        Also the mean actions of the best response to the first.
        """
        problem, rate, move = self._problem, self._rate * self._problem.dt, self._move
        curvatures, slopes, variances = self._riccati()
        known = np.zeros((problem.steps + 1, len(flows), 5))  # z without the agent's own x and a
        known[..., ONE], known[..., MEAN_STATE:] = 1, flows.swapaxes(0, 1)
        linear = 2 * known[-1] @ self._terminal[STATE]
        constant = ((known[-1] @ self._terminal) * known[-1]).sum(axis=1)
        noise, heat = problem.noise_variance()[0] * problem.dt, problem.temperature * problem.dt
        actions = np.empty(problem.steps)
        for step in reversed(range(problem.steps)):
            shift, rates, curvature = known[step] @ move, known[step] @ rate, curvatures[step + 1]
            pull = problem.discount * (2 * curvature * shift + linear)
            in_action = 2 * rates[:, ACTION] + pull * move[ACTION]
            constant = (
                (rates * known[step]).sum(axis=1)
                + problem.discount * (curvature * (shift**2 + noise) + linear * shift + constant)
                + in_action**2 * variances[step] / (2 * heat)
                + heat / 2 * math.log(2 * math.pi * variances[step])
            )
            linear = 2 * rates[:, STATE] + pull * move[STATE] + in_action * slopes[step]
            actions[step] = in_action[0] * variances[step] / heat
        start = mean = problem.initial_mean
        for step in range(problem.steps):
            actions[step] += slopes[step] * mean
            mean = known[step, 0] @ move + move[STATE] * mean + move[ACTION] * actions[step]
        return curvatures[0] * (start**2 + problem.initial_std**2) + linear * start + constant, actions

    def _stds(self, mean_actions: Array) -> tuple[Array, Array]:
        """Of the states and of the actions."""
        problem, (_, slopes, variances) = self._problem, self._riccati()
        constant, proportional = problem.noise_variance()
        spreads, action_spreads = np.full(problem.steps + 1, problem.initial_std**2), np.empty(problem.steps)
        for step, (slope, variance) in enumerate(zip(slopes, variances, strict=True)):
            action_spreads[step] = slope**2 * spreads[step] + variance
            spreads[step + 1] = (
                (self._move[STATE] + self._move[ACTION] * slope) ** 2 * spreads[step]
                + self._move[ACTION] ** 2 * variance
                + (constant + proportional * (mean_actions[step] ** 2 + action_spreads[step])) * problem.dt
            )
        return np.sqrt(spreads), np.sqrt(action_spreads)

    def _parts(self, policy: LinearGaussianPolicy, flow: Flow) -> dict[str, float]:
        """Four sigma points a step give the exact mean of any quadratic reward."""
        problem = self._problem
        means, mean_actions = flow.mean_states, np.concatenate([flow.mean_actions, [[0.0]]])
        deviations = flow.state_stds * [1, 1, -1, -1]
        exploration = np.sqrt(policy.variances)[:, None] * [1, -1, 1, -1]
        actions = mean_actions + np.concatenate([policy.slopes[:, None] * deviations[:-1] + exploration, [[0] * 4]])
        points = np.stack(np.broadcast_arrays(means + deviations, actions, means, mean_actions), axis=-1)
        discounts = problem.discount ** np.arange(problem.steps + 1)
        weights = discounts[:-1] * problem.dt
        rates = problem.reward_rates(0, *_arguments(points[:-1].reshape(-1, 4)))
        parts = {name: float(weights @ rate.reshape(-1, 4).mean(axis=1)) for name, rate in rates.items()}
        final_states, _, others = _arguments(points[-1])
        for name, reward in problem.terminal_rewards(final_states, others).items():
            parts[name] = float(discounts[-1] * reward.mean())
        parts["entropy"] = float(problem.temperature * weights @ np.log(2 * np.pi * np.e * policy.variances) / 2)
        return parts

    def _beyond_bound(self, means: Array, stds: Array) -> Array:
        """The share of the actions at each step."""
        distances = (self._problem.action_bound + np.array([means, -means])) / (stds * math.sqrt(2))
        return np.vectorize(math.erfc)(distances).sum(axis=0) / 2

    def _cost_of_limits(self, beyond: Array) -> float:
        """To first order, what a policy loses when that share of its draws is ruled out."""
        return float(self._problem.temperature * self._problem.dt * beyond.sum())
