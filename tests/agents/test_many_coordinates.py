"""Forty independent copies of PriceImpact, whose solutions are those of one."""

import pytest
from conftest import IMPACT, own_problem

import mf_envs
from mf_agents import QLearning

COPIES = 40


def reward_rates(self, time, states, actions, population):
    return {"all": (1.75 * states * population.mean_action - actions**2 / 2 - states**2).sum(axis=1)}


@pytest.mark.slow
def test_the_planner_keeps_its_externality_as_the_population_travels(register):
    problem = own_problem(
        steps=50,
        state_dim=COPIES,
        action_dim=COPIES,
        volatility=0.5,
        initial_states=lambda self, count, rng: rng.normal(0.5, 0.3, (count, COPIES)),
        reward_rates=reward_rates,
        terminal_rewards=lambda self, states, population: {"terminal": -0.15 * (states**2).sum(axis=1)},
    )
    agent = QLearning(register(problem), "mfc", seed=0).learn(callback=lambda progress: progress.round < 120)
    assert agent.stop_reason is None  # it is not there yet, and must not say so
    assert mf_envs.solve(IMPACT, "mfc").reward - agent.history[-1]["reward"] / COPIES < 0.12
