"""Declared coordinates: what follows from them, and what is refused."""

import gymnasium as gym
import numpy as np
import pytest
from conftest import IDS, KURAMOTO, SAVINGS, idle, own_problem

import mf_envs
from mf_envs import Finite, Periodic, Real
from mf_envs.definition.kernels import kernel_sums
from mf_envs.registry import make_problem, problem_class

KINDS = [Real("wealth", low=0), Periodic("hour", 0, 24), Finite("job", ["idle", "busy"])]


def declaring(states, actions=None, **members):
    given = {"state_coordinates": lambda self: states} | (
        {"action_coordinates": lambda self: actions} if actions else {}
    )
    return own_problem(**given | members)


def three_kinds(**members):
    def start(self, count, rng):
        return np.column_stack([rng.uniform(1, 2, count), rng.uniform(-30, 30, count), rng.integers(2, size=count)])

    members = {"initial_states": start, "confine": lambda self, states: np.abs(states)} | members
    return declaring(KINDS, [Real("saving", -1, 2), Real("haste", 0, 90)], **members)


def test_sizes_names_spaces_and_the_record_follow_from_the_declaration(register):
    env = gym.make(env_id := register(three_kinds()))
    problem, record = make_problem(env_id), env.unwrapped.public_record
    assert (problem.state_dim, problem.action_dim, problem.state_names()) == (3, 2, ["wealth", "hour", "job"])
    assert env.action_space == gym.spaces.Box(np.float32([-1, 0]), np.float32([2, 90]))
    assert env.observation_space == gym.spaces.Box(np.float32([0, 0, 0, 0]), np.float32([1, np.inf, 24, 1]))
    assert list(record.state_coordinates) == KINDS and record.action_coordinates[1] == Real("haste", 0, 90)


def test_a_circle_is_wrapped_and_a_finite_coordinate_has_no_default_drift_or_noise(register):
    played = mf_envs.simulate(register(three_kinds()), lambda seen: np.tile([1, 50], (len(seen), 1)), 4000, seed=0)
    wealth, hours, jobs = played.states.T
    assert 0 <= hours.min() < 0.1 and 23.9 < hours.max() < 24 and (jobs == jobs[:, :1]).all()
    assert (np.diff(hours) % 24).mean() == pytest.approx(5, abs=0.01)
    assert np.diff(wealth)[:, 0].mean() == pytest.approx(0.1, abs=0.02)


def by_pairs(points, sources, radius, periods):
    gaps = np.abs(points[:, None] - sources)[..., np.flatnonzero(periods)]
    lengths = np.array([period for period in periods if period])
    gaps = np.minimum(gaps % lengths, lengths - gaps % lengths)
    return np.exp(-(gaps**2).sum(axis=2) / (2 * radius**2)).sum(axis=1)


@pytest.mark.parametrize("radius", [0.1, 3])
@pytest.mark.parametrize("periods", [(5.0, 0.0), (np.inf, 5.0), (5.0, 3.0), (0.0, 0.0), (0.0, np.inf)])
@pytest.mark.parametrize("count", [40, 2200])
def test_a_kernel_goes_the_short_way_round_and_leaves_finite_coordinates_out(count, periods, radius):
    states = np.random.default_rng(0).uniform(0, 1, (count, 2)) ** 2 * [5, 3]
    found = kernel_sums(states[None], states[None], radius, periods)[0]
    np.testing.assert_allclose(found[::20] / count, by_pairs(states[::20], states, radius, periods) / count, atol=1e-4)


@pytest.mark.parametrize("whom", [{"num_envs": 2}, {"population_size": 5}, {"population": idle}])
def test_only_a_declared_circle_changes_the_kernel(register, whom):
    hooks = {
        "volatility": 0.0,
        "initial_states": lambda self, count, rng: rng.choice([0.01, 0.99], (count, 1)),
        "reward_rates": lambda self, t, x, a, others: {"company": others.kernel_mean(0.2)},
    }
    problems = declaring([Periodic("x", 0, 1)], **hooks), own_problem(confine=lambda self, x: x % 1, **hooks)
    for problem, least in zip(problems, (0.99, 0), strict=True):
        env = gym.make_vec(register(problem), **whom)
        rates = [
            (env.reset(seed=seed), env.step(np.zeros((env.num_envs, 1))))[1][4]["reward_rate"] for seed in range(2)
        ]
        rates += [(env.reset(), env.step(np.zeros((env.num_envs, 1))))[1][4]["reward_rate"] for _ in range(8)]
        assert least <= np.min(rates) < least + 0.9


