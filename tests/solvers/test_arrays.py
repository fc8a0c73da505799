"""A solution's value, q, density and mean action, each held to an identity."""

import pickle

import numpy as np
import pytest
from conftest import CROWD, FLOCKING, IDS, IMPACT, KURAMOTO, PORTFOLIO, SAVINGS, SCALAR_IDS, effort, own_problem

import mf_envs
from mf_envs import Finite, Periodic, Real

CASES = [(env_id, {"steps": 20} if env_id == PORTFOLIO else {}) for env_id in IDS]
CASES += [(FLOCKING, {"range_decay": 0}), (IMPACT, {"temperature": 0})]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def at(time, states):
    return np.column_stack([np.full(len(states), time), states])


def product(axes):
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    return points, np.prod([axis[1] - axis[0] for axis in axes if len(axis) > 2])


@pytest.fixture(scope="module", params=CASES, ids=str)
def case(request):
    """The planner's, whose own value is not the one that its policy maximises."""
    env_id, keywords = request.param
    solution = mf_envs.solve(env_id, "mfc", **keywords)
    agents = 512 if solution.problem.state_dim == 2 and env_id == FLOCKING else 4096
    return solution, mf_envs.simulate(env_id, solution.policy, agents, seed=0, **keywords)


def test_the_density_integrates_to_one_and_has_the_flows_moments(case):
    solution, played = case
    step, count = len(played.actions) // 2, 200 if solution.problem.state_dim == 2 else 2000
    axes = [np.linspace(x.min() - np.ptp(x) / 2, x.max() + np.ptp(x) / 2, count) for x in played.states[step].T]
    axes = {KURAMOTO: [np.linspace(-np.pi, np.pi, 500)[1:]], SAVINGS: [np.linspace(0, 9, 20_000), [0.2, 1.8]]}.get(
        solution.env_id, axes
    )
    points, volume = product(axes)
    masses = volume * solution.density(played.times[step], points)
    assert masses.min() >= 0 and masses.sum() == pytest.approx(1, abs=2e-3)
    np.testing.assert_allclose(masses @ points, solution.flow.mean_states[step], atol=0.01)
    np.testing.assert_allclose((masses @ (points - masses @ points) ** 2) ** 0.5, solution.flow.state_stds[step], 0.01)


def test_the_mean_first_value_is_the_reward(case):
    solution, problem = case[0], case[0].problem
    values = solution.value(at(0, problem.initial_states(200_000, np.random.default_rng(0))))
    assert values.mean() == pytest.approx(solution.reward, abs=4 * values.std() / 200_000**0.5 + 1e-3)


def test_the_values_satisfy_the_bellman_equation(case):
    """Its residual has the mean zero among agents with a low value, and among those with a high one."""
    (solution, played), problem = case, case[0].problem
    seen = [at(time, states) for time, states in zip(played.times, played.states, strict=True)]
    values = np.array([*map(solution.value, seen[:-1]), np.zeros(len(seen[0]))])
    q_values = np.array(list(map(solution.q, seen, played.actions)))  # temperature times the log density
    residuals = played.rewards - q_values * problem.dt + problem.discount * values[1:] - values[:-1]
    for half in (values[:-1] > np.median(values[:-1], axis=1, keepdims=True), True):
        sums = (residuals * half).sum(axis=0)
        # The cohort's own means stray a little from the solution's too.
        assert abs(sums.mean()) < 4 * sums.std() / len(sums) ** 0.5 + 0.02 * (1 + 5 * (solution.env_id == CROWD))


def test_the_last_value_is_the_terminal_reward():
    states = np.linspace(-1, 3, 9)[:, None]
    np.testing.assert_allclose(mf_envs.solve(IMPACT).value(at(1, states)), -0.15 * states[:, 0] ** 2, atol=1e-9)


def test_the_gibbs_measure_of_q_is_the_policy(case):
    solution, played = case
    step, temperature = len(played.actions) // 3, solution.problem.temperature
    seen = at(played.times[step], played.states[step, :1])
    drawn, log_probs = solution.policy.sample(seen.repeat(4000, axis=0), np.random.default_rng(0))
    if not temperature:
        points = drawn[0] + np.linspace(-1, 1, 201)[:, None]
        q_values = solution.q(seen.repeat(201, axis=0), points)
        assert log_probs is None and q_values.argmax() == 100 and q_values.max() == pytest.approx(0, abs=1e-9)
        return
    np.testing.assert_allclose(solution.log_prob(seen.repeat(4000, axis=0), drawn), log_probs, atol=1e-4)
    count = 2000 if drawn.shape[1] == 1 else 80
    points, volume = product([np.linspace(a.min() - a.std(), a.max() + a.std(), count) for a in drawn.T])
    masses = volume * np.exp(solution.q(seen.repeat(len(points), axis=0), points) / temperature)
    assert masses.sum() == pytest.approx(1, abs=2e-3)
    np.testing.assert_allclose(solution.mean_action(seen)[0], masses @ points, atol=0.02 * drawn.std())


