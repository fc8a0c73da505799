"""Problems on which a grid is easily sure and wrong. Each value is worked out by hand, or by a solver of its own."""

import math

import numpy as np
import pytest
from conftest import idle, own_problem
from scipy import optimize, special, stats

import mf_envs
from mf_envs.solvers.grid import search

ENTROPY = 0.05 * math.log(0.2 * math.pi)  # what exploring is worth over one unit of time, after its effort
EARNING = 0.5 + ENTROPY  # with g = x


def walk(**members):
    return own_problem(
        **{
            "steps": 4,
            "volatility": 0.3,
            "reward_rates": lambda self, t, x, a, others: {"effort": -(a[:, 0] ** 2) / 2},
            "terminal_rewards": lambda self, x, others: {"prize": x[:, 0]},
        }
        | members
    )


def prize(function):
    return {"terminal_rewards": lambda self, x, others: {"prize": function(x[:, 0], others)}}


def start(draw):
    return {"initial_states": lambda self, count, rng: draw(rng, (count, 1))}


def assert_right(solution, value, largest_error):
    assert abs(solution.reward - value) <= solution.error < largest_error


STARTS = {
    "chi-square": (lambda rng, size: rng.chisquare(1, size), 1),
    "Pareto": (lambda rng, size: 1 + rng.pareto(1.5, size), 3),
    "von Mises": (lambda rng, size: rng.vonmises(0, 2, size), 0),
    "one giant in a million": (lambda rng, size: np.where(rng.random(size) < 1e-6, 1e5, rng.normal(0, 1, size)), 0.1),
}


@pytest.mark.parametrize(("draw", "mean"), STARTS.values(), ids=STARTS)
def test_the_first_states_keep_their_tails(register, draw, mean):
    assert_right(mf_envs.solve(register(walk(**start(draw)))), mean + EARNING, 0.002)


def test_heavy_tailed_noise_keeps_its_variance(register):
    problem = walk(
        **start(lambda rng, size: np.zeros(size)),
        **prize(lambda x, others: -(x**2)),
        drift=lambda self, t, x, a, others: 0 * x,
        noise=lambda self, t, x, a, others, rng: 0.15 * rng.standard_t(3, x.shape),
    )
    assert_right(mf_envs.solve(register(problem)), ENTROPY - 4 * 3 * 0.15**2, 0.001)


def with_losses(steps, size, chance, when):
    def noise(self, t, x, a, others, rng):
        shocks = math.sqrt(self.dt) * rng.standard_normal(x.shape)
        return shocks - size * (rng.random(x.shape) < chance) if when(round(t / self.dt)) else shocks

    return walk(steps=steps, noise=noise, **start(lambda rng, size: np.zeros(size)))


@pytest.mark.parametrize(
    ("problem", "loss"),
    [(with_losses(30, 1e3, 1e-4, lambda step: step == 7), 0.1), (with_losses(5, 1e5, 1e-7, lambda step: True), 0.05)],
    ids=["in one step alone", "one in ten million"],
)
def test_a_rare_loss_counts(register, problem, loss):
    assert_right(mf_envs.solve(register(problem)), EARNING - loss, 0.001)


STILL = {"drift": lambda self, t, x, a, others: 0 * x}
DEPTH = 4.5 / math.sqrt(2)  # of a danger that begins at 4.5, after two steps of unit noise
RARE_PLACES = {
    "a crash beyond a threshold": (
        walk(
            steps=1, noise=lambda self, t, x, a, others, rng: -1e5 * (rng.random(x.shape) < 0.01 * (x > 3.5)), **STILL
        ),
        1e3 * special.ndtr(-3.5),
    ),
    "a crash where no scout goes": (
        walk(
            steps=3,
            noise=lambda self, t, x, a, others, rng: (
                rng.normal(size=x.shape) - 1e5 * (t > 0.5) * (rng.random(x.shape) < 1e-3 * (x - 4.5))
            ),
            **STILL | start(lambda rng, size: np.zeros(size)),
        ),
        100 * math.sqrt(2) * (stats.norm.pdf(DEPTH) - DEPTH * special.ndtr(-DEPTH)),
    ),
    "a narrow pit": (
        walk(steps=1, volatility=0.0, **STILL | prize(lambda x, others: -1e4 * np.exp(-((x - 4) ** 2) / 0.0018))),
        1e4 * 0.03 * math.sqrt(2 * math.pi) * stats.norm.pdf(4, 0, math.hypot(1, 0.03)),
    ),
}


