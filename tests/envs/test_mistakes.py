"""Mistakes in a problem of one's own are named, and sound problems that look like them are left alone."""

import copy
import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest
from conftest import IDS, QUADRATIC, idle, no_warnings

import mf_envs
from mf_agents import Baseline, DivergenceError, QLearning
from mf_envs.checking.independence import find_mistakes
from mf_envs.registry import make_problem


@dataclass(frozen=True, kw_only=True)
class Plain(mf_envs.Problem):
    steps: int = 10

    def initial_states(self, count, rng):
        return rng.normal(0, 1, (count, 1))


def variant(**members):
    return dataclass(frozen=True, kw_only=True)(type("Mine", (Plain,), members))


def rewarding(function):
    return variant(reward_rates=lambda self, t, x, a, others: {"part": function(t, x, a, others)})


def play(env):
    env.reset(seed=0)
    return [env.step(np.zeros(env.action_space.shape, np.float32))[1] for _ in range(10)]


def spoil(array):
    array -= 1
    return array[:, 0]


VIEWS = {
    "cohort": lambda env_id: gym.make_vec(env_id, 4),
    "lone": gym.make,
    "lone agents": lambda env_id: gym.make_vec(env_id, 4, cohort_size=1),
    "hidden": lambda env_id: gym.make(env_id, population=idle, population_size=8),
}
WRITES = {
    "states": lambda x, a, others: spoil(x),
    "actions": lambda x, a, others: spoil(a),
    "mean state": lambda x, a, others: spoil(others.mean_state),
    "mean action": lambda x, a, others: spoil(others.mean_action),
    "others": lambda x, a, others: others.average(lambda y, b: spoil(y)),
}


@pytest.mark.parametrize("make", VIEWS.values(), ids=VIEWS)
@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
@pytest.mark.parametrize("start", [0, 0.5])
def test_a_hook_cannot_change_what_it_is_handed(register, make, write, start):
    env_id = register(rewarding(lambda t, x, a, others: write(x, a, others) if t >= start else x[:, 0]))
    with pytest.raises(ValueError, match=r"read-only"):
        play(copy.deepcopy(make(env_id)))


def test_the_error_shows_the_hook_and_the_line_and_the_mended_hook_is_right(register, no_solver):
    class Careless(Plain):
        def terminal_rewards(self, states, population):
            states -= population.mean_state
            return {"gap": -(states[:, 0] ** 2)}

    class Careful(Plain):
        def terminal_rewards(self, states, population):
            return {"gap": -((states - population.mean_state)[:, 0] ** 2)}

    with pytest.raises(ValueError, match=r"Careless.terminal_rewards writes .*`states -= population.mean_state`"):
        mf_envs.evaluate(register(Careless), idle)
    score = mf_envs.evaluate(register(Careful), idle)
    assert score.reward == pytest.approx(-2, abs=4 * score.stderr)


def test_arrays_that_belong_to_the_user_stay_open(register):
    start, actions = np.zeros((4, 1)), np.ones((4, 1))
    env = gym.make_vec(register(variant(initial_states=lambda s, n, rng: start if n == 4 else np.zeros((n, 1)))), 4)
    env.reset()
    assert all(array.flags.writeable for array in (*env.step(actions)[:2], start, actions))


@pytest.mark.parametrize(("name", "value"), [("horizon", 10.0), ("steps", 3), ("volatility", 0)])
def test_a_default_without_an_annotation_is_refused(register, name, value):
    careless = variant(**{name: value})
    mixed_in = type("Mixed", (type("Mixin", (), {name: value}), Plain), {})
    for problem in (careless, type("Child", (careless,), {}), mixed_in):
        with pytest.raises(TypeError, match=rf"{name} has no annotation.*`{name}: \w+ = {value}`"):
            register(problem)


Unannotated = variant(horizon=10.0)


def test_a_class_that_is_registered_by_name_is_checked_when_it_is_made(register):
    with pytest.raises(TypeError, match="no annotation"):
        gym.make(register(f"{__name__}:Unannotated"))


def test_a_step_size_of_ones_own_is_refused(register):
    with pytest.raises(ValueError, match="Set steps instead"):
        gym.make(register(variant(dt=0.01)))


