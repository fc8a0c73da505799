"""A simulator of the user's own."""

import functools
import runpy

import gymnasium as gym
import numpy as np
import pytest
from conftest import IMPACT, ROOT, draws, idle

import mf_envs
from mf_agents import Baseline, QLearning, exploitability_bound, load, pictures

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "own_simulator.py"))
Traders, STEPS = EXAMPLE["Traders"], 4
adapt = functools.partial(mf_envs.adapt, horizon=1, steps=STEPS)


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    monkeypatch.setitem(Traders.step.__globals__, "STEPS", STEPS)


class Walker(gym.Env):
    """It earns its action for a step, less half its square. It never ends, and reuses its array."""

    observation_space = gym.spaces.Dict(place=gym.spaces.Box(-1, 1, (1, 2)), mood=gym.spaces.Discrete(2, start=1))
    action_space = gym.spaces.Box(-3, 3, ())

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.normal(0, 1, (1, 2))
        return {"place": self.place, "mood": 2}, {}

    def step(self, action):
        self.place += action
        return {"place": self.place, "mood": 2}, float(action - action**2 / 2) / STEPS, False, False, {}


@pytest.mark.parametrize(
    ("make", "agents", "cohort"),
    [
        (lambda: Traders(8), 8, 8),
        (lambda: functools.partial(Traders, 128), 512, 128),
        (lambda: gym.make_vec(IMPACT, 8, steps=STEPS, autoreset_mode="SameStep"), 8, 8),
        (lambda: mf_envs.parallel_env(IMPACT, 8, steps=STEPS), 8, 8),
    ],
    ids=["vector", "function", "same step", "parallel"],
)
def test_each_interface_gives_the_problems_own_reward(make, agents, cohort):
    env, policy = adapt(make()), lambda seen: np.ones((len(seen), 1))
    assert (env.num_envs, env.public_record.cohort_size, env.public_record.dt) == (agents, cohort, 0.25)
    score, known = mf_envs.evaluate(env, policy, episodes=1024), mf_envs.evaluate(IMPACT, policy, steps=STEPS)
    assert score.reward == pytest.approx(known.reward, abs=4 * score.stderr + 0.005) and score.stderr < 0.02
    assert score.regret is score.exploitability is None and "simulator has none" in score.notes[0]
    assert mf_envs.evaluate(env, policy, episodes=1024).reward == score.reward
    played = mf_envs.simulate(env, policy, 20, seed=0)
    assert played.states.shape[:2] == (5, 20) and np.diff(played.states[..., -1], axis=0)[-1].mean() > 0


def test_a_lone_agent_with_nested_spaces_is_an_ordinary_vector_environment():
    env = adapt(Walker(), discount_rate=1)
    kinds = {each.name: each for each in env.public_record.state_coordinates}
    assert sorted(kinds) == ["mood", "place 1", "place 2"] and kinds["mood"].values == (1, 2)
    first = env.reset(seed=0)[0]
    steps = [env.step([[9.0]]) for _ in range(STEPS)]
    assert [step[2][0] for step in steps] == [False] * 3 + [True] and steps[0][1] == pytest.approx(-1.5 / STEPS)
    assert sorted((steps[0][0] - first)[0]) == pytest.approx([0, 0.25, 3, 3], abs=1e-5)
    assert env.step([[0.0]])[0][0, 0] == 0 and env.single_observation_space.contains(steps[-1][0][0])


@pytest.mark.parametrize(("objective", "measure"), [("mfg", "exploitability"), ("mfc", "regret")])
def test_both_objectives_are_learnt_though_the_terminal_reward_is_not_told_apart(objective, measure):
    agent = QLearning(adapt(functools.partial(Traders, 128), cohorts=2), objective, seed=0).learn(80_000)
    score = mf_envs.evaluate(IMPACT, agent, steps=STEPS)
    assert getattr(score, measure) < 0.03 and agent.diagnostics.unexplained_terminal_reward < 0.1
    assert agent.evaluate().reward == pytest.approx(score.reward, abs=0.02)


@pytest.mark.parametrize("kind", [QLearning, Baseline])
def test_a_run_is_saved_scored_and_goes_on(kind, tmp_path):
    agent = kind(adapt(Traders(16)), "mfc", seed=0).learn(1000)
    agent.save(tmp_path)
    np.testing.assert_array_equal(draws(load(tmp_path)), draws(agent))
    with pytest.raises(ValueError, match=r"load\(path, env=adapt"):
        load(tmp_path).evaluate()
    again = load(tmp_path, env=adapt(Traders(16)))
    assert again.evaluate(episodes=256).reward == agent.evaluate(episodes=256).reward
    assert again.learn(1000).transitions == 2 * agent.transitions


def test_the_pictures_that_need_no_solution_are_drawn(small_pictures):
    agent = QLearning(adapt(Traders(16), state_coordinates=[mf_envs.Real("stock")]), seed=0).learn(1000)
    for name in ("density", "policy", "value", "paths", "reward_parts", "learning"):
        figure = getattr(pictures, f"plot_{name}")(agent)
        assert name == "learning" or figure.get_suptitle().startswith("Traders: ")
    assert "stock" in [axes.get_ylabel() for axes in pictures.plot_density(agent).axes]


@pytest.mark.parametrize(
    "make", [functools.partial(Traders, 64), pytest.param(Walker, marks=pytest.mark.slow)], ids=["cohort", "lone"]
)
def test_one_deviating_agent_gives_a_bound_near_the_exploitability(make):
    class Wide:
        def sample(self, observations, rng):
            noise = rng.standard_normal((len(observations), 1))
            return 0.3 * noise - 1, -(noise[:, 0] ** 2 + np.log(2 * np.pi * 0.09)) / 2

    true = 2 if make is Walker else mf_envs.evaluate(IMPACT, Wide(), steps=STEPS).exploitability
    bound = exploitability_bound(adapt(make), Wide(), timesteps=30_000)
    assert 0.8 * true < bound.lower_bound < true + 4 * bound.stderr + 0.01


def with_spaces(**spaces):
    return type("Odd", (Walker,), spaces)()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: adapt("PriceImpact-v0"), "takes a Gymnasium Env or VectorEnv"),
        (lambda: adapt(Traders(4), cohorts=2), "Pass a function"),
        (lambda env=Traders(4): adapt(lambda: env), "a new one each time"),  # noqa: B008
        (lambda: adapt(with_spaces(action_space=gym.spaces.Box(-np.inf, 0, (1,)))), "finite bounds"),
        (lambda: adapt(with_spaces(observation_space=gym.spaces.Text(3))), "Box and Discrete"),
        (lambda: adapt(Traders(4), state_coordinates=[]), "has 1 numbers"),
        (lambda: adapt(Traders(4), horizon=0), "horizon must be positive"),
        (lambda: mf_envs.simulate(adapt(Traders(4), steps=9), idle), "after 4 steps, and adapt was given steps=9"),
        (lambda: mf_envs.solve(adapt(Traders(4))), "No solver applies to Traders"),
        (lambda: QLearning(adapt(Walker), "mfc"), "These are lone agents"),
    ],
)
def test_what_cannot_work_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
