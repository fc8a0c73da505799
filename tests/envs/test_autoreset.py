"""The three autoreset modes, held against Gymnasium's own vector environment and wrappers."""

import gymnasium as gym
import numpy as np
import pytest
from conftest import IMPACT, draws
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers

from mf_agents import Baseline, QLearning

NEXT, SAME, DISABLED = AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP, AutoresetMode.DISABLED
every_mode = pytest.mark.parametrize("mode", AutoresetMode)
AGENTS, STEPS = 4, 3


def make(mode, **keywords):
    return gym.make_vec(IMPACT, AGENTS, steps=STEPS, autoreset_mode=mode, **keywords)


def make_sync(mode, **keywords):
    return gym.make_vec(IMPACT, AGENTS, "sync", {"autoreset_mode": mode}, steps=STEPS, **keywords)


def two_episodes(env, mode):
    """The result of each of their steps."""
    env.reset(seed=0)
    actions, results = np.full(env.action_space.shape, 0.5, np.float32), []
    for _ in range(2):
        results += [env.step(actions) for _ in range(STEPS)]
        if mode is NEXT:
            env.step(actions)
        elif mode is DISABLED:
            env.reset(options={"reset_mask": np.ones(AGENTS, bool)})
    return results


def layout(value):
    if isinstance(value, dict):
        return {name: layout(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return [layout(entry) for entry in value]
    return np.shape(value), np.asarray(value).dtype


@every_mode
def test_every_mode_plays_the_same_episodes(mode):
    env = make(mode)
    assert env.autoreset_mode is env.metadata["autoreset_mode"] is mode
    assert gym.make_vec(IMPACT).metadata["autoreset_mode"] is NEXT
    for (seen, *ours, info), expected in zip(two_episodes(env, mode), two_episodes(make(NEXT), NEXT), strict=True):
        if mode is SAME and ours[1].all():
            assert not seen[:, 0].any()
            seen, info = np.stack(info["final_obs"]), info["final_info"]
        np.testing.assert_equal((seen, *ours, info), expected)


WRAPPERS = {
    "none": lambda env: env,
    "statistics": wrappers.RecordEpisodeStatistics,
    "list": wrappers.DictInfoToList,
    "rewards": wrappers.NormalizeReward,
    "clipped rewards": lambda env: wrappers.ClipReward(env, -1, 1),
    "observations": wrappers.NormalizeObservation,
    "dtype": lambda env: wrappers.DtypeObservation(env, np.float64),
    "transform": lambda env: wrappers.TransformObservation(env, np.negative),
    "actions": lambda env: wrappers.RescaleAction(env, -1, 1),
    "clipped actions": wrappers.ClipAction,
}


@every_mode
@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_wrapper_works_wherever_it_does_on_gymnasiums_own_vector(mode, wrap):
    try:
        theirs = wrap(make_sync(mode))
    except (AssertionError, ValueError) as refusal:
        with pytest.raises(type(refusal)):
            wrap(make(mode))
    else:
        assert layout(two_episodes(wrap(make(mode)), mode)) == layout(two_episodes(theirs, mode))


@every_mode
def test_recorded_returns_are_the_episodes_own(mode):
    if mode is SAME:
        pytest.importorskip("gymnasium", "1.4", "before that, the wrapper itself misses a reward in this mode")
    env = wrappers.RecordEpisodeStatistics(make(mode))
    rewards = np.array([result[1] for result in two_episodes(env, mode)])
    np.testing.assert_allclose(env.return_queue, rewards.reshape(2, STEPS, AGENTS).sum(axis=1).ravel())
    assert set(env.length_queue) == {STEPS}


def test_with_autoreset_disabled_a_step_past_the_end_asks_for_a_reset():
    env = make("disabled")
    env.reset(seed=0)
    with pytest.raises(gym.error.ResetNeeded, match="Call reset"):
        for _ in range(STEPS + 1):
            env.step(env.action_space.sample())


def test_a_mode_can_be_named_and_a_wrong_one_says_what_to_do():
    assert {make(name).autoreset_mode for name in ("SameStep", "same-step", "SAME_STEP")} == {SAME}
    with pytest.raises(ValueError, match="Did you mean 'SameStep'"):
        make("same")
    with pytest.raises(ValueError, match="vector_kwargs"):
        gym.make_vec(IMPACT, 2, "sync", autoreset_mode=SAME)


@pytest.mark.parametrize("kind", [QLearning, Baseline])
def test_an_agent_learns_the_same_in_every_mode(kind):
    agents = [kind(wrappers.RecordEpisodeStatistics(make(mode)), seed=0).learn(60) for mode in AutoresetMode]
    for agent in agents[1:]:
        np.testing.assert_array_equal(draws(agent), draws(agents[0]))
