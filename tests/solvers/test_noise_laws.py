"""What the solver reads from a problem's `noise`, and the balanced draws that check it."""

import numpy as np
import pytest
from conftest import own_problem
from scipy import stats

from mf_envs.sampling.balanced import BalancedDraws
from mf_envs.sampling.quantiles import QUANTILES
from mf_envs.solvers.grid.noise import read_noise
from mf_envs.solvers.grid.reachable import ReachableStates

PARAMETERS = {
    **dict.fromkeys(("random", "standard_normal", "standard_exponential", "standard_cauchy"), ()),
    **dict.fromkeys(("uniform", "normal", "lognormal", "laplace", "logistic", "gamma", "beta"), (1.5, 2.5)),
    **dict.fromkeys(("exponential", "standard_t", "standard_gamma", "poisson"), (2.5,)),
    **dict.fromkeys(("chisquare", "pareto", "power", "rayleigh", "weibull", "zipf"), (2.5,)),
    **dict.fromkeys(("f", "gumbel", "noncentral_chisquare", "vonmises", "wald"), (1.5, 2.5)),
    **dict.fromkeys(("binomial", "negative_binomial"), (4, 0.3)),
    **dict.fromkeys(("geometric", "logseries"), (0.6,)),
    "hypergeometric": (5, 7, 4),
    "noncentral_f": (3, 6, 1.5),
    "triangular": (-1, 0, 3),
    "integers": (2, 7),
}


@pytest.mark.parametrize("name", QUANTILES)
def test_a_balanced_draw_has_numpys_law(name):
    balanced, plain = BalancedDraws(0).deal(np.arange(4096)[None]), np.random.default_rng(0)
    samples = getattr(balanced, name)(*PARAMETERS[name], 4096), getattr(plain, name)(*PARAMETERS[name], 100_000)
    assert stats.ks_2samp(*samples).statistic < 0.007 and samples[0].dtype == samples[1].dtype


def crashes(x, a, rng):
    shocks, hit = np.zeros(x.shape), rng.random(len(x)) < 1e-4 * (1 + np.tanh(x[:, 0]) ** 2)
    shocks[hit, 0] = rng.exponential(100, hit.sum())
    return shocks


RETURNS = np.random.default_rng(0).standard_t(4, 300)
RARE = 1e-4 * (1 + np.tanh(0.5) ** 2)
# The mean and the mean square, at the state 0.5 and the action 2.
LAWS = {
    "a size that follows the action": (lambda x, a, rng: a * rng.standard_normal(x.shape), 0, 4),
    "a rare crash": (crashes, 100 * RARE, 20_000 * RARE),
    "counts": (lambda x, a, rng: rng.poisson(0.02 * a**2), 0.08, 0.08 + 0.08**2),
    "a table": (lambda x, a, rng: a * rng.choice(RETURNS, x.shape), 2 * RETURNS.mean(), 4 * np.mean(RETURNS**2)),
    "three outcomes": (lambda x, a, rng: rng.choice([-1, 0, 3], x.shape, p=[0.3, 0.6, 0.1]), 0, 1.2),
    "a rarer law": (lambda x, a, rng: x * rng.rayleigh(1, x.shape), 0.5 * (np.pi / 2) ** 0.5, 0.5),
    "scipy": (lambda x, a, rng: stats.uniform.rvs(-1, 2, size=x.shape, random_state=rng), 0, 1 / 3),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_few_shocks_have_the_laws_moments(name):
    draw, *expected = LAWS[name]
    problem = own_problem(steps=3, noise=lambda self, t, x, a, others, rng: draw(x, a, rng))()
    reachable = ReachableStates(problem)
    values, chances = read_noise(problem, reachable)(
        reachable.situation(0, np.full((7, 1), 0.5), np.full((7, 1), 2.0)), 8
    )
    moments = [chances[:, 0] @ values[:, 0, 0] ** power for power in (1, 2)]
    assert moments == pytest.approx(expected, rel=0.005, abs=1e-4) and len(values) < 100


CALLS = {
    "keywords": lambda rng, n: rng.gamma(shape=2, scale=0.5, size=n),
    "a gamma of shape 0": lambda rng, n: rng.gamma(np.arange(n) % 2),
    "children": lambda rng, n: sum(child.normal(size=n) for child in rng.spawn(2)),
    "into an array": lambda rng, n: rng.standard_normal(out=np.empty(n)),
    "single precision": lambda rng, n: rng.random(n, np.float32),
    "a method": lambda rng, n: rng.standard_exponential(n, method="inv"),
    "an endpoint": lambda rng, n: rng.integers(3, size=n, endpoint=True),
    "lists": lambda rng, n: rng.normal([0, 5], [1, 2], (n, 2)).sum(axis=1),
    "shares": lambda rng, n: rng.dirichlet([1, 2, 3], n)[:, 1],
    "counts": lambda rng, n: rng.multinomial(5, [0.2, 0.3, 0.5], n)[:, 1],
    "an urn": lambda rng, n: rng.multivariate_hypergeometric([3, 4, 5], 6, n)[:, 1],
    "two at once": lambda rng, n: rng.multivariate_normal([0, 1], [[1, 0.5], [0.5, 2]], n).sum(axis=1),
    "rows of a table": lambda rng, n: rng.choice(RETURNS.reshape(-1, 2), n, axis=0)[:, 1],
    "shuffled rows": lambda rng, n: rng.permuted(np.tile([0, 1, 5], (n, 1)), axis=1)[:, 0],
    "bytes": lambda rng, n: np.frombuffer(rng.bytes(n), np.uint8) / 100,
}


@pytest.mark.parametrize("draw", CALLS.values(), ids=CALLS)
def test_any_valid_call_of_the_generator_is_read(draw):
    problem = own_problem(steps=1, noise=lambda self, t, x, a, others, rng: draw(rng, len(x))[:, None])()
    reachable, plain = ReachableStates(problem), draw(np.random.default_rng(0), 400_000).astype(float)
    values, chances = read_noise(problem, reachable)(reachable.situation(0, np.zeros((8, 1)), np.zeros((8, 1))), 8)
    balanced = draw(BalancedDraws(0).deal(np.arange(8192)[None]), 8192)
    for power in (1, 2):
        expected = pytest.approx(np.mean(plain**power), rel=0.05, abs=0.02)
        assert (chances * values[..., 0] ** power).sum(axis=0).mean() == expected == np.mean(balanced**power)


def test_every_law_of_the_generator_has_a_quantile_function_or_is_built_from_one():
    built = {"choice", "dirichlet", "multinomial", "multivariate_hypergeometric", "multivariate_normal"}
    others = {"bit_generator", "bytes", "permutation", "permuted", "shuffle", "spawn"}
    assert {name for name in dir(np.random.Generator) if name[0] != "_"} - built - others == set(QUANTILES)
