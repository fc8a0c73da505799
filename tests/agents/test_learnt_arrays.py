"""A q-learner's value, q, log density and mean action, with every model."""

import numpy as np
import pytest
from conftest import CROWD, IMPACT, PORTFOLIO, ROOT

import mf_envs
from mf_agents import QLearning, load

SHORT = {"seed": 0, "parameters": {"steps": 4}}


@pytest.mark.parametrize(
    "make",
    [
        lambda: QLearning(IMPACT, "mfc", seed=0, parameters={"steps": 4, "action_bound": 1}),
        lambda: QLearning(CROWD, **SHORT),
        lambda: QLearning(PORTFOLIO, **SHORT),
        lambda: QLearning(CROWD, model="low-rank", **SHORT),
    ],
    ids=["neural at a limit", "neural in a plane", "closed form", "low rank"],
)
def test_the_gibbs_measure_of_q_is_the_policy_and_all_survive_a_save(make, tmp_path):
    make().learn(2000).save(tmp_path)
    agent = load(tmp_path)
    problem = mf_envs.registry.make_problem(agent.config.env, **agent.config.parameters)
    seen = np.full((4000, 1 + problem.state_dim), 0.25)
    drawn, log_probs = agent.sample(seen, np.random.default_rng(0))
    np.testing.assert_allclose(agent.log_prob(seen, drawn), log_probs, atol=1e-4)
    axes = [np.linspace(a.min() - a.std(), a.max() + a.std(), 4000 if len(drawn.T) == 1 else 100) for a in drawn.T]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    masses = np.exp(agent.q(seen[:1].repeat(len(points), axis=0), points) / problem.temperature)
    masses *= np.prod([axis[1] - axis[0] for axis in axes])
    assert masses.sum() == pytest.approx(1, abs=5e-3)
    np.testing.assert_allclose(agent.mean_action(seen[:1])[0], masses @ points, atol=0.02 * drawn.std())
    assert agent.value(seen[:3]).shape == (3,) and np.isfinite(agent.value(seen[:3])).all()


@pytest.mark.parametrize("objective", ["mfg", "mfc"])
def test_the_value_is_an_agents_own_and_leaves_the_externality_out(objective):
    agent = QLearning(IMPACT, objective, **SHORT, settings={"min_rounds": 50}).learn(100_000)
    played = mf_envs.simulate(IMPACT, agent, 40_000, seed=0, steps=4)
    seen = np.column_stack([np.zeros(40_000), played.states[0]])
    misses = played.returns - agent.value(seen)
    for rows in np.array_split(np.argsort(seen[:, 1]), 10)[1:-1]:
        assert abs(misses[rows].mean()) < 0.05
    finals = played.states[-1, :50]
    assert np.abs(agent.value(np.column_stack([np.ones(50), finals])) + 0.15 * finals[:, 0] ** 2).mean() < 0.05


def test_the_closed_forms_value_is_the_solutions():
    agent, seen = QLearning(PORTFOLIO, seed=0, parameters={"steps": 20}).learn(400_000), [[0, -1], [0.5, 0], [1, 1]]
    np.testing.assert_allclose(agent.value(seen), mf_envs.solve(PORTFOLIO, steps=20).value(seen), atol=0.1)


def test_a_run_with_no_estimate_of_an_agents_own_value_gives_a_games_critic_and_refuses_a_planners():
    assert np.isfinite(load(ROOT / "tests/runs/format_2/neural").value(np.zeros((2, 3)))).all()
    planner = load(ROOT / "tests/runs/format_2/neural-planner")
    with pytest.raises(ValueError, match="Let it learn"):
        planner.value([[0, 0]])
    assert np.isfinite(planner.learn(400).value([[0, 0]])).all()


def test_a_model_of_ones_own_gives_its_own_figures_among_the_learnt_population():
    example = {}
    exec((ROOT / "examples" / "own_model.py").read_text().partition("\nagent = ")[0], example)
    agent = QLearning("SystemicRisk-v0", model=example["MeanReverting"](), seed=0, parameters={"steps": 10})
    agent.learn(300_000)
    exact, seen = mf_envs.solve("SystemicRisk-v0", steps=10), np.array([[0.2, -0.3], [0.5, 0.0], [0.7, 0.3]])
    np.testing.assert_allclose(agent.value(seen), exact.value(seen), atol=0.1)
    np.testing.assert_allclose(actions := agent.mean_action(seen), exact.mean_action(seen), atol=0.15)
    np.testing.assert_allclose(agent.q(seen, actions), 0.1 * agent.log_prob(seen, actions))
