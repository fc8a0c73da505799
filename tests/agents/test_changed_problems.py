"""An agent knows which problem it learnt on, and says so wherever it meets another."""

from dataclasses import dataclass, field

import gymnasium as gym
import numpy as np
import pytest
from conftest import CROWD, IMPACT, PORTFOLIO, QUADRATIC, no_warnings

import mf_envs
from mf_agents import Baseline, QLearning, exploitability_bound, load

FAR = {"steps": 4, "target": 2}


def by_hand(*targets):
    return gym.vector.SyncVectorEnv([lambda t=target: gym.make(QUADRATIC, steps=4, target=t) for target in targets])


@pytest.mark.parametrize(
    "make",
    [
        lambda: QLearning(QUADRATIC, parameters=FAR),
        lambda: QLearning(gym.make(QUADRATIC, max_episode_steps=9, **FAR)),
        lambda: QLearning(gym.make_vec(QUADRATIC, 2, "sync", max_episode_steps=9, **FAR)),
        lambda: QLearning(by_hand(2, 2)),
        lambda: Baseline(QUADRATIC, parameters=FAR),
    ],
)
def test_a_score_on_other_parameters_says_so_and_one_call_scores_the_agents_own(make, tmp_path):
    make().save(tmp_path)
    agent = load(tmp_path)
    with pytest.warns(UserWarning, match=r"target=2.0 \(here 0.6\).*agent.evaluate\(\)") as caught:
        other = mf_envs.evaluate(QUADRATIC, agent, episodes=64, steps=4)
    assert other.notes[0] == str(caught[0].message) and caught[0].filename == __file__
    with no_warnings():
        own = agent.evaluate(episodes=64)
        assert own == mf_envs.evaluate(QUADRATIC, agent, episodes=64, **FAR) and own.reward < other.reward
    with pytest.warns(UserWarning, match="target"):
        assert agent.evaluate(episodes=64, target=0.6) == other


def test_other_problems_bounds_and_solutions_say_so_too():
    agent = QLearning(QUADRATIC, parameters=FAR)
    with pytest.warns(UserWarning, match="another problem, LinearQuadratic-v0"):
        mf_envs.evaluate(IMPACT, agent, episodes=64)
    with pytest.raises(ValueError, match="coordinates"):
        mf_envs.evaluate(CROWD, agent)
    with pytest.warns(UserWarning, match="target=2.0"):
        exploitability_bound(QUADRATIC, agent, timesteps=1, steps=4)
    with pytest.warns(UserWarning, match="solves a problem with other parameters: target=2.0"):
        mf_envs.evaluate(QUADRATIC, mf_envs.solve(QUADRATIC, target=2).policy, episodes=64)
    with pytest.warns(UserWarning, match="a mixture of problems"):
        mf_envs.evaluate(QUADRATIC, QLearning(by_hand(1, 2)), episodes=64, steps=4)


def test_loading_onto_other_parameters_says_so_and_learning_there_moves_the_agent(tmp_path):
    QLearning(gym.make_vec(QUADRATIC, 8, **FAR), seed=0).learn(64).save(tmp_path)
    with no_warnings():
        load(tmp_path, env=gym.make_vec(QUADRATIC, 8, **FAR)).learn(64).evaluate(episodes=64)
    with pytest.warns(UserWarning, match=r"target=2.0 \(here 0.6\)"):
        agent = load(tmp_path, env=gym.make_vec(QUADRATIC, 8, steps=4))
    assert agent.evaluate(episodes=64) == load(tmp_path).evaluate(episodes=64)
    with pytest.warns(UserWarning, match="For its first 64 transitions"):
        agent.learn(64).save(tmp_path)
        score = load(tmp_path).evaluate(episodes=64)
        assert score == mf_envs.evaluate(QUADRATIC, agent, episodes=64, steps=4) and len(score.notes) == 1


def test_the_closed_form_does_not_learn_on_with_another_risk_aversion(tmp_path):
    QLearning(gym.make_vec(PORTFOLIO, 8, steps=4), seed=0).learn(64).save(tmp_path)
    with pytest.warns(UserWarning, match="risk_aversion"), pytest.raises(ValueError, match="told risk_aversion=2"):
        load(tmp_path, env=gym.make_vec(PORTFOLIO, 8, steps=4, risk_aversion=3)).learn(64)


def test_a_run_notices_that_its_problems_code_has_changed(register, tmp_path):
    cost = [1.0]

    @dataclass(frozen=True, kw_only=True)
    class Mine(mf_envs.Problem):
        steps: int = 4

        def initial_states(self, count, rng):
            return rng.normal(0, 1, (count, 1))

        def reward_rates(self, time, states, actions, population):
            return {"effort": -cost[0] * actions[:, 0] ** 2}

    with no_warnings():
        QLearning(register(Mine), seed=0).learn(64).save(tmp_path)
        load(tmp_path).learn(64).evaluate(episodes=64)
    cost[0] = 1.01
    for use in (lambda agent: agent.evaluate(episodes=64), lambda agent: agent.learn(64)):
        with pytest.warns(UserWarning, match="whose code or data have changed"):
            use(load(tmp_path))


@pytest.mark.parametrize(
    ("env_id", "options", "message"),
    [
        (PORTFOLIO, {"settings": {"risk_aversion": 3}}, r"risk_aversion=3.0 is ignored.*own, 2.0"),
        (CROWD, {"preset": "paper", "settings": {"target": (1, 1)}}, r"target=\(1.0, 1.0\) is ignored"),
        (QUADRATIC, {"settings": {"target": 2}}, r"no effect.*keywords go in parameters"),
        (PORTFOLIO, {"settings": {"learning_rate": 0.1}}, "no effect: it is for update='adam'"),
        (QUADRATIC, {"settings": {"particles": 5}}, "no effect: it is for estimator="),
    ],
)
def test_a_setting_that_will_not_do_what_it_says_is_pointed_out(env_id, options, message):
    with pytest.warns(UserWarning, match=message):
        QLearning(env_id, **options)


def test_a_planner_with_only_one_cohort_to_look_at_is_refused():
    options = {"objective": "mfc", "settings": {"test_policies": 1}}
    with pytest.raises(ValueError, match="would learn the game"):
        QLearning(gym.make_vec(QUADRATIC, 8, cohort_size=8), **options)
    with no_warnings():
        QLearning(QUADRATIC, **options)


def test_settings_that_agree_with_the_problem_pass():
    with no_warnings():
        agent = QLearning(PORTFOLIO, parameters={"risk_aversion": 3}, settings={"risk_aversion": 3})
    assert agent._learner.model.risk_aversion == 3


def test_fields_of_any_kind_leave_an_agent_able_to_score_itself(register):
    @dataclass(frozen=True, kw_only=True)
    class Odd(mf_envs.Problem):
        steps: int = 4
        squash: object = np.tanh
        tables: tuple = field(default_factory=lambda: (np.ones((2, 2)), np.ones((2, 3))))

        def initial_states(self, count, rng):
            return np.zeros((count, 1))

        def terminal_rewards(self, states, population):
            return {"prize": 0 * self.squash(states[:, 0]) + np.sum(self.tables[1])}

    with no_warnings():
        agent = QLearning(register(Odd), parameters={"tables": (np.ones(1), np.full(2, 4))})
        assert agent.evaluate(episodes=64).parts["prize"] == 8
