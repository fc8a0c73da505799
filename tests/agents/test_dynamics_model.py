"""The model of one step, on rounds whose law is known."""

import numpy as np
import pytest
import torch

import mf_envs
from mf_agents.common.learner import EnvSpaces, one_thread
from mf_agents.q_learning.data import Episodes
from mf_agents.q_learning.models.neural.corrections import control_variate, externality, stale_population
from mf_agents.q_learning.models.neural.dynamics_model import DynamicsModel
from mf_agents.q_learning.models.neural.groups import GroupedPaths
from mf_agents.q_learning.models.neural.value_derivatives import value_derivatives
from mf_envs.definition.record import PublicRecord

STEPS, COHORTS, AGENTS = 4, 32, 16


def others(values):
    return (values.sum(axis=-1, keepdims=True) - values) / (AGENTS - 1)


def play(rng, reward, move, terminal):
    states, actions = rng.normal(0, 1, (2, STEPS + 1, COHORTS, AGENTS)) + rng.normal(0, 0.4, (2, 1, COHORTS, 1))
    actions[-1] = 0
    for step in range(STEPS):
        x, a = states[step], actions[step]
        states[step + 1] = 0.8 * x + move(x, a) + 0.1 * rng.standard_normal(x.shape)
    rates = reward(states[:-1], actions[:-1])
    arrays = states[..., None], actions[..., None], 0 * rates, rates, terminal(states[-1])
    return Episodes(*(array.astype(np.float32) for array in arrays))


def untrained(cohort_size=AGENTS):
    task = EnvSpaces(PublicRecord(1.0, STEPS, 1 / STEPS, 1.0, 0.1, cohort_size), 1, (-10.0,), (10.0,))
    return DynamicsModel(task, 32, True, torch.Generator().manual_seed(0))


def trained(*physics):
    model, rng = untrained(), np.random.default_rng(0)
    with one_thread():
        for done in range(40):
            model.observe(play(rng, *physics), None, "rounds", rng)
            model.fit(done / 40, 10_000, rng)
    return model, play(rng, *physics)


def miss(found, true):
    """Only differences within a cohort matter to a policy."""
    difference = found.numpy() - true
    return (difference - difference.mean(axis=-1, keepdims=True)).std() / true.std()


def test_the_externality_is_read_off_rewards_moves_and_terminal_rewards():
    model, episodes = trained(
        lambda x, a: np.sin(x) - a**2 / 2 + 3 * others(np.exp(-(x**2))),
        lambda x, a: 0.5 * np.tanh(a) + 0.6 * others(a),
        lambda x: x + 3 * others(np.tanh(x)),
    )
    grouped, x, a = GroupedPaths(model.paths(episodes)), episodes.states[..., 0], episodes.actions[:-1, ..., 0]
    free, priced = (
        externality(model, grouped, torch.tensor([price, 0.0]).expand(STEPS, COHORTS, AGENTS, 2))
        for price in (0.0, 2.0)
    )
    assert miss(free.rates, 3 * np.exp(-(x[:-1] ** 2))) < 0.3
    assert miss(free.terminal, 3 * np.tanh(x[-1])) < 0.3
    assert miss(priced.rates - free.rates, 2 * 0.6 * a) < 0.3


@pytest.mark.parametrize(
    ("pair", "worth"),
    [
        (lambda own, other: 0 * own + other, lambda a: a),
        (lambda own, other: torch.exp(-((own - other) ** 2) / 2), lambda a: 2**0.5 * torch.exp(-(a**2) / 4)),
    ],
    ids=["mean", "kernel"],
)
def test_within_a_small_cohort_an_action_is_worth_what_it_is_in_the_mean_field(monkeypatch, pair, worth):
    """An agent earns the mean of `pair` over the others. The planner counts both places that an action takes in it."""

    def exact(groups, weights):
        weights = weights.mT * (1 - torch.eye(AGENTS))[: groups.own.shape[1]]
        earned = weights * pair(groups.own[..., 1:], groups.others[..., 1:].mT)
        return earned.sum(dim=-1, keepdim=True) / weights.sum(dim=-1, keepdim=True)

    model = untrained()
    monkeypatch.setattr(model.rewards.network, "forward", exact)
    monkeypatch.setattr(model.rewards.of_population, "trust", lambda: torch.ones(1))
    grouped = GroupedPaths(torch.randn(STEPS + 1, 2000, AGENTS, 2, generator=torch.Generator().manual_seed(0)))
    rates = grouped.ungrouped(exact(grouped.running, torch.ones(1, AGENTS, 1)))[..., 0]
    found = rates + externality(model, grouped, torch.zeros(STEPS, 2000, AGENTS, 2)).rates
    true = worth(grouped.paths[:-1, ..., 1])
    true -= true.mean(dim=-1, keepdim=True)
    assert float((found * true).sum() / (true * true).sum()) == pytest.approx(1, abs=0.01)


def test_no_effect_is_imagined_where_there_is_none():
    model, episodes = trained(lambda x, a: np.sin(2 * x) - a**2, lambda x, a: 0.5 * np.tanh(2 * a), np.cos)
    change = externality(model, GroupedPaths(model.paths(episodes)), torch.ones(STEPS, COHORTS, AGENTS, 2))
    assert not change.rates.any() and not change.terminal.any()
    assert model.rewards.unexplained < 0.02 and model.moves.over_linear.trust()[0] > 0.8
    assert not model.is_far_out(episodes)
    assert model.is_far_out(episodes._replace(reward_rates=1e6 * episodes.reward_rates))


