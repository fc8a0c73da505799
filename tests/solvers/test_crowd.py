import diskcache
import numpy as np
import pytest
from conftest import CROWD

import mf_envs
from mf_envs.problems.crowd import CrowdAversion
from mf_envs.solvers.crowd import solver
from mf_envs.solvers.crowd.grid import CrowdGrid

SMALL = {"steps": 8, "horizon": 1, "crowd_weight": 10, "crowd_radius": 1.2, "start": (30, 1), "target": (31, 0)}


@pytest.mark.parametrize(
    ("objective", "reward", "exploitability", "costs", "distance"),
    [
        ("mfc", -26.09, 8.46, (26.94, 25.16, 2.13, -28.26), 0.781),
        ("mfg", -28.62, 0, (35.63, 19.65, 1.43, -28.21), 0.641),
    ],
)
def test_the_reference_values_come_from_the_shipped_duals(
    objective, reward, exploitability, costs, distance, monkeypatch
):
    monkeypatch.delattr(solver, "minimize")
    found = solver.CrowdSolver(CrowdAversion()).solve(objective)
    assert found.reward == pytest.approx(reward, abs=0.03) and found.gap < 3e-3
    assert found.exploitability == pytest.approx(exploitability, abs=0.15)
    assert [-found.parts[name] for name in ("crowd", "effort", "target", "entropy")] == pytest.approx(costs, abs=0.05)
    assert found.statistics["final_distance"] == pytest.approx(distance, abs=0.003)


def test_doing_nothing_costs_what_the_formulas_say():
    score = mf_envs.evaluate(CROWD, lambda observations: np.zeros((len(observations), 2)), episodes=8192)
    times, rate, discount = np.arange(100) * 0.05, 0.04 + 0.5 * 0.01, np.exp(-0.5)
    crowding = 100 * 0.05 * np.exp(-0.1 * times) @ (0.64 / (0.64 + 2 * rate * times))
    assert -score.parts["crowd"] == pytest.approx(crowding, abs=2)
    assert -score.parts["target"] == pytest.approx(discount * 5 * (16 + 2 * rate * 5), abs=0.5)
    ours = score.statistics["final_distance"], -score.parts["target"], -score.parts["crowd"]
    assert ours == pytest.approx((4.01, 49.61, 300.60), rel=0.025)  # the paper's no-control column


@pytest.mark.parametrize("objective", ["mfg", "mfc"])
def test_a_solution_at_other_parameters_earns_its_reward_and_is_not_beaten(objective):
    found = mf_envs.solve(CROWD, objective, **SMALL)
    score = mf_envs.evaluate(CROWD, found.policy, episodes=65_536, **SMALL)
    assert score.reward == pytest.approx(found.reward, abs=4 * score.stderr + 0.005)
    assert score.exploitability == pytest.approx(found.exploitability, abs=4 * score.exploitability_stderr + 0.005)
    assert (found.exploitability < 0.005) == (objective == "mfg")

    class Pushed:
        def sample(self, observations, rng):
            actions, log_probs = found.policy.sample(observations, rng)
            return actions + np.array([0.5, 0]), log_probs

    pushed = mf_envs.evaluate(CROWD, Pushed(), episodes=65_536, **SMALL)
    assert pushed.regret > 0.05 and pushed.exploitability > 0.05


def test_solutions_are_cached_by_parameters_and_a_damaged_cache_is_remade(tmp_path, monkeypatch):
    monkeypatch.setenv("MF_ENVS_CACHE", str(tmp_path))
    problem = CrowdAversion(**SMALL)
    first = solver.CrowdSolver(problem).solve("mfg")
    assert len(diskcache.Cache(tmp_path)) == 1 and solver.read_arrays(f"mfg {problem}")
    assert not solver.read_arrays(f"mfg {CrowdAversion(**SMALL | {'temperature': 3})}")
    with monkeypatch.context() as patch:
        patch.delattr(solver, "minimize")
        assert solver.CrowdSolver(problem).solve("mfg").reward == pytest.approx(first.reward, abs=1e-3)
    diskcache.Cache(tmp_path).set(f"mfg {problem}", b"PK\x03\x04 no more")
    assert solver.CrowdSolver(problem).solve("mfg").reward == first.reward


def test_mass_at_the_edge_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("MF_ENVS_CACHE", str(tmp_path))
    monkeypatch.setattr(CrowdGrid, "_margin", lambda self: 0.3)
    with pytest.raises(mf_envs.NoSolutionError, match="edge of the solver's grid"):
        solver.CrowdSolver(CrowdAversion(**SMALL | {"crowd_weight": 0})).solve("mfg")


def test_a_tight_bound_and_a_huge_grid_are_refused():
    with pytest.raises(mf_envs.NoSolutionError, match="action_bound=3 cuts"):
        mf_envs.solve(CROWD, "mfg", **SMALL | {"action_bound": 3, "crowd_weight": 0})
    with pytest.raises(ValueError, match="over the limit"):
        mf_envs.solve(CROWD, "mfg", crowd_radius=1e-3)


def test_the_steps_that_discounting_hides_are_solved_too(tmp_path, monkeypatch):
    """Crowding moves no mean, so game and planner end where a lone agent would."""
    monkeypatch.setenv("MF_ENVS_CACHE", str(tmp_path))
    parameters = SMALL | {"discount_rate": 20}
    alone = mf_envs.solve(CROWD, **parameters | {"crowd_weight": 0}).flow.mean_states
    for objective in ("mfg", "mfc"):
        np.testing.assert_allclose(mf_envs.solve(CROWD, objective, **parameters).flow.mean_states, alone, atol=0.002)