def test_rows_of_any_times_come_back_in_their_order_and_survive_a_pickle():
    solution, rng = mf_envs.solve(KURAMOTO), np.random.default_rng(0)
    seen = rng.uniform([0, -3], [5, 3], (30, 2))
    one_by_one = [solution.value(row[None])[0] for row in seen]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(solution)).value(seen), one_by_one)
    np.testing.assert_allclose(solution.value(seen + np.array([0, 2 * np.pi])), one_by_one, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda found: found.value(np.zeros((3, 1))), r"observations must have shape \(3, 2\)"),
        (lambda found: found.value([[-1.0, 0.0]]), "Put the time in the first column"),
        (lambda found: found.q(np.zeros((3, 2)), np.zeros(3)), r"actions must have shape \(3, 1\)"),
        (lambda found: found.density(2, [[0.0]]), "time must be from 0 to 1"),
        (lambda found: found.log_prob([[0.0, 0.0]], [[0.0]]), "deterministic, and has no density"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(mf_envs.solve(IMPACT, temperature=0))


@pytest.mark.parametrize("objective", ["mfg", "mfc"])
@pytest.mark.parametrize("env_id", SCALAR_IDS)
def test_the_time_step_error_is_the_distance_to_continuous_time(env_id, objective):
    solution = mf_envs.solve(env_id, objective)
    limit = mf_envs.solve(env_id, objective, steps=12_000).reward
    assert solution.time_step_error() == pytest.approx(limit - solution.reward, rel=0.15)


def test_finite_coordinates_do_not_count_towards_the_solvers_three(register):
    """Each of six types heads for a home of its own, at a quadratic cost."""
    problem = own_problem(
        steps=2,
        state_coordinates=lambda self: [Finite("side", [-1, 1]), Real("x"), Finite("reach", ["no", "near", "far"])],
        initial_states=lambda self, n, rng: np.column_stack(
            [rng.choice([-1, 1], n), rng.normal(0, 1, n), rng.integers(3, size=n)]
        ),
        reward_rates=effort,
        terminal_rewards=lambda self, x, others: {"home": -0.5 * (x[:, 1] - x[:, 0] * x[:, 2]) ** 2},
    )
    solution = mf_envs.solve(register(problem))
    np.testing.assert_allclose(solution.mean_action([[0, 1, 0, 2], [0, -1, 0, 1]]), [[1], [-0.5]], atol=2e-3)
    points, volume = product([[-1, 1], np.linspace(-6, 6, 400), [2, 2.5]])
    shares = volume * solution.density(1, points).reshape(2, 400, 2).sum(axis=1)
    np.testing.assert_allclose(shares, [[1 / 6, 0]] * 2, atol=1e-3)
    with pytest.raises(ValueError, match=r"No agent has side = 0\. Ask for a value of Finite"):
        solution.value([[0, 1, 0, 2], [0, 0, 0, 2]])


def test_too_many_finite_states_are_refused_at_once(register):
    problem = own_problem(
        state_coordinates=lambda self: [Real("x"), Finite("type", range(65))],
        initial_states=lambda self, n, rng: np.column_stack([rng.normal(0, 1, n), rng.integers(65, size=n)]),
    )
    with pytest.raises(mf_envs.NoSolutionError, match=r"65 states.* takes 64"):
        mf_envs.solve(register(problem))


def test_the_solver_measures_a_kernel_round_a_circle_and_across_types(register):
    """Everybody stays evenly spread, so each meets the kernel's mean over the circle."""
    problem = own_problem(
        steps=2,
        state_coordinates=lambda self: [Periodic("x", 0, 4), Finite("type", [0, 9])],
        initial_states=lambda self, n, rng: np.column_stack([rng.uniform(0, 4, n), 9 * rng.integers(2, size=n)]),
        reward_rates=lambda self, t, x, a, others: effort(self, t, x, a, others) | {"crowd": -others.kernel_mean(0.5)},
    )
    solution = mf_envs.solve(register(problem))
    assert solution.parts["crowd"] == pytest.approx(-0.5 * (2 * np.pi) ** 0.5 / 4, abs=1e-3)
