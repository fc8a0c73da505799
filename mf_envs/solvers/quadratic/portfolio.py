"""The paper's measures for the portfolio: true parameters, relative errors, and the held-out value RMSE."""

import math
from typing import Any

import numpy as np

from mf_envs.black_box import cohorts_of
from mf_envs.interface import Array, spawn_rng
from mf_envs.problems.portfolio import MeanVariancePortfolio

NAMES = ("theta_1", "theta_2", "psi_1", "psi_2", "psi_3", "psi_4")
_HELD_OUT_AGENTS = 10_000


class PortfolioSolution:
    """The continuous-time solution, for one market."""

    def __init__(self, parameters: dict[str, Any]) -> None:
        problem = MeanVariancePortfolio(**parameters)
        self._problem, risk, aversion = problem, problem.noise_variance()[1], problem.risk_aversion
        if risk == 0:
            raise ValueError("A market without risk has no true parameters. Give it volatility or jumps.")
        rate, slope = problem.excess_return**2 / risk, problem.excess_return / risk
        offset = -problem.temperature / 2 * math.log(math.pi * problem.temperature / (risk * aversion))
        self.theta = np.array([rate, offset])
        self.psi = np.array([math.log(2 * aversion * risk), rate, slope, -slope / (2 * aversion)])
        self._lags = np.arange(problem.steps + 1) * problem.dt - problem.horizon
        self._second, self._fourth = self._held_out_moments()

    def _held_out_moments(self) -> tuple[Array, Array]:
        """J is quadratic in x - m, so two moments of the held-out agents give the RMSE of any theta."""
        simulator = cohorts_of(self._problem, _HELD_OUT_AGENTS, _HELD_OUT_AGENTS)
        simulator.reset(spawn_rng(0, "held-out agents"))
        moments = []
        for lag in self._lags:
            deviations = simulator.states - simulator.states.mean()
            squares = deviations**2
            moments.append((squares.mean(), (squares**2).mean()))
            if not simulator.finished:  # the optimal policy's mean, unclipped
                simulator.advance(-self.psi[2] * deviations - self.psi[3] * math.exp(-self.psi[1] * lag))
        second, fourth = np.array(moments).T
        return second, fourth

    def _value_terms(self, theta: Array) -> Array:
        problem, lags = self._problem, self._lags
        level = problem.temperature * theta[0] / 4 * lags**2 + theta[1] * lags
        level += np.expm1(-theta[0] * lags) / (4 * problem.risk_aversion)
        return np.stack([-problem.risk_aversion * np.exp(theta[0] * lags), level])

    def value_rmse(self, theta: Any) -> float:
        curvature, level = self._value_terms(np.asarray(theta)) - self._value_terms(self.theta)
        return math.sqrt(max(np.mean(curvature**2 * self._fourth + 2 * curvature * level * self._second + level**2), 0))

    def compare(self, learnt: dict[str, list[float]]) -> dict[str, Any]:
        return {
            "true_parameters": {"theta": self.theta.tolist(), "psi": self.psi.tolist()},
            "errors": {
                "E_theta": float(np.linalg.norm(learnt["theta"] - self.theta) / np.linalg.norm(self.theta)),
                "E_psi": float(np.linalg.norm(learnt["psi"] - self.psi) / np.linalg.norm(self.psi)),
                "value_rmse": self.value_rmse(learnt["theta"]),
            },
        }
