import numpy as np
import pytest
from conftest import IMPACT, PORTFOLIO, QUADRATIC, SYSTEMIC, changed
from hypothesis import given
from hypothesis import strategies as st

import mf_envs

# Reward, exploitability and final mean, then the first step's mean at x = m, slope and variance.
# They come from solvers written apart from this package.
REFERENCE = {
    (PORTFOLIO, "mfg"): (-1.62108, 0, 0.03324, 0.14127, -0.49875, 0.28183),
    (PORTFOLIO, "mfc"): (-1.62108, 0, 0.03324, 0.14127, -0.49875, 0.28183),
    (QUADRATIC, "mfg"): (-0.40870, 0, 0.70202, 0.37579, -0.76334, 0.09237),
    (QUADRATIC, "mfc"): (-0.33698, 0.01754, 0.19150, 0.23284, -0.76334, 0.09237),
    (IMPACT, "mfg"): (-0.59873, 0, 0.11754, -1.10402, -1.28667, 0.09743),
    (IMPACT, "mfc"): (-0.16910, 1.89226, 2.39983, 0.99441, -1.28667, 0.09743),
    (SYSTEMIC, "mfg"): (-1.55161, 0, 0, 0, -2.54553, 0.09678),
    (SYSTEMIC, "mfc"): (-1.55161, 0, 0, 0, -2.54553, 0.09678),
}
OWN_RANGES = {
    PORTFOLIO: {"excess_return": (-0.4, 0.4), "jump_rate": (0, 3), "risk_aversion": (1, 3)},
    QUADRATIC: {"tracking_factor": (-1, 1.5), "target": (-1, 1), "mean_weight": (0, 2)},
    IMPACT: {"impact": (-1, 1), "trading_cost": (1, 2), "terminal_cost": (0, 2)},
    SYSTEMIC: {"mean_reversion": (0, 2), "incentive": (-1, 1), "terminal_cost": (0, 2)},
}
SHARED_RANGES = {"horizon": (0.5, 1.2), "discount_rate": (0, 1), "temperature": (0.05, 0.5), "initial_mean": (-1, 1)}


@pytest.mark.parametrize(("env_id", "objective"), REFERENCE)
def test_the_reference_values(env_id, objective):
    found = mf_envs.solve(env_id, objective, steps=50)
    first = found.flow.mean_actions[0, 0], found.policy.slopes[0], found.policy.variances[0]
    figures = found.reward, found.exploitability, found.flow.mean_states[-1, 0], *first
    assert figures == pytest.approx(REFERENCE[env_id, objective], abs=1e-5)


def assert_first_order(error_at):
    errors = np.abs([error_at(steps) for steps in (200, 400, 800)])
    np.testing.assert_allclose(errors[:-1] / errors[1:], 2, atol=0.05)


def test_the_portfolio_approaches_the_papers_policy_at_first_order():
    def error_at(steps):
        policy = mf_envs.solve(PORTFOLIO, "mfg", steps=steps).policy
        limits = 0.125 * np.exp(0.125), -0.5, 0.25 * np.exp(0.125)
        return np.subtract((policy.intercepts[0], policy.slopes[0], policy.variances[0]), limits)

    assert_first_order(error_at)


@pytest.mark.parametrize(("objective", "limit"), [("mfg", 0.11247), ("mfc", 2.57533)])
def test_price_impact_approaches_its_limits_at_first_order(objective, limit):
    assert_first_order(lambda steps: mf_envs.solve(IMPACT, objective, steps=steps).statistics["final_mean"] - limit)


def test_problems_without_a_solution_say_so():
    with pytest.raises(mf_envs.NoSolutionError, match="unbounded"):
        mf_envs.solve(IMPACT, "mfc", horizon=2)
    score = mf_envs.evaluate(IMPACT, mf_envs.solve(IMPACT, "mfg", horizon=2).policy, horizon=2)
    assert score.regret is None and "unbounded" in score.notes[0]
    assert score.exploitability == pytest.approx(0, abs=1e-3)


@st.composite
def problems(draw):
    env_id = draw(st.sampled_from(list(OWN_RANGES)))
    ranges = SHARED_RANGES | OWN_RANGES[env_id]
    return env_id, {name: draw(st.floats(*bounds)) for name, bounds in ranges.items()} | {
        "steps": 10,
        "action_bound": 40,
    }


@given(problems(), st.sampled_from(["mfg", "mfc"]))
def test_playing_a_solution_earns_its_parts(problem, objective):
    """The parts are plain means, with no help from the solver."""
    env_id, parameters = problem
    found = mf_envs.solve(env_id, objective, **parameters)
    parts = mf_envs.evaluate(env_id, found.policy, episodes=200_000, **parameters).parts
    assert parts == pytest.approx(found.parts, rel=0.02, abs=0.012)


@given(problems(), st.sampled_from(["mfg", "mfc"]), st.integers(0, 999), st.sampled_from([0, 0.02, 0.2]))
def test_no_perturbed_policy_beats_a_solution(problem, objective, seed, size):
    env_id, parameters = problem
    policy, rng = mf_envs.solve(env_id, objective, **parameters).policy, np.random.default_rng(seed)
    shift, tilt, stretch = rng.normal(0, size, (3, 10))
    policy = changed(
        policy,
        intercepts=policy.intercepts + shift,
        slopes=policy.slopes + tilt,
        variances=policy.variances * np.exp(stretch),
    )
    score = mf_envs.evaluate(env_id, policy, seed=seed, episodes=65_536, **parameters)
    assert score.regret > -4 * score.stderr - 1e-6
    assert score.exploitability > -4 * score.exploitability_stderr - 1e-6
    if size == 0:
        assert (score.exploitability if objective == "mfg" else score.regret) == pytest.approx(0, abs=1e-4)
