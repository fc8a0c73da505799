"""What the pictures show is right, and can be read."""

import json
from pathlib import Path

import numpy as np
import pytest
from conftest import CROWD, FLOCKING, IMPACT, KURAMOTO, PORTFOLIO, SAVINGS, SYSTEMIC, idle, own_problem, run_python
from legibility import faults
from matplotlib.figure import Figure

import mf_envs
from mf_agents import Baseline, QLearning
from mf_agents.pictures import (
    Subject,
    plot_density,
    plot_learning,
    plot_parameters,
    plot_paths,
    plot_policy,
    plot_reward_parts,
    plot_value,
)

SHORT = {"steps": 10}


@pytest.fixture(scope="module")
def agents():
    return [QLearning(IMPACT, objective, seed=0, parameters=SHORT).learn(1000) for objective in ("mfg", "mfc")]


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def cells(axes):
    """The middle of each cell of a map, its value, and the height of a cell."""
    mesh = axes.collections[0]
    corners = mesh.get_coordinates()
    middles = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    return middles[..., 0], middles[..., 1], mesh.get_array(), corners[0, 1, 1] - corners[0, 0, 1]


def test_the_check_of_legibility_sees_faults():
    figure = Figure()
    figure.add_subplot().set_title("a title far too long for its page " * 5)
    figure.text(0.5, 0.9, "in its way")
    assert [fault.split()[-1] for fault in faults(figure)] == ["off", "way'", "empty"]


def test_the_density_is_that_of_the_exact_flow():
    planner = mf_envs.solve(IMPACT, "mfc", **SHORT)
    figure = plot_density(planner)
    assert figure.get_suptitle() == "PriceImpact-v0: the population's density\nsteps=10"
    assert (
        list(panels(figure)) == ["Reference game", "Reference planner"] and figure.axes[0].get_ylabel() == "inventory"
    )
    _, states, density, cell = cells(panels(figure)["Reference planner"])
    means = (states * density).sum(axis=1) * cell
    stds = np.sqrt(((states - means[:, None]) ** 2 * density).sum(axis=1) * cell)
    np.testing.assert_allclose(density.sum(axis=1) * cell, 1, atol=0.003)
    np.testing.assert_allclose(means, planner.flow.mean_states[:, 0], atol=0.02)
    np.testing.assert_allclose(stds, planner.flow.state_stds[:, 0], atol=0.02)


def test_the_policy_is_the_exact_one_wherever_the_population_goes():
    game = mf_envs.solve(IMPACT, **SHORT)
    figure, policy = plot_policy(game, times=[0.5], truth=False), game.policy
    times, states, means, _ = cells(panels(figure)["Reference game"])
    np.testing.assert_allclose(times[:, 0], np.arange(10) / 10 + 0.05)
    assert np.abs(means - (policy.intercepts[:, None] + policy.slopes[:, None] * states)).max() < 1e-4
    distances = np.abs(states - game.flow.mean_states[:-1]) / game.flow.state_stds[:-1]
    assert not means.mask[distances < 2.5].any() and means.mask[distances > 4].all()
    _, low, high = (line.get_ydata() for line in panels(figure)["t = 0.5"].lines)
    assert np.nanmean(high - low) == pytest.approx(2 * 1.2816 * np.sqrt(policy.variances[5]), rel=0.01)


def test_the_value_function_is_the_solutions_and_a_policy_without_one_is_refused(agents):
    planner = mf_envs.solve(IMPACT, "mfc", **SHORT)
    figure = plot_value(planner, agents[1])
    times, states, values, _ = cells(panels(figure)["Reference planner"])
    exact = planner.value(np.column_stack([np.repeat(np.arange(len(times)) / 10, states.shape[1]), states.ravel()]))
    assert values.count() > 100 and np.abs(values - exact.reshape(values.shape)).max() < 1e-4
    assert "Learnt planner" in panels(figure) and not faults(figure)
    with pytest.raises(ValueError, match="value function"):
        plot_value(Subject(IMPACT, idle, parameters=SHORT))


def test_the_reward_parts_of_a_played_policy_are_the_solutions_own():
    game = mf_envs.solve(IMPACT, **SHORT)
    (axes,) = plot_reward_parts(Subject(IMPACT, game.policy, parameters=SHORT), game, truth=False).axes
    played, true = np.reshape([bar.get_width() for bar in axes.patches], (2, -1))
    assert true.tolist() == [*game.parts.values(), game.reward]
    np.testing.assert_allclose(played, true, atol=0.015)


@pytest.mark.parametrize("plot", [plot_density, plot_policy, plot_paths, plot_reward_parts, plot_learning])
def test_learnt_stands_beside_reference_and_game_beside_planner(agents, plot):
    figure, names = plot(*agents[::-1]), ["Learnt game", "Reference game", "Learnt planner", "Reference planner"]
    if plot is plot_density:
        assert list(panels(figure)) == names
    else:
        assert {text.get_text() for text in figure.subfigs[-1].legends[0].texts} == set(names)
    assert figure.get_suptitle().startswith(IMPACT) and faults(figure) == []


def test_solutions_that_agree_share_a_panel():
    assert list(panels(plot_density(mf_envs.solve(SYSTEMIC, **SHORT)))) == ["Reference game and planner"]


def test_a_circle_is_round_and_keeps_the_mass_on_its_seam():
    keywords = {"initial_mean": 3.1, "initial_std": 0.3, "horizon": 0.1, **SHORT}
    subject = Subject(KURAMOTO, idle, parameters=keywords)
    figure = plot_density(subject, subject, truth=False)
    assert figure.axes[0].name == "polar" and faults(figure) == []
    angles, _, density, _ = cells(figure.axes[0])
    moment = (np.exp(1j * angles[0]) * density[0]).sum() * 2 * np.pi / density.shape[1]
    assert moment == pytest.approx(np.exp(3.1j - 0.3**2 / 2), abs=0.02)


