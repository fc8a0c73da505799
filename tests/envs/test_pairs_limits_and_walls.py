"""Pairs, lopsided limits, walls, and sizes that follow a keyword."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from conftest import FLOCKING, KURAMOTO, TOURNAMENT, idle, own_problem

import mf_envs
from mf_envs.definition.others import Cohorts, ParticleGroups
from mf_envs.registry import make_problem


def lopsided(own, other):
    return np.maximum(other - own, 0)[..., None] * [1, 2, 3]


def by_loops(states, others):
    return [
        np.mean([lopsided(own, other) for other in group], axis=0) for own, group in zip(states, others, strict=True)
    ]


@pytest.mark.parametrize(("cohorts", "size"), [(1, 2), (3, 5), (2, 150)])
def test_pairwise_is_the_mean_over_the_rest_of_a_cohort(cohorts, size):
    states = np.random.default_rng(0).normal(size=(cohorts, size, 2))
    others = [np.delete(cohort, agent, axis=0) for cohort in states for agent in range(size)]
    flat = states.reshape(-1, 2)
    np.testing.assert_allclose(Cohorts(flat, flat, size).pair_sum(lopsided), by_loops(flat, others))


@pytest.mark.parametrize("groups", [1, 6])
def test_pairwise_is_the_mean_over_a_recorded_population(groups):
    states, others = (
        np.random.default_rng(0).normal(size=(6, 2)),
        np.random.default_rng(1).normal(size=(1, groups, 9, 2)),
    )
    found = ParticleGroups(states, others[0], others[0]).pair_sum(lopsided)
    np.testing.assert_allclose(found, by_loops(states, others[0].repeat(6 // groups, axis=0)))


def ranking(function):
    return own_problem(reward_rates=lambda self, t, x, a, others: {"rank": others.pairwise(function)})


@pytest.mark.parametrize("whom", [{"num_envs": 4000}, {"population_size": 4000}, {"population": idle}])
def test_a_rank_works_in_every_kind_of_population(register, whom):
    env = gym.make_vec(register(ranking(lambda own, other: other[..., 0] < own[..., 0])), **whom)
    states = env.reset(seed=0)[0][:, 1]
    ranks = env.step(0 * env.action_space.sample())[4]["reward_rate"]
    np.testing.assert_allclose(ranks, 0.5 + np.tanh(0.8 * states + 0.036 * states**3) / 2, atol=0.03)


def test_a_large_cohort_never_holds_all_its_pairs():
    env = gym.make_vec(TOURNAMENT, 10_000, steps=1)
    env.reset(seed=0)
    tracemalloc.start()
    prizes = env.step(np.zeros((10_000, 1)))[4]["terminal_reward"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6 and prizes.mean() == pytest.approx(1, abs=0.05)


def test_a_function_of_pairs_that_indexes_rows_is_explained(register):
    with pytest.raises(ValueError, match=r"write own\[\.\.\., 0\]"):
        gym.make(register(ranking(lambda own, other: other[:, 0] < own[:, 0])))


def test_each_coordinate_has_its_own_limits(register):
    limits = {"action_limits": lambda self: ([0.5, -3], [1, -1]), "state_dim": 2, "action_dim": 2}
    env = gym.make_vec(register(own_problem(volatility=0.0, steps=1, **limits)), 3)
    assert env.single_action_space == gym.spaces.Box(np.float32([0.5, -3]), np.float32([1, -1]))
    before = env.reset(seed=0)[0]
    moves = env.step([[0, 0], [0.75, -2], [5, -5]])[0] - before
    np.testing.assert_allclose(moves[:, 1:], [[0.5, -1], [0.75, -2], [1, -3]], atol=1e-6)


@pytest.mark.parametrize("limits", [(1, 0), (0, np.inf), ([0, 0], [1, 1]), 3])
def test_bad_limits_are_named(register, limits):
    with pytest.raises(ValueError, match=r"action_limits\(\) must"):
        gym.make(register(own_problem(action_limits=lambda self: limits)))


def test_confine_holds_the_first_states_and_each_next(register):
    env = gym.make_vec(register(own_problem(confine=lambda self, states: states.clip(0, 1, out=states))), 500)
    for observations in (env.reset(seed=0)[0], env.step(np.ones((500, 1)))[0]):
        assert (observations[:, 1].min(), observations[:, 1].max()) == (0, 1)


def test_sizes_and_names_follow_a_keyword():
    env = mf_envs.parallel_env(FLOCKING, 2, dimension=3)
    assert env.reset(seed=0)[0]["agent_0"].shape == (7,) and env.action_space("agent_0").shape == (3,)
    assert make_problem(FLOCKING, dimension=2).state_names()[1:3] == ["position 2", "velocity 1"]


@pytest.mark.parametrize(
    ("confine", "ends"),
    [
        (lambda x: x % 24, (0, 24)),
        (lambda x: np.arctan2(np.sin(x), np.cos(x)), (-np.pi, np.pi)),
        (lambda x: x - 3 * (x >= 2) + 3 * (x < -1), (-1, 2)),
        (lambda x: x.clip(0, 1), None),
        (lambda x: 1 - np.abs(x % 2 - 1), None),  # reflected
        (lambda x: np.maximum(x, 0), None),
        (np.round, None),
    ],
)
def test_a_circle_is_told_from_walls(confine, ends):
    problem = own_problem(confine=lambda self, states: confine(states))()
    (found,) = problem.public_record().state_coordinates
    assert ((found.low, found.high) if isinstance(found, mf_envs.Periodic) else None) == (ends and pytest.approx(ends))


def test_a_frame_draws_a_circle_as_one():
    env = gym.make(KURAMOTO, render_mode="rgb_array")
    env.reset(seed=0)
    dark = env.render().max(axis=2) < 100
    assert max(dark.sum(axis=0).max(), dark.sum(axis=1).max()) < 150  # no straight edge of a box


def test_a_name_stays_text_in_a_picture(register):
    env = gym.make(register(own_problem(state_names=lambda self: [r"US$ \per US$"])), render_mode="rgb_array")
    env.reset(seed=0)
    assert env.render().shape == (400, 480, 3)
