"""A wrapped environment gives the bare one's result, or says why it cannot."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from conftest import CROWD, IMPACT, PORTFOLIO, QUADRATIC, ROOT, draws, no_warnings
from gymnasium import wrappers
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector
from stable_baselines3.common.monitor import Monitor

import mf_envs
from mf_agents import Baseline, CohortVecEnv, QLearning, load
from mf_agents.runs.checkpoint import read_state, write_state

OBSERVATIONS = np.column_stack([np.zeros(64), np.linspace(-1, 1, 64)])


def single(env_id=QUADRATIC, **options):
    return gym.make(env_id, steps=4, **options)


def cohort(env_id=QUADRATIC, **options):
    return gym.make_vec(env_id, 16, cohort_size=8, steps=4, **options)


def several(*layers, mode="sync", autoreset=AutoresetMode.NEXT_STEP, env_id=QUADRATIC):
    return gym.make_vec(env_id, 2, mode, {"autoreset_mode": autoreset}, layers, steps=4)


def rescaled(env, low=-1.0, high=1.0):
    return (vector if hasattr(env, "num_envs") else wrappers).RescaleAction(env, np.float32(low), np.float32(high))


def trained(env, kind=None):
    return (kind or plain_steps)(env, seed=0).learn(192)


def plain_steps(env, seed):
    """The default update turns to an eigenbasis, where rounding grows at once. This one lets runs be compared."""
    return QLearning(env, update="stochastic-approximation", seed=seed, settings={"learning_rate": 0.02})


def assert_alike(agent, other):
    np.testing.assert_allclose(draws(agent), draws(other), atol=1e-3)
    assert [row["reward"] for row in agent.history] == pytest.approx([row["reward"] for row in other.history], 1e-3)


class Tenfold(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = Box(-1, 1, (1,))

    def step(self, action):
        return self.env.step(10 * action)


RESCALINGS = {
    "rescale": (single, rescaled),
    "lopsided": (single, lambda env: rescaled(env, 2.0, 3.0)),
    "clip": (single, wrappers.ClipAction),
    "clip outside": (single, lambda env: wrappers.ClipAction(rescaled(env, 0.0, 1.0))),
    "twice": (single, lambda env: rescaled(rescaled(env), -50.0, 20.0)),
    "mirror": (single, lambda env: wrappers.TransformAction(env, lambda a: -2 * a, env.action_space)),
    "own step": (single, Tenfold),
    "vector": (cohort, rescaled),
    "vector clip": (cohort, lambda env: vector.ClipAction(rescaled(env))),
    "by coordinate": (lambda: cohort(CROWD), lambda env: rescaled(env, np.float32([-1, 0]), np.float32([1, 5]))),
    "closed form": (lambda: cohort(PORTFOLIO), rescaled),
}


@pytest.mark.parametrize(("make", "wrap"), RESCALINGS.values(), ids=RESCALINGS)
def test_rescaled_and_clipped_actions_give_the_bare_result(make, wrap):
    with no_warnings():
        agent, bare = trained(wrap(make())), trained(make())
        assert_alike(agent, bare)
        if agent._task.state_dim == 1:  # the crowd's score would need a solve
            assert agent.evaluate(episodes=64).reward == pytest.approx(bare.evaluate(episodes=64).reward, rel=1e-3)


def test_an_agent_that_learnt_through_rescaled_actions_is_near_the_equilibrium():
    agent = QLearning(rescaled(gym.make_vec(QUADRATIC, 128, cohort_size=64, steps=5)), seed=0).learn(50_000)
    assert mf_envs.evaluate(QUADRATIC, agent, steps=5).exploitability < 0.02  # in the wrong units it is over 0.2


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_wrappers_inside_a_vector_are_undone_too(mode):
    env = several(rescaled, wrappers.ClipAction, mode=mode)
    agent = trained(env)
    assert_alike(agent, trained(several()))
    np.testing.assert_array_equal(draws(pickle.loads(pickle.dumps(agent))), draws(agent))
    assert copy.deepcopy(agent).learn(64).transitions == agent.transitions + 64
    env.close()


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_a_baseline_learns_through_them_too(algo):
    def kind(env, seed):
        return Baseline(env, algo=algo, seed=seed)

    assert_alike(trained(vector.ClipAction(rescaled(cohort())), kind), trained(cohort(), kind))


def test_predict_suits_the_wrapper_and_sample_the_problem_after_loading_too(tmp_path):
    agent, bare = trained(rescaled(cohort(), 0.0, 1.0)), trained(cohort())
    agent.save(tmp_path)
    wanted = bare.predict(OBSERVATIONS, deterministic=True)[0]
    with no_warnings():
        for twin in (agent, load(tmp_path), pickle.loads(pickle.dumps(agent))):
            np.testing.assert_allclose(twin.predict(OBSERVATIONS, deterministic=True)[0] * 20 - 10, wanted, atol=5e-3)
            assert_alike(twin, bare)
        unwrapped = load(tmp_path, env=cohort())
        np.testing.assert_allclose(unwrapped.predict(OBSERVATIONS, deterministic=True)[0], wanted, atol=5e-3)
        assert load(tmp_path, env=rescaled(cohort())).learn(64).transitions == 256


def test_a_narrower_clip_is_part_of_the_policy():
    agent = trained(wrappers.TransformAction(single(), lambda a: a.clip(-0.02, 0.05), None))
    actions = agent.sample(np.tile(OBSERVATIONS, (50, 1)) * 100, np.random.default_rng(0))[0]
    assert -0.02 - 1e-6 <= actions.min() < actions.max() <= 0.05 + 1e-6
    with pytest.warns(UserWarning, match="actions from -0.02 to 0.05"):
        agent.evaluate(episodes=64)


def test_a_stored_run_that_learnt_in_a_wrappers_units_is_scored_in_the_problems():
    """Written by commit eb29071, on RescaleAction(env, -1, 1), with the draws that it gave in those units."""
    folder = ROOT / "tests" / "runs" / "format_1_rescaled"
    old = np.loadtxt(folder / "draws.txt")[:, None]
    with pytest.warns(UserWarning, match="taken to be RescaleAction"):
        guessed = load(folder)
    with no_warnings():
        known = load(folder, env=rescaled(cohort(IMPACT)))
        assert known.evaluate(episodes=4096).exploitability < 0.05
    for agent in (guessed, known):
        np.testing.assert_allclose(draws(agent), 10 * old, atol=1e-3)
        actions = agent.predict(OBSERVATIONS, deterministic=True)[0]
        np.testing.assert_allclose(10 * actions.mean(), agent.sample(OBSERVATIONS, None)[0].mean(), atol=1e-4)
    assert known.learn(640).evaluate(episodes=4096).exploitability < 0.1


def test_a_stored_run_with_the_infinite_bounds_of_clip_action_goes_on(tmp_path):
    state = read_state(ROOT / "tests" / "runs" / "format_1" / "closed-form" / "checkpoint.npz")
    state["task"] |= {"action_low": [-np.inf], "action_high": [np.inf]}
    with (tmp_path / "checkpoint.npz").open("wb") as file:
        write_state(file, state)
    with no_warnings():
        agent = load(tmp_path, env=vector.ClipAction(gym.make_vec(PORTFOLIO, 64, cohort_size=16, steps=3)))
        assert not any("learnt on" in note for note in agent.evaluate(episodes=64).notes)
    assert agent.learn(192).transitions > load(tmp_path).transitions


class Shifted(gym.Wrapper):
    def step(self, action):
        observation, *rest = self.env.step(action)
        observation[1:] += 0.5
        return observation, *rest


class Shaky(gym.Wrapper):
    def step(self, action):
        return self.env.step(action + self.np_random.normal(0, 0.1, 1))


def transformed(env, function):
    return wrappers.TransformObservation(env, function, env.observation_space)


REFUSED = {
    "NormalizeObservation changes the obs": lambda: wrappers.NormalizeObservation(single()),
    "NormalizeObservation changes the observations": lambda: vector.NormalizeObservation(cohort()),
    "TransformObservation changes the obs": lambda: transformed(single(), lambda o: o * np.float32([1, 2])),
    "Shifted changes the obs": lambda: wrappers.RecordEpisodeStatistics(Shifted(single())),
    "Shifted changes the observations": lambda: several(Shifted, mode="async"),
    "DelayObservation changes": lambda: wrappers.DelayObservation(single(), 1),
    "MaxAndSkipObservation .*skips steps": lambda: wrappers.MaxAndSkipObservation(single(), 2),
    r"FrameStackObservation gives observations of shape \(2, 2\)": lambda: wrappers.FrameStackObservation(single(), 2),
    "FlattenObservation or FrameStack": lambda: wrappers.FlattenObservation(
        wrappers.FrameStackObservation(single(), 2)
    ),
    "TimeAwareObservation or TimeLimit gives": lambda: wrappers.TimeAwareObservation(single(max_episode_steps=4)),
    "TimeLimit ended an episode after 3 of its 4": lambda: single(max_episode_steps=3),
    "TimeLimit ended an episode after 2": lambda: several(lambda env: wrappers.TimeLimit(env, 2)),
    "TransformAction changes the actions": lambda: wrappers.TransformAction(single(), lambda a: 10 * np.tanh(a), None),
    "StickyAction changes the actions": lambda: wrappers.StickyAction(single(), 0.3),
    "Shaky changes the actions": lambda: Shaky(single()),
    "TransformReward changes the rewards": lambda: wrappers.TransformReward(single(), lambda reward: reward + 1),
    "ClipReward changes the rewards": lambda: vector.NormalizeReward(vector.ClipReward(cohort(), -0.1, 0.1)),
    "differ in their horizon": lambda: gym.vector.SyncVectorEnv([single, lambda: single(temperature=2)]),
    "must be an id, a Gymnasium Env": lambda: CohortVecEnv(cohort()),
}


@pytest.mark.parametrize("message", REFUSED)
@pytest.mark.filterwarnings("ignore:.*not within the observation space")
def test_a_wrapper_that_changes_the_problem_is_named(message):
    env = REFUSED[message]()
    with pytest.raises(ValueError, match=message):
        trained(env)
    env.close()


def test_a_baseline_refuses_them_too():
    with pytest.raises(ValueError, match="NormalizeObservation changes"):
        trained(vector.NormalizeObservation(cohort()), Baseline)


@pytest.mark.parametrize(
    ("make", "wrap", "kind"),
    [
        (single, wrappers.NormalizeReward, None),
        (cohort, vector.NormalizeReward, None),
        (cohort, vector.NormalizeReward, Baseline),
    ],
)
def test_normalised_rewards_are_passed_over(make, wrap, kind):
    with pytest.warns(UserWarning, match="NormalizeReward changes the rewards, and is passed over") as caught:
        agent = trained(wrap(make()), kind)
    assert [each.filename for each in caught if "too few rounds" not in str(each.message)] == [__file__]
    assert_alike(agent, trained(make(), kind))


class Forgetful(gym.Wrapper):
    def step(self, action):
        return *self.env.step(action)[:4], {}


WATCHERS = {
    "statistics": (single, wrappers.RecordEpisodeStatistics),
    "monitor": (single, Monitor),
    "strict monitor": (single, lambda env: Monitor(env, allow_early_resets=False)),
    "limit at the end": (single, lambda env: wrappers.TimeLimit(env, 4)),
    "flatten": (single, wrappers.FlattenObservation),
    "autoreset": (single, wrappers.Autoreset),
    "no info": (single, Forgetful),
    "vector statistics": (cohort, vector.RecordEpisodeStatistics),
    "list of infos": (cohort, vector.DictInfoToList),
}


@pytest.mark.parametrize(("make", "wrap"), WATCHERS.values(), ids=WATCHERS)
def test_wrappers_that_only_watch_change_nothing(make, wrap):
    with no_warnings():
        np.testing.assert_array_equal(
            draws(trained(wrap(make(IMPACT)), QLearning)), draws(trained(make(IMPACT), QLearning))
        )


@pytest.mark.skipif(not hasattr(vector, "RecordVideo"), reason="this Gymnasium cannot film a vector")
@pytest.mark.parametrize("first_only", [False, True])
def test_a_vector_is_filmed_as_it_trains(tmp_path, first_only):
    env = gym.make_vec(QUADRATIC, 4, steps=4, render_mode="rgb_array")
    with no_warnings():
        env = vector.RecordVideo(env, tmp_path / "films", (1, 1), first_only, lambda episode: episode == 1)
        QLearning(env, seed=0).learn(64)
        env.close()
    assert next((tmp_path / "films").glob("*.mp4")).stat().st_size > 1000


@pytest.mark.parametrize("kind", [QLearning, Baseline])
@pytest.mark.parametrize("autoreset", [AutoresetMode.SAME_STEP, AutoresetMode.DISABLED])
@pytest.mark.parametrize("wrap", [lambda env: env, vector.DictInfoToList], ids=["dict", "list"])
def test_every_autoreset_mode_gives_the_same_agent(kind, autoreset, wrap):
    def learnt(env):
        return draws(trained(wrap(env), kind))

    np.testing.assert_array_equal(learnt(several(autoreset=autoreset, env_id=IMPACT)), learnt(several(env_id=IMPACT)))


def last_two_steps(env, steps):
    env = CohortVecEnv(env)
    env.seed(0)
    env.reset()
    return [env.step(np.ones((2, 1), np.float32)) for _ in range(steps + 1)][-2:]


def test_the_vec_env_gives_the_true_terminal_observation_with_same_step_autoreset():
    steps = last_two_steps(several(autoreset=AutoresetMode.SAME_STEP), 4)
    assert [info["terminal_observation"][0] for info in steps[0][3]] == [5, 5]
    np.testing.assert_equal(steps, last_two_steps(several(), 4))


def test_the_vec_env_passes_a_truncation_on():
    (observations, _, done, infos), _ = last_two_steps(several(lambda env: wrappers.TimeLimit(env, 2)), 2)
    assert done.all() and not observations[:, 0].any()
    assert infos[0]["TimeLimit.truncated"] and infos[0]["terminal_observation"][0] == 2.5
