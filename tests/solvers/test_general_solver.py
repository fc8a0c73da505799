"""The solver for any small problem, against exact solutions, independent ones, and itself in other units."""

import sys

import gymnasium as gym
import numpy as np
import pytest
import tqdm
from conftest import IMPACT, PORTFOLIO, QUADRATIC, SYSTEMIC, effort, idle, own_problem
from scipy import special, stats

import mf_envs
from mf_envs.registry import problem_class
from mf_envs.solvers.grid import answer, search, solver
from mf_envs.solvers.quadratic.solver import LinearGaussianPolicy


def starting(mean, std):
    return lambda self, count, rng: rng.normal(mean, std, (count, 1))


@pytest.mark.parametrize(
    ("env_id", "objective", "parameters"),
    [
        (PORTFOLIO, "mfg", {"action_bound": 1000}),
        (QUADRATIC, "mfc", {}),
        (IMPACT, "mfg", {}),
        (IMPACT, "mfc", {"discount_rate": 0.5}),
        (SYSTEMIC, "mfc", {"terminal_cost": 1}),
    ],
)
def test_it_agrees_with_the_exact_solver_within_its_stated_error(register, env_id, objective, parameters):
    copy = register(type("Mine", (problem_class(env_id),), {}))
    found, exact = (mf_envs.solve(name, objective, steps=8, **parameters) for name in (copy, env_id))
    assert abs(found.reward - exact.reward) <= found.error < 0.003
    assert abs(found.exploitability - exact.exploitability) <= found.exploitability_error < 0.003
    assert found.parts == pytest.approx(exact.parts, abs=0.003)
    for name, values in vars(exact.flow).items():
        np.testing.assert_allclose(getattr(found.flow, name), values, atol=0.004)


def bump(states):
    return np.exp(-4 * (states[:, 0] - 0.5) ** 2)


GEARS = own_problem(
    steps=40,
    temperature=0.2,
    volatility=0.6,
    initial_states=starting(0, 0.5),
    reward_rates=lambda self, t, x, a, others: {
        "gear": -3 * (np.sqrt(a[:, 0] ** 2 + 0.01) - 1.2) ** 2,
        "haste": -(others.mean_action[:, 0] ** 2),
    },
    terminal_rewards=lambda self, x, others: {"target": -2 * (x[:, 0] - 0.4) ** 2},
)
TERRACE = own_problem(
    steps=40,
    horizon=2.0,
    volatility=0.5,
    initial_states=starting(-0.5, 0.5),
    reward_rates=lambda self, t, x, a, others: {
        "effort": -(a[:, 0] ** 2) / 2,
        "view": bump(x) * (5 - 6 * others.average(lambda y, b: bump(y))),
    },
)


@pytest.mark.parametrize(
    ("problem", "objective", "expected"),
    [(GEARS, "mfg", (-0.389, 0.359, 0)), (TERRACE, "mfc", (1.838, -0.18, 1.07))],
    ids=["two humps", "a moment that is no mean"],
)
def test_it_agrees_with_a_solver_written_apart(register, problem, objective, expected):
    found = mf_envs.solve(register(problem), objective)
    assert (found.reward, found.statistics["final_mean"], found.exploitability) == pytest.approx(expected, abs=0.005)


def in_units(shift, length, money):
    """A crowded road. The action is in the first units, so that its entropy stays the same."""
    return own_problem(
        steps=5,
        temperature=0.1 * money,
        volatility=0.5 * length,
        initial_states=starting(shift, 0.3 * length),
        drift=lambda self, t, x, a, others: length * a / (1 + others.kernel_mean(0.3 * length)[:, None]),
        reward_rates=lambda self, t, x, a, others: {"effort": -money * a[:, 0] ** 2 / 2},
        terminal_rewards=lambda self, x, others: {"target": -2 * money * ((x[:, 0] - shift) / length - 1) ** 2},
    )


def test_other_units_change_nothing_else(register):
    plain = mf_envs.solve(register(in_units(0, 1, 1)), "mfc")
    for shift, length, money in [(1000, 1, 0.01), (0, 100, 100)]:
        moved = mf_envs.solve(register(in_units(shift, length, money)), "mfc")
        figures = np.divide([moved.reward, moved.exploitability, moved.error], money)
        assert figures == pytest.approx([plain.reward, plain.exploitability, plain.error], abs=2e-4)
        np.testing.assert_allclose((moved.flow.mean_states - shift) / length, plain.flow.mean_states, atol=1e-3)