@pytest.mark.parametrize(
    ("name", "meant"),
    [("reward_rate", "reward_rates"), ("terminal_reward", "terminal_rewards"), ("Drift", "drift"), ("noises", "noise")],
)
def test_a_misspelt_hook_is_refused(register, name, meant):
    with pytest.raises(TypeError, match=rf"{name} is never called.*def {meant}\("):
        register(variant(**{name: lambda self, *arguments: {}}))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"running_cost": lambda self, states: 0}, "named reward_rates"),
        ({"reward": lambda self, states: 0}, "named reward_rates"),
        ({"terminal_cost": lambda self, states: 0}, "named terminal_rewards"),
        ({"diffusion": lambda self, states: 0}, "named noise"),
        ({"horizen": 3.0, "__annotations__": {"horizen": float}}, "Did you mean horizon"),
        ({"seed": 3, "__annotations__": {"seed": int}}, "Rename the field"),
        ({"action_space": gym.spaces.Discrete(3)}, r"action_space is ignored.*action_limits\(\)"),
        ({"observation_space": property(lambda self: None)}, "observation_space is ignored.*state_dim"),
        ({"terminated": lambda self, states: states[:, 0] > 1}, "terminated is ignored.*Every episode lasts"),
        ({"step": lambda self, action: None}, r"step is ignored.*drift\(\)"),
        ({"action_limits": lambda self, states: (0, 1)}, r"takes \(self, states\).*def action_limits\(self\)"),
        ({"drift": lambda self, states, time, actions, population: actions}, r"def drift\(self, time, states"),
        ({"noise": lambda self, time, states, actions, rng: states}, r"def noise\(.*population, rng\)"),
    ],
)
def test_a_name_that_looks_meant_for_the_library_is_refused(register, members, message):
    with pytest.raises(TypeError, match=message):
        register(variant(**members))


def test_an_action_space_that_the_class_uses_must_be_the_one_that_is_played(register):
    def problem(low):
        return variant(
            action_space=gym.spaces.Box(low, 1, (1,)), action_limits=lambda self: (0, self.action_space.high)
        )

    assert gym.make(register(problem(0))).action_space == problem(0).action_space
    with pytest.raises(ValueError, match="action_space is ignored"):
        gym.make(register(problem(-1)))


def test_helpers_constants_and_repeated_defaults_are_no_mistake(register):
    @dataclass(frozen=True, kw_only=True)
    class Tidy(Plain):
        horizon = 1.0
        weight = 3.0
        step: float = 0.5
        discount_rate: ClassVar[float] = 1.0

        def reward_rate(self, states):
            return 0 * states[:, 0] + self.weight + self.step

        def terminal_rewards(self, states, population):
            return {"prize": self.reward_rate(states)}

    with no_warnings():
        assert mf_envs.evaluate(register(Tidy), idle).reward == pytest.approx(3.5 / math.e)


def test_keywords_that_an_id_was_registered_with_reach_its_solution_and_its_score(register):
    spec = gym.spec(QUADRATIC)
    gym.register("Far-v0", spec.entry_point, kwargs=spec.kwargs | {"target": 2})
    assert mf_envs.solve("Far-v0").reward == mf_envs.solve(QUADRATIC, target=2).reward


PAIRINGS = {
    "rank": lambda t, x, a, others: others.average(lambda y, b: y[:, 0] < x[:, 0]),
    "distance": lambda t, x, a, others: others.average(lambda y, b: np.abs(y - x))[:, 0],
    "by action": lambda t, x, a, others: others.average(lambda y, b: b[:, 0] * a[:, 0]),
    "late": lambda t, x, a, others: others.average(lambda y, b: y[:, 0] * x[:, 0]) if t > 0.7 else x[:, 0],
}


@pytest.mark.parametrize("function", PAIRINGS.values(), ids=PAIRINGS)
@pytest.mark.parametrize("spread", [0, 1])
def test_an_average_that_uses_the_agents_own_arrays_is_refused(register, function, spread):
    start = {"initial_states": lambda self, count, rng: rng.normal(0, spread, (count, 1))}
    env_id = register(type("Ranked", (rewarding(function),), start))
    for use in USES.values():
        with pytest.raises(ValueError, match=r"Ranked\.reward_rates gives population\.average"):
            use(env_id)


def test_a_single_agent_gets_its_rank_from_pairwise(register):
    rank = rewarding(lambda t, x, a, others: others.pairwise(lambda own, other: other[..., 0] < own[..., 0]))
    env = gym.make(register(rank), population=idle)
    state = env.reset(seed=0)[0][1]
    assert env.step([0.0])[4]["reward_rate"] == pytest.approx((1 + math.erf(state / 2**0.5)) / 2, abs=0.025)


@pytest.mark.parametrize(
    ("function", "mean"),
    [
        (lambda t, x, a, others: others.average(lambda y, b: (y - others.mean_state)[:, 0] ** 2), 1.45),
        (lambda t, x, a, others: others.average(lambda y, b: y[:, :1] < x[:, 0]).diagonal(), 0.5),
    ],
    ids=["variance", "rank from all pairs"],
)
def test_sound_averages_with_a_closure_still_work(register, no_solver, function, mean):
    with no_warnings():
        score = mf_envs.evaluate(register(rewarding(function)), idle, episodes=8192)
    assert score.reward == pytest.approx(mean, abs=4 * score.stderr + 1e-9)


def shaking(function, **members):
    return variant(noise=lambda self, t, x, a, others, rng: function(t, x, a, rng), **members)


