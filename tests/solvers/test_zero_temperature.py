"""With no entropy, solutions are deterministic, and the learner says why it cannot follow."""

import numpy as np
import pytest
from conftest import CROWD, IMPACT, effort, no_warnings, own_problem

import mf_envs
from mf_agents import Baseline, QLearning
from mf_envs import Real
from mf_envs.registry import problem_class

COLD = {"temperature": 0, "steps": 4}


def test_the_exact_solution_is_the_limit_of_small_temperatures_and_scores_no_gap():
    solution, warm = mf_envs.solve(IMPACT, **COLD), mf_envs.solve(IMPACT, **COLD | {"temperature": 1e-9})
    assert solution.reward == pytest.approx(warm.reward, abs=1e-7) and solution.parts["entropy"] == 0
    with no_warnings():
        score = mf_envs.evaluate(IMPACT, lambda seen: solution.mean_action(seen) + 0.1, **COLD)
    assert 0.001 < score.exploitability < 0.01 and not score.notes


@pytest.mark.parametrize("objective", ["mfg", "mfc"])
def test_the_general_solver_agrees_with_the_exact_one(register, objective):
    own = register(type("Own", (problem_class(IMPACT),), {}))
    found, exact = (mf_envs.solve(env_id, objective, **COLD) for env_id in (own, IMPACT))
    assert found.reward == pytest.approx(exact.reward, abs=found.error) and found.error < 1e-3
    assert found.exploitability == pytest.approx(exact.exploitability, abs=1e-3)
    seen, actions = np.array([[0.25, 0.3], [0.5, 0.9]]), np.array([[0.0], [0.4]])
    for name, arguments in (("value", [seen]), ("mean_action", [seen]), ("q", [seen, actions])):
        np.testing.assert_allclose(getattr(found, name)(*arguments), getattr(exact, name)(*arguments), atol=3e-3)
    score = mf_envs.evaluate(own, exact.policy, **COLD)
    assert score.exploitability == pytest.approx(exact.exploitability, abs=4 * score.exploitability_stderr + 1e-3)


@pytest.mark.parametrize(
    ("members", "reward"),
    [
        # At a limit.
        ({"action_limits": lambda self: (-1, 1), "terminal_rewards": lambda self, x, p: {"g": 3 * x[:, 0]}}, 2.5),
        # At a kink: only those beyond 1 move, and save (|x| - 1)^2 / 2, whose mean is 0.07534.
        (
            {
                "steps": 1,
                "volatility": 0.0,
                "reward_rates": lambda self, t, x, a, p: {"fee": -np.abs(a[:, 0])},
                "terminal_rewards": lambda self, x, p: {"g": -(x[:, 0] ** 2) / 2},
            },
            0.07534 - 0.5,
        ),
        # With no randomness at all.
        (
            {
                "volatility": 0.0,
                "initial_states": lambda self, n, rng: np.ones((n, 1)),
                "terminal_rewards": lambda self, x, p: {"g": -(x[:, 0] ** 2) / 2},
            },
            -0.25,
        ),
        # Two actions that must be chosen together: the peak is at (2/3, -1/3).
        (
            {
                "steps": 1,
                "action_coordinates": lambda self: [Real("a", -3, 3), Real("b", -3, 3)],
                "drift": lambda self, t, x, a, p: a[:, :1],
                "reward_rates": lambda self, t, x, a, p: {"r": a[:, 0] - (a**2).sum(axis=1) - a.prod(axis=1)},
            },
            1 / 3,
        ),
    ],
    ids=["limit", "kink", "no noise", "two actions"],
)
def test_a_peak_is_found_wherever_it_lies(register, members, reward):
    solution = mf_envs.solve(register(own_problem(**{"steps": 2, "reward_rates": effort} | members)), temperature=0)
    assert solution.reward == pytest.approx(reward, abs=solution.error + 1e-5) and solution.error < 0.01


def test_a_game_that_needs_a_random_policy_is_refused(register):
    problem = own_problem(
        steps=1,
        volatility=0.1,
        initial_states=lambda self, n, rng: np.zeros((n, 1)),
        reward_rates=effort,
        terminal_rewards=lambda self, x, others: {"crowd": -3 * others.kernel_mean(0.5)},
    )
    for env_id in (register(problem), CROWD):
        with pytest.raises(mf_envs.NoSolutionError, match=r"temperature=0.*random"):
            mf_envs.solve(env_id, temperature=0)


def test_the_q_learner_refuses_and_says_why_and_a_baseline_learns():
    with pytest.raises(ValueError, match="positive temperature: its policy is the Gibbs measure"):
        QLearning(IMPACT, parameters=COLD)
    assert Baseline(IMPACT, seed=0, parameters=COLD).learn(4000).evaluate(episodes=1024).exploitability > 0
