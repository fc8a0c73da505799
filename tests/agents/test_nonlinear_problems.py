"""One set of defaults on a small problem of each kind that a simpler learner gets wrong."""

import numpy as np
import pytest
from conftest import CONGESTION, IMPACT, own_problem

import mf_envs
from mf_agents import QLearning

QUICK, QUICKER = ({"seed": 0, "settings": {"min_rounds": rounds}} for rounds in (100, 60))


def test_a_policy_grows_two_modes(register):
    def reward_rates(self, time, states, actions, population):
        return {"gear": -3 * (np.abs(actions[:, 0]) - 1.2) ** 2, "away": -0.1 * states[:, 0] ** 2}

    agent = QLearning(register(own_problem(steps=2, temperature=0.2, reward_rates=reward_rates)), **QUICK).learn(60_000)
    actions = agent.sample(np.zeros((2000, 2)), np.random.default_rng(0))[0]
    assert (actions > 0).mean() == pytest.approx(0.5, abs=0.15)
    assert np.abs(actions).mean() == pytest.approx(1.2, abs=0.05) and np.abs(actions).std() < 0.3


def test_limits_that_bind_clip_nothing_and_cost_nothing():
    agent = QLearning(IMPACT, "mfc", parameters={"steps": 5, "action_bound": 0.3}, **QUICKER).learn(36_000)
    score = agent.evaluate()
    assert score.clipped_share == 0 and -0.005 < score.regret < 0.02


@pytest.mark.slow
def test_the_planner_learns_what_an_agent_does_to_the_others_moves():
    agent = QLearning(CONGESTION, "mfc", parameters={"steps": 8}, **QUICK).learn(300_000)
    planner, game = (mf_envs.solve(CONGESTION, objective, steps=8).reward for objective in ("mfc", "mfg"))
    assert agent.evaluate().regret < (planner - game) / 2


def test_a_state_on_a_circle_crosses_its_seam(register):
    problem = own_problem(
        steps=8,
        volatility=0.3,
        initial_states=lambda self, count, rng: rng.normal(1.7, 0.15, (count, 1)) % 2,
        confine=lambda self, states: states % 2,
        reward_rates=lambda self, t, x, a, others: {"all": 2 * np.cos(np.pi * (x[:, 0] - 0.3)) - a[:, 0] ** 2 / 2},
    )
    assert QLearning(register(problem), **QUICKER).learn(80_000).evaluate().exploitability < 0.05


@pytest.mark.slow
def test_a_state_that_jumps_between_two_values(register):
    def noise(self, time, sick, contacts, population, rng):
        rate = np.where(sick > 0.5, 0.7, 3 * contacts * population.mean_state)
        return (rng.random(sick.shape) < rate * self.dt) * (1 - 2 * sick)

    problem = own_problem(
        steps=5,
        temperature=0.05,
        action_limits=lambda self: (0.1, 1.0),
        initial_states=lambda self, count, rng: (rng.random((count, 1)) < 0.4) * 1.0,
        drift=lambda self, t, x, a, others: 0 * x,
        noise=noise,
        reward_rates=lambda self, t, x, a, others: {"all": -((1 - a[:, 0]) ** 2) - 3 * x[:, 0]},
    )
    assert QLearning(register(problem), **QUICK).learn(250_000).evaluate().exploitability < 0.02
