"""Congestion, Kuramoto, Tournament, Flocking and Savings: their shipped solutions, and what is known of them."""

import numpy as np
import pytest
from conftest import CONGESTION, FLOCKING, KURAMOTO, SAVINGS, TOURNAMENT

import mf_envs
from mf_envs.registry import make_problem
from mf_envs.sampling.rollouts import Rollouts
from mf_envs.sampling.sources import record_paths
from mf_envs.solvers.grid import solver

# The two rewards and the planner's exploitability, then the two statistics, from solvers written apart from ours.
REFERENCE = {
    (CONGESTION, "final_mean"): ((-7.526, -6.927, 0.646), (0.126, 0.372)),
    (KURAMOTO, "order"): ((-2.037, -1.907, 0.078), (0.53, 0.70)),
    (TOURNAMENT, "final_mean"): ((0.562, 1.090, 1.004), (1.422, 0.5)),
    (SAVINGS, "final_mean_1"): ((-0.164, -0.163, 0.001), (3.28, 3.32)),
}


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.delattr(solver, "find_answers")


def both(env_id, **parameters):
    return [mf_envs.solve(env_id, objective, **parameters) for objective in ("mfg", "mfc")]


@pytest.mark.parametrize(("env_id", "statistic"), REFERENCE)
def test_the_reference_values(env_id, statistic, no_search):
    game, planner = both(env_id)
    rewards, statistics = REFERENCE[env_id, statistic]
    assert (game.reward, planner.reward, planner.exploitability) == pytest.approx(rewards, abs=0.002)
    assert (game.statistics[statistic], planner.statistics[statistic]) == pytest.approx(statistics, abs=0.01)
    assert game.exploitability < 1e-4 and max(game.error, planner.error) < 0.002


@pytest.mark.parametrize("env_id", [CONGESTION, KURAMOTO, TOURNAMENT, FLOCKING, SAVINGS])
def test_a_shipped_solution_earns_its_parts_under_todays_physics(env_id, no_search):
    for found in both(env_id):
        played = Rollouts(make_problem(env_id), found.policy, 1024, 1024, balanced=True)
        for seed in range(2):
            played.play(1, seed)
        parts = {name: values.mean() for name, values in played.parts.items()}
        assert parts == pytest.approx(found.parts, rel=0.015, abs=0.01)


def test_a_shipped_equilibrium_scores_no_exploitability_and_its_order():
    game = mf_envs.solve(KURAMOTO)
    score = mf_envs.evaluate(KURAMOTO, game.policy, episodes=8192)
    assert abs(score.exploitability) < 4 * score.exploitability_stderr + score.truth_error < 0.015
    assert score.statistics["order"] == pytest.approx(game.statistics["order"], abs=0.02)


@pytest.mark.slow
def test_kuramotos_game_loses_its_order_below_the_threshold():
    """The threshold is 1.5. Steps this long raise it a little."""
    long = {"horizon": 20, "steps": 60}
    below, above = (mf_envs.solve(KURAMOTO, coupling=coupling, **long).flow.state_stds for coupling in (1.2, 3))
    uniform = np.pi / 3**0.5
    assert below[45, 0] == pytest.approx(uniform, abs=0.02) and above[45, 0] < uniform - 0.5


def test_the_tournaments_planner_works_less_than_its_game(no_search):
    game, planner = both(TOURNAMENT)
    assert (planner.flow.mean_actions < game.flow.mean_actions - 0.5).all()
    # Ranks are a fixed pie, so only the wage is worth working for.
    np.testing.assert_allclose(planner.flow.mean_actions, 0.5, atol=0.003)


@pytest.mark.parametrize("dimension", [1, 2, 5])
def test_flocking_without_decay_has_its_value_in_any_dimension(dimension):
    parameters = {"range_decay": 0, "dimension": dimension}
    game, planner = both(FLOCKING, **parameters)
    assert (game.reward / dimension, planner.reward / dimension) == pytest.approx((-1.2584, -1.2584), abs=1e-4)
    score = mf_envs.evaluate(FLOCKING, game.policy, episodes=8192, **parameters)
    assert score.parts == pytest.approx(game.parts, rel=0.04) and abs(score.exploitability) < 1e-3
    states = record_paths(make_problem(FLOCKING, **parameters), game.policy, 1, 4000, np.random.default_rng(0)).states
    np.testing.assert_allclose(states[:, 0].std(axis=1), game.flow.state_stds, rtol=0.05)
    np.testing.assert_allclose(states[:, 0].mean(axis=1), game.flow.mean_states, atol=0.15)


def test_the_general_solver_finds_that_value_with_two_coordinates():
    found, exact = (mf_envs.solve(FLOCKING, steps=4, range_decay=decay) for decay in (1e-9, 0))
    assert abs(found.reward - exact.reward) <= found.error < 0.01
