"""The consistency conditions, by quadrature over actions, at random weights."""

import numpy as np
import pytest
import torch
from conftest import CROWD

from mf_agents import QLearning
from mf_agents.q_learning.data import Estimate, Points
from mf_agents.q_learning.models import low_rank

pytestmark = pytest.mark.filterwarnings("ignore:An estimate that averages")
TEMPERATURE, AXIS = 2.0, torch.linspace(-14, 14, 71)
ACTIONS, CELL = torch.cartesian_prod(AXIS, AXIS), (AXIS[1] - AXIS[0]) ** 2
PARTICLES = torch.tensor([[-2.0, 0.3], [-1.0, -0.5], [0.2, 0.4]])


def random_model(objective):
    model = QLearning(CROWD, objective, preset="paper", seed=0)._learner.model.requires_grad_(False)
    generator = torch.Generator().manual_seed(0)
    for head, size in ((model.local_head, 0.02), (model.u_head, 0.15), (model.c_head, 0.15)):
        head.weight.normal_(0, size, generator=generator)
    return model


def q_table(model, shift=(0.0, 0.0)):
    """q_d for each particle as the agent, and each action: `[3, actions]`."""
    states = PARTICLES.repeat_interleave(len(ACTIONS), dim=0)[None, None]
    extras = {
        "particles": PARTICLES[None, None],
        "shifts": torch.tensor(shift)[None, None, None],
        "itself": torch.ones(1, 1, 1, 1),
    }
    points = Points(None, torch.zeros(1, 1, 1), states, ACTIONS.repeat(3, 1)[None, None], None, None, extras)
    return model.q(points).reshape(3, -1)


def log_policy(model, shift=(0.0, 0.0)):
    hidden = model._hidden(torch.zeros(1, 1, 1), PARTICLES[None, None], PARTICLES[None, None], 1.0)
    mean, root = (x[0, 0] for x in model._gibbs(hidden, model.u_head(hidden.mean(dim=2, keepdim=True)))[:2])
    normal = torch.distributions.MultivariateNormal(mean + torch.tensor(shift), precision_matrix=root @ root.mT)
    return normal.log_prob(ACTIONS[:, None]).T


def test_in_the_game_the_policy_is_the_gibbs_measure_of_a_normalised_q():
    model = random_model("mfg")
    np.testing.assert_allclose((q_table(model) / TEMPERATURE).exp().sum(dim=1) * CELL, 1, atol=1e-3)
    np.testing.assert_allclose(q_table(model), TEMPERATURE * log_policy(model), atol=1e-2)


def gains(model, shift):
    """Each particle's mean of q_d - temperature log h, when all play the shifted policy h."""
    logs = log_policy(model, shift)
    return ((q_table(model, shift) - TEMPERATURE * logs) * logs.exp()).sum(dim=1) * CELL


@pytest.mark.parametrize("objective", ["mfg", "mfc"])
def test_only_the_planners_policy_is_stationary_for_the_whole_population(objective):
    """That is the integral relation between q_d and the essential q."""
    model = random_model(objective)
    np.testing.assert_allclose(gains(model, (0.0, 0.0)), 0, atol=2e-3)
    slope = max(abs((gains(model, (x, y)) - gains(model, (-x, -y))).mean()) / 0.2 for x, y in ((0.1, 0.0), (0.0, 0.1)))
    assert slope < 5e-3 if objective == "mfc" else slope > 0.1


def test_the_value_meets_the_terminal_reward_and_the_policy_starts_as_the_papers():
    model = QLearning(CROWD, preset="paper", seed=0)._learner.model
    extras = {"particles": PARTICLES[None, None], "itself": torch.zeros(1, 1, 1, 1)}
    value = model.value(
        Points(None, torch.full((1, 1, 1), 5.0), torch.tensor([[[[1.0, 2.0]]]]), None, None, None, extras)
    )
    assert value.item() == pytest.approx(-5 * 5 - 0.05 * 5)
    flow = np.zeros((101, 1, 2, 2), np.float32)
    actions, _ = model.actor(Estimate(flow, flow), None)(0, np.zeros((1, 5000, 2)), slice(1)).sample(
        np.random.default_rng(0)
    )
    assert actions.std() == pytest.approx(2**0.5, rel=0.03)


def test_the_checkpoint_with_the_best_validation_is_kept():
    settings = {"validate_every": 1, "learning_rate": 0.05}
    agent = QLearning(CROWD, preset="paper", seed=0, parameters={"steps": 4}, settings=settings).learn(640)
    validations = [row["validation_reward"] for row in agent.history]
    assert max(validations) > validations[-1]
    assert agent._learner._validate()["validation_reward"] == pytest.approx(max(validations))


def test_the_stored_paths_take_turns_and_each_turn_gives_nearly_the_whole_gradient(monkeypatch):
    gradients = []

    class Watch:
        def step(self, model, batch):
            def gradient(turn):
                model.draw_tests(1, turn, np.random.default_rng(0))
                increments, _, q_values = batch.terms(model)
                heads = [model.u_head.weight, model.c_head.weight, model.local_head.weight]
                return torch.cat(
                    [g.ravel() for g in torch.autograd.grad((increments.detach() * q_values).sum(), heads)]
                )

            if batch.round == 20:
                gradients.extend(gradient(turn) for turn in range(16))
                monkeypatch.setattr(low_rank, "_SAMPLED_PATHS", 64)
                gradients.append(gradient(0))
            return torch.zeros(4)

    QLearning(CROWD, "mfc", preset="paper", update=Watch(), seed=0, parameters={"steps": 4}).learn(1600)
    *turns, whole = gradients
    errors = [(turn - whole).norm() / whole.norm() for turn in turns]
    assert 0 < min(errors) <= max(errors) < 0.1
    assert (sum(turns) / 16 - whole).norm() / whole.norm() < min(errors) / 3