def test_two_actions_with_limits_that_bind(register):
    """Each step is a choice by itself: a Gaussian that a limit cuts in half, and an exponential."""
    problem = own_problem(
        steps=2,
        action_dim=2,
        action_limits=lambda self: ([0, -1], [9, 2]),
        drift=lambda self, t, x, a, others: a[:, :1],
        reward_rates=lambda self, t, x, a, others: {"first": -(a[:, 0] ** 2) / 2, "second": a[:, 1]},
    )
    found = mf_envs.solve(register(problem))
    assert found.reward == pytest.approx(0.1 * np.log(np.sqrt(0.2 * np.pi) / 2) + 2 + 0.1 * np.log(0.1), abs=3e-4)
    actions, log_probs = found.policy.sample(np.zeros((20_000, 2)), np.random.default_rng(0))
    laws = stats.halfnorm(scale=0.1**0.5), stats.expon(scale=0.1)
    distances = actions[:, 0], 2 - actions[:, 1]
    assert all(stats.kstest(values, law.cdf).statistic < 0.015 for law, values in zip(laws, distances, strict=True))
    assert np.abs(log_probs - laws[0].logpdf(distances[0]) - laws[1].logpdf(distances[1])).mean() < 0.02


def test_an_epidemic_whose_chances_follow_the_population_and_the_action(register):
    """Two states, so the game is a few lines of algebra."""
    problem = own_problem(
        steps=4,
        action_limits=lambda self: (0, 1),
        initial_states=lambda self, count, rng: 1.0 * (rng.random((count, 1)) < 0.25),
        drift=lambda self, t, x, a, others: 0 * x,
        noise=lambda self, t, x, a, others, rng: (1 - x) * (rng.random(x.shape) < a * others.mean_state),
        reward_rates=lambda self, t, x, a, others: {"company": a[:, 0], "illness": -3 * x[:, 0]},
    )
    contacts, ill = (np.arange(2000) + 0.5) / 2000, np.full(5, 0.25)
    for _ in range(200):
        healthy, sick, means = 0.0, 0.0, []
        for step in reversed(range(4)):
            weights = np.exp((contacts / 4 + contacts * ill[step] * (sick - healthy)) / 0.025)
            means.insert(0, contacts @ weights / weights.sum())
            healthy += 0.025 * np.log(weights.mean())
            sick += 0.025 * np.log(np.exp(contacts * 10).mean()) - 0.75
        ill[1:] += 0.3 * (ill[:-1] + (1 - ill[:-1]) * ill[:-1] * means - ill[1:])
    found = mf_envs.solve(register(problem))
    assert found.reward == pytest.approx(0.75 * healthy + 0.25 * sick, abs=1e-3)
    np.testing.assert_allclose(found.flow.mean_states[:, 0], ill, atol=1e-3)


def test_it_takes_over_where_the_limits_cut_into_an_exact_solution():
    tight = {"steps": 5, "action_bound": 0.6}
    found, free = mf_envs.solve(IMPACT, "mfc", **tight), mf_envs.solve(IMPACT, "mfc", steps=5)
    assert found.reward < free.reward - 0.05
    score = mf_envs.evaluate(IMPACT, found.policy, **tight)
    assert abs(score.regret) < 4 * score.stderr + score.truth_error < 0.004 and score.clipped_share < 1e-4
    assert score.exploitability == pytest.approx(found.exploitability, abs=0.003)


def test_a_best_response_keeps_to_the_limits_though_the_solutions_are_far_from_them():
    """Against a mean action of 4, a trader would like a first rate of 6, and then none."""
    parameters = {"steps": 2, "action_bound": 4, "impact": 3, "holding_cost": 0, "terminal_cost": 0, "initial_mean": 0}
    assert isinstance(mf_envs.solve(IMPACT, "mfg", **parameters).policy, LinearGaussianPolicy)
    score = mf_envs.evaluate(IMPACT, lambda seen: idle(seen) + 4, **parameters)
    actions = (np.arange(80_000) + 0.5) / 10_000 - 4
    best = sum(0.05 * (special.logsumexp(10 * (gain * actions - actions**2 / 2)) - np.log(10_000)) for gain in (6, 0))
    assert score.reward + score.exploitability == pytest.approx(best, abs=0.05)


