"""Hooks get what their author wrote: the same arrays, the times that a person would type, and any kind of result."""

import dataclasses
from dataclasses import dataclass, field

import gymnasium as gym
import numpy as np
import pytest
import torch
from conftest import FLOCKING, QUADRATIC, idle, own_problem

import mf_envs
from mf_agents import Baseline, QLearning, load
from mf_agents.runs.config import RunConfig, read_toml

STILL = {"volatility": 0.0, "drift": lambda self, t, x, a, others: 0 * x}


def episode(env):
    env.reset(seed=0)
    steps = env.unwrapped.public_record.steps
    return np.array([env.step(np.zeros(env.action_space.shape, np.float32))[1] for _ in range(steps)])


@dataclass(frozen=True, kw_only=True)
class Priced(mf_envs.Problem):
    steps: int = 2
    prices: object = (0.0, 0.0)
    weights: np.ndarray = field(default_factory=lambda: np.zeros(2))

    def initial_states(self, count, rng):
        return rng.normal(0, 1, (count, 1))

    def terminal_rewards(self, states, population):
        return {"prize": np.full(len(states), (3 * self.prices)[1] + (3 * self.weights)[1])}


@pytest.mark.parametrize(
    ("parameters", "prize"),
    [
        ({"prices": np.array([1.0, 4.0])}, 12),
        ({"prices": np.array([1, 4], np.int8) * 25}, 44),  # which overflows, as it does for its author
        ({"prices": (1.0, 4.0)}, 4),
        ({"weights": [1.0, 4.0]}, 12),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_a_keyword_keeps_its_kind_in_training_and_in_a_stored_run(register, no_solver, tmp_path, parameters, prize):
    env_id = register(Priced)
    assert episode(gym.make(env_id, **parameters))[-1] == prize
    QLearning(env_id, parameters=parameters).save(tmp_path)
    repeated = RunConfig.from_dict(read_toml(tmp_path / "config.toml")).parameters
    for agent in (
        load(tmp_path),
        QLearning(env_id, parameters=repeated),
        Baseline(gym.make_vec(env_id, 2, **parameters)),
    ):
        assert agent.evaluate(episodes=64).parts["prize"] == prize
    assert episode(load(tmp_path).learn(64)._env)[-1].tolist()[0] == prize


def test_a_keyword_that_would_change_each_time_it_is_made_is_refused(register):
    @dataclass(frozen=True, kw_only=True)
    class Scaled(Priced):
        def __post_init__(self):
            object.__setattr__(self, "weights", self.weights / 100)

    with pytest.raises(ValueError, match="changes weights each time"):
        QLearning(register(Scaled), parameters={"weights": np.ones(2)})


def test_a_payment_begins_at_the_time_that_was_typed(register):
    def rates(self, t, x, a, others):
        return {"effort": -(a[:, 0] ** 2) / 2, "pay": np.full(len(x), 1.0 * (t >= 0.9))}

    env_id = register(own_problem(horizon=3.0, reward_rates=rates, **STILL))
    assert episode(gym.make(env_id)).sum() == pytest.approx(2.1)
    assert mf_envs.solve(env_id).parts["pay"] == pytest.approx(2.1)
    assert mf_envs.evaluate(env_id, idle, episodes=64).reward == pytest.approx(2.1)


@pytest.mark.parametrize(("horizon", "steps", "dt"), [(3, 10, 0.3), (1, 10, 0.1), (0.7, 100, 0.007), (2.4, 48, 0.05)])
def test_times_are_round_and_give_their_step_back(register, horizon, steps, dt):
    seen = []

    def rates(self, t, x, a, others):
        seen.append((t, int(t / self.dt), t // self.dt))
        return {}

    episode(gym.make(register(own_problem(reward_rates=rates)), horizon=horizon, steps=steps))
    assert seen[-steps:] == [(round(step * dt, 3), step, step) for step in range(steps)]


def test_hooks_may_return_tensors(register):
    weight = torch.ones(1, dtype=torch.float64, requires_grad=True)

    def problem(convert):
        return own_problem(
            steps=2,
            initial_states=lambda self, count, rng: convert(rng.normal(0, 1, (count, 1))),
            drift=lambda self, t, x, a, others: convert(a - others.average(lambda y, b: convert(y))),
            reward_rates=lambda self, t, x, a, others: {"effort": convert(-(a[:, 0] ** 2))},
            terminal_rewards=lambda self, x, others: {"prize": convert(x[:, 0])},
        )

    plain, tensors = register(problem(np.array)), register(problem(lambda array: weight * torch.tensor(array)))
    assert mf_envs.check_problem(tensors).has_truth
    np.testing.assert_array_equal(episode(gym.make_vec(tensors, 4)), episode(gym.make_vec(plain, 4)))
    assert dataclasses.astuple(mf_envs.evaluate(tensors, idle)) == dataclasses.astuple(mf_envs.evaluate(plain, idle))


@pytest.mark.parametrize(
    "use",
    [
        lambda: gym.make(FLOCKING, dimension=100_000),
        lambda: gym.make_vec(FLOCKING, 1_000_000, dimension=5000),
        lambda: gym.make(FLOCKING, dimension=5000, steps=100_000),
        lambda: mf_envs.solve(FLOCKING, dimension=5000, steps=100_000, range_decay=0),
        lambda: QLearning(FLOCKING, parameters={"dimension": 5000}),
        lambda: mf_envs.evaluate(QUADRATIC, idle, cohort_size=10**9),
    ],
)
def test_a_size_that_would_not_fit_is_refused(use):
    with pytest.raises(ValueError, match="limit"):
        use()