@pytest.mark.parametrize(("problem", "loss"), RARE_PLACES.values(), ids=RARE_PLACES)
def test_a_loss_in_a_rare_place_counts(register, problem, loss):
    assert_right(mf_envs.solve(register(problem)), ENTROPY - loss, 0.003)


def test_a_score_counts_a_loss_that_its_sample_never_meets(register):
    score = mf_envs.evaluate(register(with_losses(2, 1e5, 1e-7, lambda step: True)), idle)
    assert abs(score.reward + 0.02) < 4 * score.stderr < 0.005
    assert score.regret == pytest.approx(EARNING, abs=0.005)


def best_shift(payoff):
    """A planner who is paid by the mean state alone moves everybody alike."""
    means = np.linspace(-5, 5, 1_000_001)
    return np.max(payoff(means) - means**2 / 2) + ENTROPY


def test_a_planner_crosses_a_plain_to_a_threshold_of_the_mean(register):
    problem = walk(**prize(lambda x, others: 2 * special.expit(20 * (others.mean_state[:, 0] - 1))))
    assert_right(mf_envs.solve(register(problem), "mfc"), best_shift(lambda m: 2 * special.expit(20 * (m - 1))), 0.001)


def test_a_peak_that_the_planner_sees_but_cannot_settle_on_is_not_passed_over(register):
    def for_a_variance(x, others):
        return 2 * special.expit(20 * (others.average(lambda y, b: y[:, 0] ** 2) - others.mean_state[:, 0] ** 2 - 1))

    problem = walk(
        steps=2, volatility=0.05, **start(lambda rng, size: rng.normal(0, 0.05, size)), **prize(for_a_variance)
    )
    with pytest.raises(mf_envs.NoSolutionError, match=r"has a policy that earns 1\.[34]"):
        mf_envs.solve(register(problem), "mfc")


def test_a_narrow_prize_far_from_the_agents_is_found(register):
    problem = walk(
        steps=2,
        volatility=0.02,
        **start(lambda rng, size: rng.normal(0, 0.1, size)),
        **prize(lambda x, others: 8 * np.exp(-((x - 3) ** 2) / (2 * 0.05**2))),
    )
    assert mf_envs.solve(register(problem)).reward == pytest.approx(2.9724, abs=0.0005)


def test_a_policy_that_beats_the_optimum_starts_the_solver_again(register, monkeypatch):
    monkeypatch.setattr(search, "starts_by_multipliers", lambda *_: ())  # which would find this peak

    def peak(means):
        return 2 * np.exp(-((means - 1.3) ** 2) / (2 * 0.08**2))

    env_id = register(walk(steps=2, **prize(lambda x, others: peak(others.mean_state[:, 0]))))
    assert mf_envs.solve(env_id, "mfc").reward == pytest.approx(ENTROPY, abs=0.001)
    score = mf_envs.evaluate(env_id, lambda seen: idle(seen) + 1.3)
    assert score.reward + score.regret == pytest.approx(best_shift(peak), abs=0.002)
    assert_right(mf_envs.solve(env_id, "mfc"), best_shift(peak), 0.002)


@pytest.mark.slow
def test_stripes_get_the_equilibrium_that_damped_best_responses_reach(register):
    def rates(self, t, x, a, others):
        waves = np.column_stack([np.cos(3 * x), np.sin(3 * x)])
        theirs = others.average(lambda y, b: np.column_stack([np.cos(3 * y), np.sin(3 * y)]))
        return {"effort": -(a[:, 0] ** 2) / 2, "company": 2 * (waves * theirs).sum(axis=1)}

    problem = own_problem(
        horizon=2.0, steps=40, volatility=0.5, reward_rates=rates, **start(lambda rng, size: rng.normal(0, 0.7, size))
    )
    found = mf_envs.solve(register(problem))
    assert found.reward == pytest.approx(1.5945, abs=0.001) and found.stable and "(unstable)" in found.notes[0]


