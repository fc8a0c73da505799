"""The default policy reports the density of what it plays."""

import numpy as np
import pytest
import torch
from scipy import stats

from mf_agents.q_learning.models.neural.mixture import Mixture

COUNT = 40_000


def mixture(means, stds, weights, bounds=None, log_sharpness=None, shear=0.0, count=COUNT):
    def rows(values):
        return torch.tensor(values, dtype=torch.float32)[..., None].expand(*np.shape(values), count)

    flat = log_sharpness is None
    return Mixture(
        rows(means),
        rows(np.log(stds)),
        rows(np.log(weights)),
        None if flat else rows(log_sharpness),
        None if flat else torch.tensor([[1.0, 0.0], [shear, 1.0]]),
        torch.tensor(bounds or np.outer([-1e3, 1e3], np.ones(len(means[0]))), dtype=torch.float32)[..., None],
    )


@pytest.mark.parametrize("mean", [0.3, 0.9, 4.0, -3.0], ids=["inside", "near", "far above", "far below"])
def test_a_component_is_a_normal_cut_at_lopsided_limits(mean):
    policy = mixture([[mean]], [[0.25]], [1.0], [[0.0], [0.8]])
    law = stats.truncnorm(-mean / 0.25, (0.8 - mean) / 0.25, mean, 0.25)
    actions = policy.sample(np.random.default_rng(0))[0]
    assert 0 < actions.min() < actions.max() < 0.8
    assert stats.kstest(actions[:, 0], law.cdf).statistic < 0.01
    np.testing.assert_allclose(policy.log_prob(actions), law.logpdf(actions[:, 0]), atol=1e-3)
    assert policy.mean()[0] == pytest.approx(law.mean(), abs=1e-4)
    assert policy.log_prob(np.full((COUNT, 1), 0.9))[0] == -np.inf


@pytest.mark.parametrize(("log_sharpness", "shear"), [(0.0, 0.0), (1.0, 0.0), (0.5, 0.8)])
def test_draws_from_cut_and_sheared_components_have_the_reported_density(log_sharpness, shear):
    components = [[-0.5, 0.2], [1.1, 1.5]], [[0.4, 0.7], [0.5, 0.3]], [0.3, 0.7]
    policy = mixture(*components, [[-1.0, 0.0], [1.0, 2.0]], log_sharpness, shear)
    cells = (np.stack(np.meshgrid(*[np.arange(200)] * 2, indexing="ij"), axis=-1) + 0.5) / 100 + [-1, 0]
    masses = np.exp(policy.log_prob(cells)) / 100**2
    assert masses.sum() == pytest.approx(1, abs=0.005)
    counts = np.histogram2d(*policy.sample(np.random.default_rng(0))[0].T, bins=5, range=[[-1, 1], [0, 2]])[0]
    np.testing.assert_allclose(counts / COUNT, masses.reshape(5, 40, 5, 40).sum(axis=(1, 3)), atol=0.007)
    np.testing.assert_allclose(policy.mean()[0], masses @ cells.reshape(-1, 2), atol=0.01)


@pytest.mark.parametrize("log_sharpness", [0.0, 2.0])
def test_a_components_deviation_does_not_depend_on_its_sharpness(log_sharpness):
    actions = mixture([[1.0, 1.0]], [[0.5, 3.0]], [1.0], None, log_sharpness).draws(np.random.default_rng(0))
    np.testing.assert_allclose(actions.std(axis=0), [0.5, 3.0], rtol=0.015)


@pytest.mark.parametrize(("apart", "centre"), [(0.1, 0.02), (2.0, 2.0)])
def test_the_deterministic_action_is_never_in_a_valley(apart, centre):
    policy = mixture([[-apart], [apart]], [[0.3], [0.3]], [0.4, 0.6], count=1)
    assert policy.mode().item() == pytest.approx(centre, abs=1e-5)
