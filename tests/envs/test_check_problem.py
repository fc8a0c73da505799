"""`check_problem` raises on each mistake, and leaves sound problems alone."""

import gymnasium as gym
import numpy as np
import pytest
from conftest import FLOCKING, IDS, idle, no_warnings, own_problem

import mf_envs
from mf_envs.registry import problem_class


def rewarding(function, **members):
    return {"reward_rates": lambda self, t, x, a, others: {"part": function(t, x, a, others)}, **members}


def shaking(function):
    return {"noise": lambda self, t, x, a, others, rng: function(x, rng)}


def centred(draws):
    return draws - draws.mean(axis=0)


ELSEWHERE = np.random.default_rng(0)
TIES = {
    "reward_rates mixes rows": rewarding(lambda t, x, a, others: (x - x.mean(0))[:, 0] ** 2),
    "reward_rates mixes": rewarding(lambda t, x, a, others: others.average(lambda y, b: centred(y)[:, 0] ** 2)),
    "drift mixes rows": {"drift": lambda self, t, x, a, others: a - (t > 0.8) * 0.01 * a.max()},
    "terminal_rewards mixes rows": {"terminal_rewards": lambda self, x, others: {"rank": x[:, 0].argsort().argsort()}},
    "terminal_rewards mixes": {"terminal_rewards": lambda self, x, others: {"share": x[:, 0] / len(x)}},
    "confine mixes rows": {"confine": lambda self, x: x / np.abs(x).max()},
    "noise mixes rows": shaking(lambda x, rng: rng.standard_normal(x.shape) * (1 + x.std())),
    "noise mixes": shaking(lambda x, rng: rng.standard_normal(x.shape) * np.abs(x).max()),
    "Mine.terminal_rewards mixes": {
        "steps": 4,
        "terminal_rewards": lambda self, x, others: {"lead": (x / x.max())[:, 0]},
    },
    "Mine.reward_rates mixes": rewarding(lambda t, x, a, others: x[:, 0] - x.mean() * (t == 0.385), steps=200),
    "noise gives two": shaking(lambda x, rng: rng.normal(x) - 5 * (np.random.random(x.shape) < 1e-6)),  # noqa: NPY002
    "noise gives two results": shaking(lambda x, rng: ELSEWHERE.standard_normal(x.shape)),
    "drift gives two results": {"drift": lambda self, t, x, a, others: a + ELSEWHERE.random(x.shape)},
    "initial_states gives two": {"initial_states": lambda self, n, rng: ELSEWHERE.random((n, 1))},
    "noise gives like agents": shaking(lambda x, rng: np.random.default_rng(1).standard_normal(x.shape)),
    "whose mean never changes": shaking(lambda x, rng: centred(rng.standard_normal(x.shape))),
    "initial_states gives like": {"initial_states": lambda self, n, rng: np.linspace(0, 1, n)[:, None]},
}
OTHER_SLIPS = {
    r"drift\(\) has shape": {"drift": lambda self, t, x, a, others: a[:, 0]},
    r"initial_states\(\) has shape": {"initial_states": lambda self, n, rng: rng.random((3, 1))},
    r"confine\(\) has shape": {"confine": lambda self, x: x[:, 0]},
    r"final_statistics\(\)\['mean'\] has shape": {"final_statistics": lambda self, x: {"mean": x.mean()}},
    "landmarks must return": {"landmarks": lambda self: {"home": 1.0}},
    r"state_names\(\) must return": {"state_names": lambda self: "wealth"},
    "read-only": rewarding(lambda t, x, a, others: x.__isub__(1)[:, 0]),
    "pairs each agent with itself": rewarding(lambda t, x, a, others: others.average(lambda y, b: (y < x)[:, 0])),
    "common noise": shaking(lambda x, rng: np.full(x.shape, rng.normal())),
    "is never called": {"running_cost": lambda self, x: x},
    "NaN at time 0.9": rewarding(lambda t, x, a, others: x[:, 0] * (np.nan if t > 0.85 else 1)),
    r"infinite .* under the action \[0.0\]": rewarding(lambda t, x, a, others: np.log(a[:, 0]), action_limits=(0, 1)),
}


def jumps_by_state(x, rng):
    hit = rng.random(len(x)) < 0.3 / (1 + x[:, 0] ** 2)
    shocks = np.zeros(x.shape)
    shocks[hit] = rng.exponential(1, (2, hit.sum(), 1)).sum(axis=0)
    return shocks + rng.poisson(np.abs(x).clip(0, 1)) + rng.standard_normal(x.shape)


SOUND = {
    "a variance": rewarding(lambda t, x, a, others: others.average(lambda y, b: (y - others.mean_state)[:, 0] ** 2)),
    "single precision": rewarding(lambda t, x, a, others: np.float32(x @ np.ones((1, 9))) @ np.ones(9, np.float32)),
    "draws that follow the state": shaking(jumps_by_state),
    "rare jumps": shaking(lambda x, rng: 1.0 * (rng.random(x.shape) < 1e-4)),
    "one start": {"initial_states": lambda self, n, rng: np.ones((n, 1))},
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("message", TIES | OTHER_SLIPS)
def test_a_mistake_is_raised(register, message):
    with pytest.raises(ValueError, match=message):
        mf_envs.check_problem(register(own_problem(**(TIES | OTHER_SLIPS)[message])))


@pytest.mark.parametrize("message", TIES)
def test_a_problem_whose_rows_are_tied_is_refused_by_every_view(register, message):
    env_id = register(own_problem(**TIES[message]))
    for use in (gym.make, gym.make_vec, mf_envs.parallel_env, mf_envs.solve, lambda name: mf_envs.evaluate(name, idle)):
        with pytest.raises(ValueError, match=message):
            use(env_id)


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_problem_passes(register, name):
    with no_warnings():
        env_id = register(own_problem(**SOUND[name]))
        gym.make(env_id)
        assert "no mistake found" in str(mf_envs.check_problem(env_id))


@pytest.mark.parametrize("env_id", IDS)
def test_a_built_in_problem_passes_as_a_users_would(register, env_id):
    report = mf_envs.check_problem(register(type("Mine", (problem_class(env_id),), {})), steps=10)
    assert report.has_truth == ("Crowd" not in env_id) and not report.notes


def test_the_report_says_why_there_is_no_solution(register):
    report = mf_envs.check_problem(FLOCKING, dimension=2, steps=3)
    assert not report.has_truth and "6 coordinates" in report.truth
    assert mf_envs.check_problem(FLOCKING, dimension=2, steps=3, range_decay=0).has_truth
    one_by_one = shaking(lambda x, rng: np.array([[rng.normal(0, 1 + abs(row[0]))] for row in x]))
    assert "cannot read the law" in mf_envs.check_problem(register(own_problem(steps=1, **one_by_one))).truth
