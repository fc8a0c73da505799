"""A planner that is handed lone agents learns the planner's policy, or refuses."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from conftest import IMPACT, draws, idle, no_warnings, own_problem
from gymnasium import wrappers

from mf_agents import QLearning, load


def single(**options):
    return gym.make(IMPACT, steps=4, **options)


LONE = {
    "single": single,
    "watched": lambda: wrappers.RecordEpisodeStatistics(single()),
    "cohorts of one": lambda: gym.make_vec(IMPACT, 4, cohort_size=1, steps=4),
    "sync": lambda: gym.make_vec(IMPACT, 2, "sync", steps=4),
}


def test_it_is_the_planner_that_the_id_gives():
    def learnt(env, **options):
        return draws(QLearning(env, "mfc", seed=0, **options).learn(20_000, lambda progress: progress.round < 3))

    by_id = learnt(IMPACT, parameters={"steps": 4})
    for name, make in LONE.items():
        with no_warnings():
            np.testing.assert_array_equal(learnt(make()), by_id, name)


def test_it_learns_the_optimum_and_predicts_for_its_wrapper_after_loading_too(tmp_path):
    env = wrappers.RescaleAction(single(), np.float32(-1), np.float32(1))
    agent = QLearning(env, "mfc", seed=0, settings={"min_rounds": 60}).learn(60_000)
    assert agent.evaluate().regret < 0.05  # the equilibrium's is over 0.3
    agent.save(tmp_path)
    seen = np.array([[0.0, 1.0]])
    for twin in (agent, load(tmp_path), load(tmp_path, env=env)):
        assert 10 * twin.predict(seen, deterministic=True)[0] == pytest.approx(agent.sample(seen, None)[0], abs=1e-4)
    assert twin.learn(2000).transitions > agent.transitions


def test_a_keyword_that_no_run_can_store_still_reaches_the_cohorts(register):
    problem = own_problem(steps=2, terminal_rewards=lambda self, x, others: {"prize": self.payoff(x[:, 0])})
    with_payoff = type("Paid", (problem,), {"payoff": np.zeros_like, "__annotations__": {"payoff": object}})
    env_id = register(dataclass(frozen=True, kw_only=True)(with_payoff))
    agent = QLearning(gym.make(env_id, payoff=lambda x: 0 * x + 50), "mfc", seed=0).learn(1024)
    assert agent.history[0]["reward"] == pytest.approx(50, abs=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: single(population=idle), "cannot be carried over"),
        (lambda: wrappers.TransformAction(single(), lambda a: a.clip(0, 1), None), "cannot be carried over"),
        (lambda: gym.vector.SyncVectorEnv([single, lambda: single(impact=1)]), "cannot be carried over"),
        (lambda: wrappers.TransformReward(single(), lambda reward: 2 * reward), "changes the rewards"),
        (lambda: wrappers.NormalizeObservation(single()), "changes the observations"),
    ],
)
def test_what_cohorts_would_not_share_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        QLearning(make(), "mfc")


def test_an_estimator_that_is_named_stays():
    with pytest.warns(UserWarning, match="estimator='cohort'"):
        assert QLearning(single(), "mfc", estimator="batch").config.estimator == "batch"