def test_several_equilibria_are_named_and_the_planner_finds_the_higher_peak(register):
    prize = lambda self, x, others: {"prize": 3 * x[:, 0] * np.tanh(others.mean_state[:, 0])}  # noqa: E731
    env_id = register(own_problem(steps=3, reward_rates=effort, terminal_rewards=prize))
    game, planner = (mf_envs.solve(env_id, objective) for objective in ("mfg", "mfc"))
    assert "several equilibria" in game.notes[0] and game.exploitability < 1e-4
    means = np.linspace(0, 5, 5001)
    best = np.max(3 * means * np.tanh(means) - means**2 / 2) + 0.05 * np.log(0.2 * np.pi)
    assert planner.reward == pytest.approx(best, abs=0.001) and "stationary point" in planner.notes[0]


HOPELESS = {
    "a blow-up": {"drift": lambda self, t, x, a, others: 100 * x**3 + a},
    "no finite mean": {"noise": lambda self, t, x, a, others, rng: rng.standard_cauchy(x.shape)},
}


@pytest.mark.parametrize("name", HOPELESS)
def test_a_population_that_runs_off_has_no_solution(register, monkeypatch, name):
    for module in (search, solver):  # it gives up sooner
        monkeypatch.setattr(module, "_WORK", 1e7)
    cost = {"terminal_rewards": lambda self, x, others: {"distance": -(x[:, 0] ** 2)}}
    env_id = register(own_problem(steps=3, **cost, **HOPELESS[name]))
    with pytest.raises(mf_envs.NoSolutionError, match=r"runs off|does not converge|fails its own check") as caught:
        mf_envs.solve(env_id, "mfc")
    score = mf_envs.evaluate(env_id, idle, episodes=2048)
    assert score.reward < -10 and score.regret is None and str(caught.value) in score.notes[0]


def test_an_answer_that_the_simulator_does_not_confirm_is_refused(register, monkeypatch):
    describe = answer.describe

    def flattering(chain, table):
        found = describe(chain, table)
        return found._replace(parts=found.parts | {"effort": found.parts["effort"] + 0.5})

    monkeypatch.setattr(answer, "describe", flattering)
    with pytest.raises(mf_envs.NoSolutionError, match="fails its own check"):
        mf_envs.solve(register(own_problem(steps=2, reward_rates=effort)))


def test_any_policy_gets_the_exact_solvers_score_and_the_solutions_population_can_be_met(register):
    copy = register(type("Mine", (problem_class(IMPACT),), {}))
    policy = mf_envs.solve(IMPACT, "mfc", steps=5, impact=1).policy
    with pytest.warns(UserWarning, match="other parameters"):
        found, exact = (mf_envs.evaluate(name, policy, steps=5) for name in (copy, IMPACT))
    assert (found.regret, found.exploitability) == pytest.approx((exact.regret, exact.exploitability), abs=0.005)
    assert 0 < found.truth_error < 0.001 and found.stderr < 0.001
    envs = [gym.make(name, steps=5, population="mfc").unwrapped for name in (copy, IMPACT)]
    rates = [env.reset(seed=0) and env.transition(0.4, [1.0], [0.0])[1] for env in envs]
    assert rates[0] == pytest.approx(rates[1], abs=0.003)


def test_the_stated_error_is_the_spread_over_seeds(register, monkeypatch):
    monkeypatch.setattr(solver, "_WORK", 0)
    rank = lambda self, x, others: {"rank": others.pairwise(lambda own, other: np.tanh(own - other)[..., 0]) ** 3}  # noqa: E731
    env_id = register(own_problem(steps=2, reward_rates=effort, terminal_rewards=rank))
    scores = [mf_envs.evaluate(env_id, lambda seen: seen[:, 1:], seed=seed, episodes=1024) for seed in range(16)]
    for value, error in (("reward", "stderr"), ("exploitability", "exploitability_stderr")):
        assert 0.5 < np.std([getattr(s, value) for s in scores]) / np.mean([getattr(s, error) for s in scores]) < 1.7


def test_a_long_solve_shows_progress_in_a_terminal(register, monkeypatch, capsys):
    bar = tqdm.tqdm
    monkeypatch.setattr(tqdm, "tqdm", lambda **options: bar(**options | {"delay": 0}))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    env_id = register(own_problem(steps=1, horizon=0.7, reward_rates=effort))
    mf_envs.solve(env_id, "mfc", progress_bar=False)
    assert not capsys.readouterr().err
    mf_envs.solve(env_id, "mfg")
    assert "Solving the mfg" in capsys.readouterr().err