COMMON = {
    "one shock": lambda t, x, a, rng: np.full(x.shape, rng.normal(0, 0.3)),
    "a small share": lambda t, x, a, rng: rng.normal(0, 0.3, x.shape) + rng.normal(0, 0.06),
    "by the action": lambda t, x, a, rng: a * rng.normal() + rng.normal(0, 0.3, x.shape),
    "rare jump": lambda t, x, a, rng: rng.normal(0, 0.3, x.shape) - 2 * (rng.random() < 0.05),
    "volatility": lambda t, x, a, rng: rng.normal(0, 0.3, x.shape) * rng.lognormal(0, 0.5),
    "late": lambda t, x, a, rng: rng.normal(0, 0.3, x.shape) + rng.normal() * (t > 0.85),
}
INDEPENDENT = {
    "heavy tails": lambda t, x, a, rng: rng.standard_cauchy(x.shape),
    "rare jumps": lambda t, x, a, rng: 1.0 * (rng.random(x.shape) < 0.002),
    "none": lambda t, x, a, rng: np.zeros(x.shape),
    "with a trend": lambda t, x, a, rng: rng.normal(np.sin(9 * t) + a, 0.1),
    "resampled": lambda t, x, a, rng: rng.choice([-0.1, 0.0, 0.3], x.shape),
}


@pytest.mark.parametrize("function", COMMON.values(), ids=COMMON)
def test_common_noise_is_refused(register, function):
    for use in (gym.make, USES["score"]):
        with pytest.raises(ValueError, match="noise gives many agents the same random draw"):
            use(register(shaking(function)))


def test_a_common_start_is_refused(register):
    env_id = register(variant(initial_states=lambda self, count, rng: np.full((count, 1), rng.normal())))
    with pytest.raises(ValueError, match="initial_states gives many agents the same random draw"):
        gym.make_vec(env_id, 8)


@pytest.mark.parametrize("function", INDEPENDENT.values(), ids=INDEPENDENT)
def test_independent_noise_of_any_law_passes(register, function):
    with no_warnings():
        assert np.isfinite(play(gym.make_vec(register(shaking(function)), 4))).all()


@pytest.mark.parametrize("env_id", IDS)
def test_the_built_in_problems_pass_the_checks_of_a_users(env_id):
    problem = make_problem(env_id)
    one_step = dataclasses.replace(problem, steps=1, horizon=0.5)
    assert one_step.dt == 0.5 and not find_mistakes(problem) and not find_mistakes(one_step)


def test_a_common_shock_too_faint_to_detect_still_gets_an_honest_error(register, no_solver):
    faint = shaking(
        lambda t, x, a, rng: rng.normal(0, 0.3, x.shape) + rng.normal(0, 0.015),
        initial_states=lambda self, count, rng: np.zeros((count, 1)),
        terminal_rewards=lambda self, x, others: {"wealth": x[:, 0]},
    )
    env_id = register(faint)
    scores = [mf_envs.evaluate(env_id, idle, seed=seed) for seed in range(40)]
    assert 0.6 < np.std([score.reward for score in scores]) / np.mean([score.stderr for score in scores]) < 1.5


USES = {
    **{name: lambda env_id, make=make: play(make(env_id)) for name, make in VIEWS.items()},
    "score": lambda env_id: mf_envs.evaluate(env_id, idle),
    "q": lambda env_id: QLearning(env_id, seed=0).learn(500),
    "ppo": lambda env_id: Baseline(env_id, seed=0).learn(500),
}
NOT_FINITE = {
    r"reward_rates\(\)\['part'\] is NaN at time 0.6": rewarding(
        lambda t, x, a, others: x[:, 0] * (np.nan if t > 0.55 else 1)
    ),
    r"terminal_rewards\(\)\['end'\] is infinite at time 1": variant(
        terminal_rewards=lambda self, x, others: {"fine": x[:, 0], "end": x[:, 0] - np.inf}
    ),
    r"drift\(\) is NaN at time 0.3": variant(drift=lambda self, t, x, a, others: x * (np.nan if t > 0.25 else 0)),
    r"initial_states\(\) is NaN": variant(initial_states=lambda self, count, rng: np.full((count, 1), np.nan)),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize("message", NOT_FINITE)
def test_what_is_not_finite_is_named_with_its_time(register, use, message):
    with pytest.raises(ValueError, match=message):
        use(register(NOT_FINITE[message]))


def test_the_rewards_of_idle_agents_that_only_make_up_a_population_do_not_matter(register):
    env = gym.make(register(rewarding(lambda t, x, a, others: np.log(a[:, 0]))))
    env.reset(seed=0)
    assert env.step([math.e])[4]["reward_rate"] == pytest.approx(1)


def test_states_that_explode_in_training_are_a_divergence(register):
    env_id = register(variant(drift=lambda self, t, x, a, others: 100 * x**3 + a))
    with pytest.raises(DivergenceError, match="ran away"):
        QLearning(env_id, seed=0).learn(500)
