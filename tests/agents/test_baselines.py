import gymnasium as gym
import numpy as np
import pytest
from conftest import CROWD, IMPACT, QUADRATIC, SAVINGS, draws, no_warnings
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

import mf_envs
from mf_agents import Baseline, CohortVecEnv, DivergenceError, as_policy, load
from mf_agents.baselines.settings import agents_that_fill, default_settings


def cohorts(objective="mfg"):
    return CohortVecEnv(gym.make_vec(CROWD, 6, cohort_size=3, steps=2), objective)


def test_the_last_step_also_resets_and_seeds_wait_for_a_reset():
    env, plain, actions = cohorts(), gym.make_vec(CROWD, 6, cohort_size=3, steps=2), np.ones((6, 2))
    env.seed(5)
    env.reset()
    plain.reset(seed=5)
    for _ in range(2):
        observations, rewards, ended, infos = env.step(actions)
        final, expected, *_ = plain.step(actions)
    assert ended.all() and not observations[:, 0].any()
    np.testing.assert_array_equal([info["terminal_observation"] for info in infos], final)
    np.testing.assert_allclose(rewards, expected, rtol=1e-6)
    assert env.get_attr("public_record", 2)[0].cohort_size == 3


def test_the_planner_gets_the_cohorts_mean_reward():
    rewards = []
    for env in (cohorts(), cohorts("mfc")):
        env.reset()
        rewards.append(env.step(np.arange(12.0).reshape(6, 2))[1].reshape(2, 3))
    np.testing.assert_allclose(rewards[1], rewards[0].mean(axis=1, keepdims=True).repeat(3, axis=1), rtol=1e-6)


def test_it_works_with_monitor_normalize_and_eval_callback():
    env, held_out = (VecNormalize(VecMonitor(cohorts())) for _ in range(2))
    callback = EvalCallback(held_out, n_eval_episodes=6, eval_freq=4, verbose=0)
    model = PPO("MlpPolicy", env, n_steps=4, batch_size=24, n_epochs=1, seed=0).learn(48, callback)
    assert -2000 < callback.last_mean_reward < 0 and model.ep_info_buffer[0]["l"] == 2
    assert as_policy(model).sample(np.zeros((4, 3)), np.random.default_rng(0))[1].shape == (4,)


@pytest.mark.parametrize("algo", ["ppo", "a2c", "sac"])
def test_log_densities_are_in_the_problems_units(algo):
    agent = Baseline(QUADRATIC, algo=algo, seed=0, settings={"num_envs": 64})
    actions, log_probs = agent.sample(np.zeros((50_000, 2)), np.random.default_rng(0))
    assert ((np.abs(actions[:, 0]) < 0.7) / np.exp(log_probs)).mean() == pytest.approx(1.4, rel=0.05)


def test_td3_has_no_density_and_its_score_says_so():
    agent = Baseline(QUADRATIC, algo="td3", seed=0, parameters={"steps": 4}).learn(1500)
    assert not mf_envs.evaluate(QUADRATIC, agent, episodes=64, steps=4).includes_entropy


@pytest.mark.parametrize(
    ("algo", "budget", "own"),
    [
        ("ppo", 40_000, {}),
        ("a2c", 100_000, {"num_envs": 128, "learning_rate": 1e-2}),
        ("sac", 40_000, {"transitions_per_update": 64}),
    ],
)
def test_the_baselines_maximise_the_same_objective_entropy_included(algo, budget, own):
    """With only a cost of trading, the best policy is N(0, temperature / cost). Without the bonus it collapses."""
    parameters = {"steps": 2, "temperature": 2, "holding_cost": 0, "impact": 0, "terminal_cost": 0, "discount_rate": 1}
    settings = {"learning_rate": 5e-3, "minibatch": 256} | own
    agent = Baseline(IMPACT, algo=algo, seed=0, parameters=parameters, settings=settings).learn(budget)
    assert agent._learner.model.gamma == pytest.approx(np.exp(-0.5))
    assert agent.sample(np.tile([0, 0.5], (4000, 1)), np.random.default_rng(0))[0].std() == pytest.approx(
        2**0.5, rel=0.15
    )


def planners_actions(algo, impact, settings):
    """One step from x = 1 earns impact u - a^2 / 2. A player would do nothing, while the planner plays `impact`."""
    parameters = {"steps": 1, "initial_mean": 1, "initial_std": 0, "holding_cost": 0, "terminal_cost": 0}
    agent = Baseline(IMPACT, "mfc", algo=algo, seed=0, parameters=parameters | {"impact": impact}, settings=settings)
    return agent.learn(30_000).sample(np.tile([0, 1], (4000, 1)), np.random.default_rng(0))[0]


def test_ppo_learns_the_planners_optimum_and_its_width():
    actions = planners_actions("ppo", 1, {"action_scale": 1, "learning_rate": 0.003})
    assert (actions.mean(), actions.std()) == pytest.approx((1, 0.1**0.5), rel=0.1)


def test_sac_learns_the_planners_mean_action():
    settings = {"cohort_size": 2, "transitions_per_update": 128, "learning_rate": 0.005, "actor_learning_rate": 0.005}
    assert planners_actions("sac", -1, settings).mean() == pytest.approx(-1, abs=0.35)


