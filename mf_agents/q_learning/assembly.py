"""From a choice of parts, and their settings, to the learner that they describe."""

from typing import Any

import torch

from mf_agents.common.learner import EnvSpaces
from mf_agents.q_learning import estimators
from mf_agents.q_learning.keeping import Keeper
from mf_agents.q_learning.learner import QLearner
from mf_agents.q_learning.loop import QLoop
from mf_agents.q_learning.models.base import LoopModel, UsersModel
from mf_agents.q_learning.models.low_rank import REWARD_SCALE, Landscape, LowRankModel
from mf_agents.q_learning.models.neural.model import NeuralModel
from mf_agents.q_learning.models.portfolio import PaperPortfolioModel, PortfolioModel
from mf_agents.q_learning.population import EstimatedPopulation
from mf_agents.q_learning.settings import Parts, QSettings
from mf_agents.q_learning.updates.base import Update
from mf_agents.q_learning.updates.minibatch import MinibatchAdam
from mf_agents.q_learning.updates.newton import Newton
from mf_agents.q_learning.updates.stochastic import AdamApproximation, Rates, StochasticApproximation
from mf_envs.arguments import check_storage
from mf_envs.interface import Objective, spawn_rng

# The paper's rates for (theta, psi), as multiples of learning_rate = 0.01.
_PORTFOLIO_SIZES, _PORTFOLIO_LATE_SIZES = (0.3, 2, 0.5, 1, 1, 1), (0.1, 2 / 3, 0.25, 0.5, 0.5, 0.5)
_PORTFOLIO_DECAYS, _PORTFOLIO_LATE_ROUND = (0.41, 0.31, 0.31, 0.31, 0.31, 0.31), 15_000
_MAX_STEP = 0.25
_NUMBERS_A_PAIR = 400  # of coordinates


def check_size(task: EnvSpaces, parts: Parts, settings: QSettings, policies: int) -> None:
    """Refuse networks or an estimate that would not fit, before any of it is allocated."""
    if parts.model == "neural":  # the optimiser keeps square matrices for each layer, and the dynamics model keeps rows
        coordinates = task.state_dim + task.action_dim
        numbers = coordinates * (_NUMBERS_A_PAIR * coordinates + 100 * settings.width)
        check_storage(f"A network on {coordinates:,} coordinates", numbers, "Take fewer coordinates, or lower width.")
    if parts.estimator in ("running-particles", "batch"):
        paths = settings.particles + settings.batch_period * (parts.estimator == "batch")
        rows = (task.record.steps + 1) * policies
        numbers = rows * paths * (task.state_dim + task.action_dim)
        if parts.model == "low-rank":  # its q keeps the activations of every particle, and meets every pair
            numbers += settings.particles * max(rows * settings.width, policies * settings.particles)
        check_storage("The estimate", numbers, "Lower particles, batch_period, test_policies or steps.")


def build_learner(task: EnvSpaces, objective: Objective, parts: Parts, settings: QSettings, seed: int) -> QLearner:
    if parts.estimator == "cohort" and task.record.cohort_size == 1:
        raise ValueError(
            "The cohort estimator needs agents side by side. Use gym.make_vec with cohort_size of 2 or more, or "
            "estimator='running-particles'."
        )
    model = _model(task, objective, parts, settings, seed)
    population = EstimatedPopulation(task, _estimator(parts.estimator, settings))
    update = _update(task, model, parts, settings, seed)
    keeper = Keeper(model, population, update.slow_down if isinstance(update, MinibatchAdam) else None)
    return QLearner(QLoop(task, model, population, update, keeper, spawn_rng(seed, "agent")), settings)


def _model(task: EnvSpaces, objective: Objective, parts: Parts, settings: QSettings, seed: int) -> LoopModel:
    generator = torch.Generator().manual_seed(int(spawn_rng(seed, "weights").integers(2**63)))
    if parts.model == "neural":
        return NeuralModel(task, objective, settings.width, settings.control_variate, generator)
    if parts.model == "low-rank":
        target = settings.target or (0.0,) * task.state_dim
        if len(target) != task.state_dim or len(settings.terminal_weights) not in (0, 2):
            raise ValueError(f"target takes {task.state_dim} numbers, and terminal_weights two.")
        landscape = Landscape(target, settings.radius, settings.terminal_weights or None)
        return LowRankModel(task, objective, settings.width, landscape, generator)
    if parts.model == "closed-form":
        if not settings.risk_aversion:
            raise ValueError(
                "The closed form is the portfolio's, and must be told the risk aversion. For another problem use "
                "model='neural'; for a portfolio of your own pass settings={'risk_aversion': ...}."
            )
        return (PaperPortfolioModel if parts.paper else PortfolioModel)(task, settings.risk_aversion)
    return UsersModel(task, parts.model)


def _estimator(estimator: Any, settings: QSettings) -> estimators.Estimator:
    if not isinstance(estimator, str):
        if not hasattr(estimator, "update") or isinstance(estimator, type):
            raise ValueError("An estimator is a name, or an object with update(states, actions, rng).")
        return estimator
    built_in: dict[str, estimators.Estimator] = {
        "cohort": estimators.CohortEstimator(),
        "running-moments": estimators.RunningMoments(settings.estimator_decay),
        "running-particles": estimators.RunningParticles(settings.particles, settings.estimator_decay),
        "batch": estimators.BatchAverage(settings.particles, settings.batch_period, settings.batch_rate),
    }
    return built_in[estimator]


def _update(task: EnvSpaces, model: LoopModel, parts: Parts, settings: QSettings, seed: int) -> Update:
    rate = settings.learning_rate
    if not isinstance(parts.update, str):
        if not hasattr(parts.update, "step") or isinstance(parts.update, type):
            raise ValueError("An update is a name, or an object with step(model, batch).")
        return parts.update
    if parts.update == "newton":
        return Newton(model, holds_truth=parts.model == "closed-form")
    if parts.update == "adam":
        if parts.model == "low-rank":
            raise ValueError("The low-rank q needs whole populations, not minibatches. Use stochastic-approximation.")
        return MinibatchAdam(model, settings, parts.model == "neural", seed)
    if parts.model in ("low-rank", "neural"):
        # The paper divides rewards by 1000 and its loss by K. Under Adam that only changes epsilon.
        epsilon = 1e-8 * (REWARD_SCALE**2 * task.record.steps if parts.model == "low-rank" else 1)
        return AdamApproximation(model, Rates((rate,), (0.6,)), epsilon)
    rates = Rates((rate,), (0.31,))
    if parts.model == "closed-form":
        sizes, late = (tuple(rate * size for size in row) for row in (_PORTFOLIO_SIZES, _PORTFOLIO_LATE_SIZES))
        rates = Rates(sizes, _PORTFOLIO_DECAYS, late, _PORTFOLIO_LATE_ROUND)
    return StochasticApproximation(rates, _MAX_STEP)
