"""Exact solutions in one dimension, for linear drifts and quadratic rewards.

The coefficients are read off the problem's own functions, so the physics is written once.
The deviation from the mean follows a Riccati recursion that game and planner share. The mean follows a
linear two-point problem, which one backward sweep solves.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mf_envs.definition.common import LinearQuadraticProblem
from mf_envs.definition.dynamics import Situation, drifted, reward, reward_parts, situation, step_times
from mf_envs.definition.others import ParticleGroups
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array, Objective
from mf_envs.solvers.base import LIMITED_RESPONSE, BestRewards, Solver
from mf_envs.solvers.solution import Flow, LimitsCutInError, NoSolutionError, Solution, SolutionPolicy

MAX_CLIPPED_SHARE = 1e-3
ONE, STATE, ACTION, MEAN_STATE, MEAN_ACTION = range(5)


class LinearGaussianPolicy(SolutionPolicy):
    """At step k, `q = -precisions[k] (a - intercepts[k] - slopes[k] x)^2 / 2`, up to a constant."""

    def __init__(self, solver: "QuadraticSolver", flow: Flow) -> None:
        super().__init__(solver.problem)
        self._solver, self._flow, (_, self.slopes, self.precisions) = solver, flow, solver.riccati
        self.intercepts = flow.mean_actions[:, 0] - self.slopes * flow.mean_states[:-1, 0]
        self.variances = self.problem.temperature / self.precisions
        self.peaks = solver.peaks

    def mean(self, step: int, states: Array) -> Array:
        return self.intercepts[step] + self.slopes[step] * states

    def draw(self, step: int, states: Array, noise: Array) -> tuple[Array, Array]:
        log_probs = -0.5 * (noise[:, 0] ** 2 + math.log(2 * math.pi * self.variances[step]))
        return self.mean(step, states) + math.sqrt(self.variances[step]) * noise, log_probs

    def q(self, step: int, states: Array, actions: Array) -> Array:
        return self.peaks[step] - self.precisions[step] / 2 * (actions - self.mean(step, states))[:, 0] ** 2

    def value(self, step: int, states: Array) -> Array:
        (constant, half), (_, curvature) = self._forms[step]
        return constant + (2 * half + curvature * states[:, 0]) * states[:, 0]

    @functools.cached_property
    def _forms(self) -> Array:
        return self._solver.values(self, self._flow)

    def density(self, step: int, states: Array) -> Array:
        if self._solver.problem.noise_variance()[1]:  # noise in proportion to the action leaves no Gaussian
            return self._density_on_a_grid(step, states)
        return normal_density(states[:, 0], self._flow.mean_states[step, 0], self._flow.state_stds[step, 0])

    @functools.cached_property
    def _density_on_a_grid(self) -> Callable[[int, Array], Array]:
        return self._solver.density_under(self)


def normal_density(values: Array, mean: Any, std: float) -> Array:
    if not std:
        return np.where(values == mean, np.inf, 0.0)
    return np.exp(-0.5 * ((values - mean) / std) ** 2) / (std * math.sqrt(2 * math.pi))


def _at(problem: Problem, step: int, points: Array) -> Situation:
    """Each row (x, a, m, u) is an agent, whose population is one particle."""
    states, actions, *means = points.T[..., None]
    return situation(problem, step, states, actions, ParticleGroups(states, *(mean[:, None] for mean in means)))


def _quadratic_form(function: Callable[[Problem, Situation], Array], problem: Problem, step: int = 0) -> Array:
    """The symmetric F with `function = z' F z`, for z = (1, x, a, m, u)."""
    rows, columns = np.triu_indices(5)
    basis = np.eye(5)[:, 1:]
    points = basis[rows] + basis[columns]
    lifted = np.column_stack([np.ones(len(points)), points])
    form = np.zeros((5, 5))
    values = function(problem, _at(problem, step, points)).ravel()
    form[rows, columns] = np.linalg.solve(lifted[:, rows] * lifted[:, columns], values)
    return (form + form.T) / 2


class QuadraticSolver(Solver):
    """`density_under` solves the Fokker-Planck equation of a policy whose population is not Gaussian."""

    method = "riccati"

    def __init__(self, problem: LinearQuadraticProblem, density_under: Any = None) -> None:
        self.problem, self.density_under = problem, density_under
        self._rate, self._terminal = (_quadratic_form(reward, problem, step) for step in (0, problem.steps))
        self._move = _quadratic_form(drifted, problem)[ONE] * [1, 2, 2, 2, 2]  # the mean next state, against z

    def solve(self, objective: Objective, progress_bar: bool = False) -> Solution:
        problem, (curvatures, _, _) = self.problem, self.riccati
        means, mean_actions = self._mean_path(objective, curvatures)
        stds, action_stds = self._stds(mean_actions)
        if not (beyond := self._beyond_bound(mean_actions, action_stds)).max() <= MAX_CLIPPED_SHARE:
            raise LimitsCutInError(
                f"action_bound={problem.action_bound:g} cuts into the solution: at one step it would clip "
                f"{beyond.max():.1%} of the actions. Raise it to {np.max(np.abs(mean_actions) + 5 * action_stds):.3g} "
                "or more."
            )
        flow = Flow(np.array(step_times(problem)), means[:, None], stds[:, None], mean_actions[:, None])
        policy = LinearGaussianPolicy(self, flow)
        parts, error = self._parts(policy, flow), self._cost_of_limits(beyond, action_stds)
        reward, best = sum(parts.values()), self.best_rewards(np.column_stack(flow.means())[None])
        gain = None if best.ignores_limits else max(float(best.values[0]) - reward, 0.0)
        statistics = {"final_mean": float(means[-1])}
        return Solution(
            *(objective, reward, gain, parts, statistics, policy, flow),
            notes=(f"Its exploitability is unknown. {LIMITED_RESPONSE}",) if gain is None else (),
            error=error,
            exploitability_error=None if gain is None else max(best.error or 0.0, error),
        )

    def best_rewards(self, summaries: Array) -> BestRewards:
        # The best reward is quadratic in the flow, so a central difference is its exact derivative.
        pooled = summaries.mean(axis=0, keepdims=True)
        values, mean_actions = self._best_rewards(np.concatenate([pooled, summaries, 2 * pooled - summaries]))
        ahead, behind = np.split(values[1:], 2)
        beyond = self._beyond_bound(mean_actions, stds := self._stds(mean_actions)[1])
        if beyond.max() <= MAX_CLIPPED_SHARE:
            return BestRewards(values[0] + (ahead - behind) / 2, self._cost_of_limits(beyond, stds))
        return BestRewards(values[0] + (ahead - behind) / 2, None, ignores_limits=True)

    @functools.cached_property
    def riccati(self) -> tuple[Array, Array, Array]:
        """The value's coefficient of x^2, and the policy's slope and precision."""
        problem, rate, move = self.problem, self._rate * self.problem.dt, self._move
        risk = problem.noise_variance()[1] * problem.dt
        curvatures = np.full(problem.steps + 1, self._terminal[STATE, STATE])
        slopes, precisions = np.empty((2, problem.steps))
        for step in reversed(range(problem.steps)):
            ahead = problem.discount * curvatures[step + 1]
            in_action = rate[ACTION, ACTION] + ahead * (move[ACTION] ** 2 + risk)
            if not in_action < 0:
                raise NoSolutionError(
                    "This problem has no solution: one agent's reward is unbounded, since a larger action "
                    "always earns more. Raise the costs, or shorten the horizon."
                )
            mixed = rate[STATE, ACTION] + ahead * move[STATE] * move[ACTION]
            slopes[step], precisions[step] = -mixed / in_action, -2 * in_action / problem.dt
            curvatures[step] = rate[STATE, STATE] + ahead * move[STATE] ** 2 + mixed * slopes[step]
        return curvatures, slopes, precisions

    @functools.cached_property
    def peaks(self) -> Array:
        """The largest q at each step, with which the policy's density integrates to 1."""
        temperature = self.problem.temperature
        return temperature / 2 * np.log(self.riccati[2] / (2 * math.pi * (temperature or 1)))

    def values(self, policy: LinearGaussianPolicy, flow: Flow) -> Array:
        """At each step, the policy's own value as a quadratic form in (1, x)."""
        problem, (constant, proportional) = self.problem, self.problem.noise_variance()
        ahead, noise = np.stack([np.eye(5)[ONE], self._move]), np.diag([constant, 0, proportional, 0, 0]) * problem.dt
        known = np.zeros((problem.steps + 1, 5, 2))  # z from (1, x), with the mean action
        known[:, :ACTION], known[:, MEAN_STATE:, 0] = np.eye(2), np.column_stack(flow.means())
        known[:-1, ACTION] = np.column_stack([policy.intercepts, policy.slopes])
        forms = [known[-1].T @ self._terminal @ known[-1]]
        for step in reversed(range(problem.steps)):
            later = problem.discount * (ahead.T @ forms[-1] @ ahead + forms[-1][1, 1] * noise)
            # The entropy bonus, less what exploring costs, is minus the largest q.
            bonus = np.diag([-self.peaks[step] * problem.dt, 0])
            forms.append(known[step].T @ (self._rate * problem.dt + later) @ known[step] + bonus)
        return np.array(forms[::-1])

    def _mean_path(self, objective: Objective, curvatures: Array) -> tuple[Array, Array]:
        """The mean state and action. The costate at each step is affine in the mean: that is the sweep."""
        problem = self.problem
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
        problem, rate, move = self.problem, self._rate * self.problem.dt, self._move
        curvatures, slopes, precisions = self.riccati
        known = np.zeros((problem.steps + 1, len(flows), 5))  # z without the agent's own x and a
        known[..., ONE], known[..., MEAN_STATE:] = 1, flows.swapaxes(0, 1)
        linear = 2 * known[-1] @ self._terminal[STATE]
        constant = ((known[-1] @ self._terminal) * known[-1]).sum(axis=1)
        noise = problem.noise_variance()[0] * problem.dt
        actions = np.empty(problem.steps)
        for step in reversed(range(problem.steps)):
            shift, rates, curvature = known[step] @ move, known[step] @ rate, curvatures[step + 1]
            pull = problem.discount * (2 * curvature * shift + linear)
            in_action = 2 * rates[:, ACTION] + pull * move[ACTION]
            constant = (
                (rates * known[step]).sum(axis=1)
                + problem.discount * (curvature * (shift**2 + noise) + linear * shift + constant)
                + in_action**2 / (2 * precisions[step] * problem.dt)
                - self.peaks[step] * problem.dt
            )
            linear = 2 * rates[:, STATE] + pull * move[STATE] + in_action * slopes[step]
            actions[step] = in_action[0] / (precisions[step] * problem.dt)
        start = mean = problem.initial_mean
        for step in range(problem.steps):
            actions[step] += slopes[step] * mean
            mean = known[step, 0] @ move + move[STATE] * mean + move[ACTION] * actions[step]
        return curvatures[0] * (start**2 + problem.initial_std**2) + linear * start + constant, actions

    def _stds(self, mean_actions: Array) -> tuple[Array, Array]:
        """Of the states and of the actions."""
        problem, (_, slopes, precisions) = self.problem, self.riccati
        constant, proportional = problem.noise_variance()
        spreads, action_spreads = np.full(problem.steps + 1, problem.initial_std**2), np.empty(problem.steps)
        for step, (slope, variance) in enumerate(zip(slopes, problem.temperature / precisions, strict=True)):
            action_spreads[step] = slope**2 * spreads[step] + variance
            spreads[step + 1] = (
                (self._move[STATE] + self._move[ACTION] * slope) ** 2 * spreads[step]
                + self._move[ACTION] ** 2 * variance
                + (constant + proportional * (mean_actions[step] ** 2 + action_spreads[step])) * problem.dt
            )
        return np.sqrt(spreads), np.sqrt(action_spreads)

    def _parts(self, policy: LinearGaussianPolicy, flow: Flow) -> dict[str, float]:
        """Four sigma points a step give the exact mean of any quadratic reward."""
        problem = self.problem
        means, mean_actions = flow.means()
        deviations = flow.state_stds * [1, 1, -1, -1]
        exploration = np.sqrt(policy.variances)[:, None] * [1, -1, 1, -1]
        actions = mean_actions + np.concatenate([policy.slopes[:, None] * deviations[:-1] + exploration, [[0] * 4]])
        points = np.stack(np.broadcast_arrays(means + deviations, actions, means, mean_actions), axis=-1)
        rates = reward_parts(problem, _at(problem, 0, points[:-1].reshape(-1, 4)))
        finals = reward_parts(problem, _at(problem, problem.steps, points[-1]))
        returns, idle = policy.record.returns, np.zeros(problem.steps)
        parts = {name: returns(rate.reshape(-1, 4).mean(axis=1)) for name, rate in rates.items()}
        parts |= {name: returns(idle, final.mean()) for name, final in finals.items()}
        parts["entropy"] = returns(problem.temperature / 2 - self.peaks)
        return {name: float(part) for name, part in parts.items()}

    def _beyond_bound(self, means: Array, stds: Array) -> Array:
        """The share of the actions at each step."""
        distances = (self.problem.action_bound + np.array([means, -means])) / (stds * math.sqrt(2) + 1e-150)
        return np.vectorize(math.erfc)(distances).sum(axis=0) / 2

    def _cost_of_limits(self, beyond: Array, stds: Array) -> float:
        """To first order, what a policy loses when that share of its actions is ruled out."""
        return float(self.problem.dt * np.sum(beyond * (self.problem.temperature or self.riccati[2] * stds**2 / 10)))