def test_each_regime_has_a_panel_with_its_own_share_and_policy():
    subject = Subject(SAVINGS, lambda seen: seen[:, 2:] / 4, parameters=SHORT)
    for plot, expected in ((plot_density, [0.5, 0.5]), (plot_policy, [0.05, 0.45])):
        maps = [cells(panels(plot(subject, truth=False))[f"Policy, productivity = {z}"]) for z in (0.2, 1.8)]
        found = [v.sum(axis=1).mean() * cell if plot is plot_density else v.mean() for _, _, v, cell in maps]
        assert found == pytest.approx(expected, abs=0.02)


def test_a_velocity_in_the_plane_has_arrows_that_point_its_way():
    subject = Subject(CROWD, lambda seen: np.tile([3.0, -4.0], (len(seen), 1)), parameters={"steps": 4, "horizon": 0.1})
    figure = plot_policy(subject, coordinates=["north", "east"], times=[0.05], truth=False)
    speeds, arrows = figure.axes[0].collections
    assert (
        np.allclose(speeds.get_array().compressed(), 5) and np.allclose(arrows.U, -0.8) and np.allclose(arrows.V, 0.6)
    )
    assert faults(figure) == []


def test_the_user_chooses_among_many_coordinates():
    game = mf_envs.solve(FLOCKING, dimension=3, range_decay=0, **SHORT)
    figure = plot_policy(game, coordinates="Velocity 2", action=1)
    _, velocities, means, _ = cells(figure.axes[0])
    assert figure.axes[0].get_ylabel() == "velocity 2" and "5 other coordinates" in figure.get_supxlabel()
    assert np.ma.corrcoef(velocities[0], means[0])[0, 1] < -0.999
    axes = plot_policy(game, action="acceleration 3", times=[1]).axes[0]
    assert "velocity 3" in (axes.get_xlabel(), axes.get_ylabel())


def test_a_problem_with_no_solution_says_so_and_its_names_stay_text(register):
    names = [rf"holding {index} in US$ \per US$, net of all hedges" for index in range(3)]
    env_id = register(own_problem(state_dim=3, action_dim=3, state_names=lambda self: names))
    subject = Subject(env_id, lambda seen: -seen[:, 1:], r"$\nonsense$ and a long label")
    figure = plot_density(subject, subject, times=[0.5, 1])
    assert "cannot be shown. No solver applies" in figure.get_supxlabel() and faults(figure) == []


def test_a_learning_curve_has_only_the_panels_that_it_can_fill():
    baseline = Baseline(IMPACT, seed=0, parameters=SHORT).learn(100)
    closed_form = QLearning(PORTFOLIO, seed=0, parameters=SHORT).learn(20_000)
    for figure, count in ((plot_learning(baseline), 1), (plot_parameters(closed_form), 3)):
        assert len(figure.axes) == count and faults(figure) == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda game: plot_density(), "an agent or a Solution"),
        (lambda game: plot_density(game.policy), r"Subject\(env_id, policy\)"),
        (lambda game: plot_density(game, coordinates="inventroy"), "Did you mean 'inventory'"),
        (lambda game: plot_density(game, coordinates=1), "from 0 to 0"),
        (lambda game: plot_density(game, coordinates=[0, 0]), "two different"),
        (lambda game: plot_policy(game, action="rate"), "Did you mean 'trading rate'"),
        (lambda game: plot_policy(game, times=[2]), "from 0 to 1"),
        (lambda game: plot_paths(game, mf_envs.solve(SYSTEMIC)), "one problem"),
        (lambda game: plot_paths(game, mf_envs.solve(IMPACT)), "differ in steps=10"),
        (lambda game: plot_learning(game), "Only an agent"),
        (lambda game: plot_learning(QLearning(IMPACT)), r"Call learn\(\)"),
    ],
)
def test_a_mistake_names_its_fix(call, message):
    with pytest.raises(ValueError, match=message):
        call(mf_envs.solve(IMPACT, **SHORT))


def test_a_solutions_picture_needs_no_torch_and_no_pyplot():
    code = """
import sys, mf_agents, mf_envs
figure = mf_agents.pictures.plot_reward_parts(mf_envs.solve("PriceImpact-v0"))
print(figure._repr_png_()[1:4], {"torch", "matplotlib.pyplot"} & set(sys.modules))
"""
    assert run_python("-c", code).strip() == "b'PNG' set()"


def test_the_command_writes_each_format_and_another_run_clears_them(mfq, agents, small_pictures):
    agents[0].save("game")
    QLearning(IMPACT, "mfc", parameters=SHORT).save("planner")  # it has not learnt, so it has no curve
    assert "Did you mean 'pdf'" in mfq("plot", "game", "--format", "pfd")[2]
    assert "Did you mean 'inventory'" in mfq("plot", "game", "--coordinate", "stock inventory")[2]
    paths = json.loads(mfq("plot", "game", "--format", "PDF", "--coordinate", "0", "--json")[1])
    assert {Path(path).stem for path in paths} == {"density", "policy", "paths", "reward_parts", "diagnostics", "value"}
    for content in (Path(path).read_bytes() for path in paths):
        assert content.startswith(b"%PDF") and b"/Type3" not in content and len(content) < 400_000
    assert mfq("plot", "planner", "--format", "svg", "--beside", "game", "--time", "0.3")[0] == 0
    assert all(words in Path("planner/policy.svg").read_text() for words in ("Learnt game", "t = 0.3"))
    agents[1].save("game", overwrite=True)
    assert not list(Path("game").glob("*.pdf"))