def test_every_equilibrium_that_is_found_is_a_solution_and_a_stable_one_comes_first(register):
    """Everyone plays 3 tanh(m), so m = 3 tanh(m). Doing nothing is the unstable root."""
    env_id = register(walk(steps=2, **prize(lambda x, others: 3 * x * np.tanh(others.mean_state[:, 0]))))
    root = optimize.brentq(lambda mean: 3 * np.tanh(mean) - mean, 1, 4)
    first, *_ = found = mf_envs.solve_all(env_id)
    assert first.stable and first.reward == mf_envs.solve(env_id).reward
    found.sort(key=lambda solution: solution.statistics["final_mean"])
    assert [solution.statistics["final_mean"] for solution in found] == pytest.approx([-root, 0, root], abs=0.005)
    assert [solution.stable for solution in found] == [True, False, True]
    assert [each.reward - ENTROPY for each in found] == pytest.approx([root**2 / 2, 0, root**2 / 2], abs=0.002)


def test_the_steps_that_discounting_hides_are_solved_too(register):
    def rates(self, t, x, a, others):
        return {"effort": -(a[:, 0] ** 2) / 2, "distance": -((x - others.mean_state)[:, 0] ** 2)}

    found = mf_envs.solve(register(own_problem(horizon=20.0, steps=25, discount_rate=1.0, reward_rates=rates)))
    assert "the only one found" in found.notes[0] and np.abs(found.flow.mean_states).max() < 0.005


def test_a_reward_that_is_infinite_where_agents_go_is_named(register):
    problem = walk(steps=2, **prize(lambda x, others: np.where(x > 4, np.inf, 0)))
    with pytest.raises(mf_envs.NoSolutionError, match=r"terminal_rewards\(\)\['prize'\] is infinite"):
        mf_envs.solve(register(problem))


def test_a_limit_that_the_user_never_chose_is_named_with_its_share(register):
    steep = {"steps": 2, **prize(lambda x, others: 30 * x)}
    env_id, message = register(walk(**steep)), r"100.0% of the solution's actions are at action_bound=10"
    with pytest.warns(UserWarning, match=message):
        found = mf_envs.solve(env_id)
    assert found.notes[0].startswith(message) and found.share_at_limits > 0.999
    for chosen in (mf_envs.solve(env_id, action_bound=10), mf_envs.solve(register(walk(**steep, action_bound=10.0)))):
        assert chosen.reward == found.reward and not any("action_bound" in note for note in chosen.notes)


class Exploring:
    """The best policy where actions change nothing."""

    def sample(self, observations, rng):
        noise = rng.standard_normal(len(observations))
        return 0.1**0.5 * noise[:, None], -(noise**2) / 2 - math.log(0.2 * math.pi) / 2


def squared_density(others, radius):
    kernel = others.pairwise(lambda own, other: np.exp(-((own - other)[..., 0] ** 2) / (2 * radius**2)))
    return (kernel / (radius * math.sqrt(2 * math.pi))) ** 2


def standing(payoff=lambda others: 0, drift=lambda others: 0, **members):
    """Actions change nothing, so the best policy only explores."""
    return own_problem(
        steps=2,
        volatility=0.0,
        drift=lambda self, t, x, a, others: 0 * x + np.reshape(drift(others) if t == 0 else 0, (-1, 1)),
        reward_rates=lambda self, t, x, a, others: {"all": payoff(others) - a[:, 0] ** 2 / 2},
        **members,
    )


SQUARE = 1 / (2 * math.pi * math.sqrt(3))  # the mean square of the standard normal density
CURVED = {
    "a kernel": (standing(lambda others: -10 * squared_density(others, 0.02)), None, -10 * SQUARE),
    "few episodes": pytest.param(
        standing(lambda others: -10 * squared_density(others, 0.005)), 1000, -10 * SQUARE, marks=pytest.mark.slow
    ),
    "a rare share": (
        standing(lambda others: -1e5 * others.average(lambda y, b: y[:, 0] > 3) ** 2),
        None,
        -1e5 * special.ndtr(-3) ** 2,
    ),
    "in the drift": (
        standing(drift=lambda others: 10 * squared_density(others, 0.01), **prize(lambda x, others: x)),
        1000,
        5 * SQUARE,
    ),
}


@pytest.mark.parametrize(("problem", "episodes", "payoff"), CURVED.values(), ids=CURVED)
def test_a_curved_function_of_a_sampled_answer_biases_no_score(register, problem, episodes, payoff):
    score = mf_envs.evaluate(register(problem), Exploring(), episodes=episodes)
    assert abs(score.exploitability) < min(4 * score.exploitability_stderr + score.truth_error, 0.004)
    assert abs(score.reward - ENTROPY - payoff) < 4 * score.stderr + 0.0005 < 0.04