def test_lone_agents_are_corrected_though_their_populations_cannot_be_told_apart():
    model, rng = untrained(cohort_size=1), np.random.default_rng(0)

    def play_alone(centre):
        """Every agent meets the same population, is pushed by its mean, and is paid for acting towards it."""
        states, actions = rng.standard_normal((2, STEPS + 1, 128, 1, 1), np.float32)
        met = torch.tensor(rng.normal(centre, 1, (STEPS + 1, 1, 16, 2)), dtype=torch.float32).repeat(1, 128, 1, 1)
        means = met[:-1, ..., :1].mean(dim=2, keepdim=True).numpy()
        states[1:] = states[0] + 0.3 * means.cumsum(axis=0)
        rates = (actions[:-1] * means)[..., 0]
        return Episodes(states, actions, 0 * rates, rates, 0 * rates[0]), met

    with one_thread():
        for done in range(60):
            model.observe(*play_alone(rng.normal()), "rounds", rng)
            model.fit(done / 60, 10_000, rng)
    episodes, met = play_alone(1.0)
    paths = model.paths(episodes)
    change = stale_population(
        model, GroupedPaths(paths, met), GroupedPaths(paths, together=True), torch.zeros(STEPS, 128, 1, 2)
    )
    true = paths[..., 1] * (paths[..., 0].mean(dim=1, keepdim=True) - met[..., :1].mean(dim=2))
    assert (change.rates - true[:-1]).std() < 0.3 * true[:-1].std()
    assert model.swayed_coordinates().all()


def test_the_control_variate_includes_the_square_of_a_noise_that_grows_with_the_action():
    rng = np.random.default_rng(1)
    model, episodes = trained(lambda x, a: 0 * x, lambda x, a: a * rng.standard_normal(a.shape), lambda x: 0 * x)
    x, a = episodes.states[..., 0], episodes.actions[:-1, ..., 0]
    derivatives = torch.tensor([0.0, 1.0]).expand(STEPS, COHORTS, AGENTS, 2)
    surprises = (x[1:] - 0.8 * x[:-1]) ** 2 - (a**2 + 0.1**2)
    seen = model.observe(episodes, None, "rounds", rng)
    assert miss(control_variate(model, seen.surprises, derivatives).rates, surprises) < 0.1


def test_a_curved_drift_does_not_pass_for_noise_that_varies():
    """The control variate would then have to leave the square of the move out."""
    model, episodes = trained(lambda x, a: 0 * x, lambda x, a: 0.5 * np.tanh(2 * a), lambda x: 0 * x)
    seen = model.observe(episodes, None, "rounds", np.random.default_rng(1))
    assert float(seen.reaches) == pytest.approx(3**0.5 * 0.1, rel=0.095)


def test_the_value_is_read_as_far_away_as_rare_jumps_go():
    rng = np.random.default_rng(1)
    episodes = play(rng, lambda x, a: 0 * x, lambda x, a: 2.0 * (rng.random(x.shape) < 0.02), lambda x: 0 * x)
    assert float(untrained().observe(episodes, None, "rounds", rng).reaches) == pytest.approx(2, rel=0.15)


def test_many_coordinates_take_two_gradients_and_a_finite_one_its_own_values():
    def value(states):
        calls.append(1)
        return states[..., :-1] ** 2 @ torch.arange(20.0) + torch.sin(torch.pi * states[..., -1]) + 5 * states[..., -1]

    rng, calls = np.random.default_rng(0), []
    states = torch.as_tensor(np.column_stack([rng.normal(0, 0.3, (50, 20)), np.arange(50) % 2]), dtype=torch.float32)
    kinds = [*(mf_envs.Real(f"x{index}") for index in range(20)), mf_envs.Finite("z", [0, 1])]
    found = value_derivatives(value, kinds, states, 0 * states, torch.full((21,), 0.2), rng).numpy()
    assert found[:, :20] == pytest.approx(2 * np.arange(20) * states[:, :20].numpy(), abs=1e-3)
    assert found[:, 20:] == pytest.approx(np.tile([5, *range(20), 0], (50, 1)), abs=1e-3)
    assert len(calls) == 4


def test_a_move_between_two_values_is_valued_at_those_alone():
    def value(states):
        return 3 * states[..., 0] ** 2 + torch.sin(torch.pi * states[..., 1]) + 5 * states[..., 1]

    states = torch.stack([torch.linspace(-1, 1, 100), torch.arange(100) % 2], dim=-1)
    derivatives = value_derivatives(
        value,
        [mf_envs.Real("x"), mf_envs.Finite("z", [0, 1])],
        states,
        torch.zeros(100, 2),
        torch.tensor([0.2, 0.2]),
        None,
    )
    expected = np.stack(np.broadcast_arrays(6 * states[:, 0].numpy(), 5, 3, 0), axis=-1)
    assert derivatives.numpy() == pytest.approx(expected, abs=1e-3)