@pytest.mark.parametrize(
    ("states", "members", "message"),
    [
        ([Real("stock", low=-5)], {"volatility": 30.0}, r"stock = -.* rules out. Keep it in range with confine"),
        ([Finite("level", [0.1, 0.7])], {}, r"level = .* at time 0, .* Draw only its values"),
    ],
)
def test_a_state_that_its_coordinate_rules_out_is_an_error(register, states, members, message):
    with pytest.raises(ValueError, match=message):
        mf_envs.check_problem(register(declaring(states, **members)))


def test_a_state_within_float32_rounding_of_a_value_is_that_value():
    env = gym.make(SAVINGS)
    env.reset(seed=0)
    assert env.unwrapped.transition(0, np.float32([1, 0.2]), [0.5])[0][1] in (0.2, 1.8)
    with pytest.raises(ValueError, match=r"productivity = 0\.21"):
        env.unwrapped.transition(0, [1, 0.21], [0.5])


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"state_dim": 2}, "state_dim is 2, which differs"),
        ({"state_names": lambda self: ["y"]}, "state_names is"),
        ({"action_limits": lambda self: (0, 2)}, "action_limits is"),
        ({"action_bound": 3.0}, "ignores action_bound=3"),
        ({"action_coordinates": lambda self: [Real("a", 0)]}, "must be finite"),
        ({"action_coordinates": lambda self: [Finite("a", [0, 1])]}, "must return a list of mf_envs.Real"),
        ({"state_coordinates": lambda self: Real("x")}, "must return a list"),
        ({"state_coordinates": lambda self: [Real("x"), Real("x")]}, "two coordinates one name"),
        ({"state_coordinates": lambda self: [Real("x", 1, 0)]}, "low below high"),
        ({"state_coordinates": lambda self: [Real(0, 1)]}, "its name, in quotes"),
        ({"state_coordinates": lambda self: [Periodic("x", 0, np.inf)]}, "finite ends"),
        ({"state_coordinates": lambda self: [Finite("x", [1, "a"])]}, "different numbers, or of different labels"),
        ({"state_coordinates": lambda self: [Finite("x", 3)]}, "needs a list"),
    ],
)
def test_a_bad_or_contradictory_declaration_is_refused(register, members, message):
    with pytest.raises(ValueError, match=message):
        gym.make(register(declaring([Real("x")], [Real("a", 0, 1)], **members)))


def test_saying_a_thing_twice_alike_is_fine_and_a_subclass_may_override_its_parent(register):
    twice = declaring([Real("x")], [Real("a", 0, 1)], state_dim=1, action_limits=lambda self: (0, 1))
    assert gym.make(register(twice)).action_space.high == 1
    child = type("Child", (problem_class(KURAMOTO),), {"action_limits": lambda self: (0, 2), "state_names": ["angle"]})
    record = gym.make(register(child)).unwrapped.public_record
    assert record.state_coordinates == (Periodic("angle", -np.pi, np.pi),) and record.action_coordinates[0].high == 2


def test_kinds_are_inferred_for_a_class_that_declares_none_and_change_no_space(register):
    def noise(self, time, states, actions, population, rng):
        switches = (rng.random(len(states)) < 0.1) * (3 - 2 * states[:, 3])
        return np.column_stack([0.1 * rng.standard_normal((len(states), 3)), switches])

    problem = own_problem(
        state_dim=4,
        initial_states=lambda self, n, rng: np.column_stack([rng.normal(0, 1, (n, 3)), rng.integers(1, 3, n)]),
        drift=lambda self, t, x, a, others: a * [1, 1, 1, 0],
        noise=noise,
        confine=lambda self, x: np.column_stack([x[:, 0], x[:, 1] % 3, x[:, 2].clip(0, 1), x[:, 3]]),
    )
    env = gym.make(register(problem))
    found = env.unwrapped.public_record.state_coordinates
    assert found == (Real("state 1"), Periodic("state 2", 0, 3), Real("state 3"), Finite("state 4", [1, 2]))
    assert np.isinf(env.observation_space.high[1:]).all()


@pytest.mark.parametrize("env_id", IDS)
def test_every_built_in_problem_declares_its_coordinates(env_id):
    problem = make_problem(env_id)
    assert problem.public_record().state_coordinates == tuple(problem.state_coordinates())
    assert problem.public_record().action_coordinates == tuple(problem.action_coordinates())