@pytest.mark.parametrize("algo", ["sac", "td3"])
def test_a_budget_that_holds_only_the_warm_up_is_still_learnt_from(algo):
    agent = Baseline(QUADRATIC, algo=algo, seed=0, parameters={"steps": 10}, settings={"num_envs": 128})
    before = draws(agent)
    with pytest.warns(UserWarning, match="only .* warm-up round of 1,280 transitions"):
        assert not np.allclose(draws(agent.learn(2000)), before, atol=1e-3)
    with no_warnings():
        agent.learn(2000)


@pytest.mark.parametrize(("algo", "rate"), [("a2c", 30), ("a2c", 1e12), ("ppo", 30), ("sac", 1e12), ("td3", 1e12)])
def test_a_baseline_that_diverges_says_so_and_keeps_its_last_good_parameters(algo, rate, tmp_path):
    agent = Baseline(QUADRATIC, algo=algo, seed=0, parameters={"steps": 10}, settings={"learning_rate": rate})
    seen = [draws(agent)]
    with pytest.raises(DivergenceError, match="last good parameters"):
        agent.learn(50_000, lambda progress: seen.append(draws(agent)))
    agent.save(tmp_path)
    np.testing.assert_array_equal(draws(load(tmp_path)), seen[-1])
    assert np.isfinite(seen[-1]).all()


def test_a_setting_that_the_environment_overrules_is_pointed_out():
    with pytest.warns(UserWarning, match="cohort_size=2 has no effect: the environment has 8"):
        Baseline(gym.make_vec(QUADRATIC, 8), settings={"cohort_size": 2})


@pytest.mark.parametrize("algo", ["ppo", "sac", "td3"])
def test_a_generous_bound_does_not_change_what_a_baseline_learns(algo):
    def learnt(bound):
        agent = Baseline(IMPACT, algo=algo, seed=0, parameters={"steps": 4, "action_bound": bound})
        return draws(agent), draws(agent.learn(3000))

    (before, tight), (_, generous) = learnt(25), learnt(100)
    assert np.abs(generous - tight).max() < np.abs(tight - before).max() / 5


@pytest.mark.parametrize("algo", ["sac", "td3"])
def test_a_squashed_baseline_can_play_most_of_the_bound(algo):
    """One trade should close most of a position of -8.8, with a bound of 10."""
    parameters = {"steps": 1, "initial_mean": -8.8, "initial_std": 1, "impact": 0, "terminal_cost": 10}
    settings = {"num_envs": 64, "transitions_per_update": 16, "minibatch": 128, "learning_rate": 0.003, "width": 64}
    settings |= {"action_scale": 1, "actor_learning_rate": 0.003} | ({"action_noise": 1} if algo == "td3" else {})
    agent = Baseline(IMPACT, algo=algo, seed=0, parameters=parameters, settings=settings).learn(8000)
    best = mf_envs.solve(IMPACT, "mfg", **parameters).flow.mean_actions[0, 0]
    assert best > 7.5 and agent.predict([0, -8.8], deterministic=True)[0][0] == pytest.approx(best, abs=1.5)


@pytest.mark.parametrize(
    ("objective", "settings", "shape"),
    [("mfg", {"num_envs": 6}, (6, 6)), ("mfg", {"cohort_size": 300}, (300, 300)), ("mfc", {"num_envs": 3}, (3, 3))],
)
def test_the_number_of_agents_and_the_cohorts_size_follow_each_other(objective, settings, shape):
    chosen = Baseline(QUADRATIC, objective, settings=settings)._settings
    assert (chosen.num_envs, chosen.cohort_size) == shape


@pytest.mark.parametrize("algo", ["ppo", "a2c", "sac", "td3"])
@pytest.mark.parametrize("objective", ["mfg", "mfc"])
def test_a_comparison_spends_a_baselines_whole_budget(algo, objective):
    for episodes in (1000, 2000, 3000, 10_000, 20_000, 25_000):
        chosen = agents_that_fill(default_settings(algo, objective), objective, episodes)
        assert episodes % chosen["num_envs"] <= 0.02 * episodes and chosen["num_envs"] % chosen["cohort_size"] == 0


def test_a_planners_score_states_its_handicap():
    agent = Baseline(QUADRATIC, "mfc", parameters={"steps": 2}, settings={"cohort_size": 2})
    assert "(2 for ppo)" in agent.evaluate(episodes=64).notes[-1]


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_a_baseline_starts_between_lopsided_limits(algo, tmp_path):
    Baseline(SAVINGS, algo=algo, seed=0, parameters={"steps": 10}).save(tmp_path / "run")
    actions = load(tmp_path / "run").sample(np.ones((2000, 3)), np.random.default_rng(0))[0]
    low, high = np.quantile(actions, [0.05, 0.95])
    assert 0.05 <= low < 0.25 < 0.4 < high <= 1


@pytest.mark.parametrize("algo", ["sac", "td3"])
@pytest.mark.parametrize(("asked", "expected"), [(1e-4, 1e-4), (0.5, 1e-2)])
def test_the_actor_learns_at_the_lower_of_the_two_rates(algo, asked, expected):
    """Adam's first step moves each weight by its rate, which is halved in the second round of two."""
    settings = {"learning_rate": 1e-2, "actor_learning_rate": asked, "num_envs": 64}
    settings |= {"transitions_per_update": 64 if algo == "sac" else 32}  # TD3's actor moves at every second update
    agent = Baseline(IMPACT, algo=algo, seed=0, parameters={"steps": 1}, settings=settings)
    weights = next(agent._learner.model.actor.parameters())
    before = weights.detach().clone()
    agent.learn(128)
    assert (weights.detach() - before).abs().max().item() == pytest.approx(expected / 2, rel=0.01)
