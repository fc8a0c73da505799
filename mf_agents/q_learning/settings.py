"""The q-learner's settings, their defaults, and the learner that they describe."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from mf_agents.common.learner import Task
from mf_agents.common.settings import MAX_MINIBATCH, MAX_WIDTH
from mf_agents.q_learning import estimators
from mf_agents.q_learning.loop import QLearner, Schedule
from mf_agents.q_learning.models.base import LoopModel, UsersModel
from mf_agents.q_learning.models.low_rank import REWARD_SCALE, Landscape, LowRankModel
from mf_agents.q_learning.models.neural.model import NeuralModel
from mf_agents.q_learning.models.portfolio import PaperPortfolioModel, PortfolioModel
from mf_agents.q_learning.updates.base import Update
from mf_agents.q_learning.updates.minibatch import MinibatchAdam
from mf_agents.q_learning.updates.newton import Newton
from mf_agents.q_learning.updates.stochastic import AdamApproximation, Rates, StochasticApproximation
from mf_envs.checks import MAX_AGENTS, check_storage
from mf_envs.interface import Objective, spawn_rng

MODELS = ("closed-form", "low-rank", "neural")
ESTIMATORS = ("cohort", "running-moments", "running-particles", "batch")
UPDATES = ("stochastic-approximation", "newton", "adam")

# The paper's rates for (theta, psi), as multiples of learning_rate = 0.01.
_PORTFOLIO_SIZES, _PORTFOLIO_LATE_SIZES = (0.3, 2, 0.5, 1, 1, 1), (0.1, 2 / 3, 0.25, 0.5, 0.5, 0.5)
_PORTFOLIO_DECAYS, _PORTFOLIO_LATE_ROUND = (0.41, 0.31, 0.31, 0.31, 0.31, 0.31), 15_000
_MAX_STEP = 0.25
_READERS = (
    ("model", ("neural",), ("control_variate",)),
    ("model", ("neural", "low-rank"), ("width",)),
    ("model", ("closed-form",), ("risk_aversion",)),
    ("model", ("low-rank",), ("target", "radius", "terminal_weights")),
    ("estimator", ("running-particles", "batch"), ("particles",)),
    ("estimator", ("running-moments", "running-particles"), ("estimator_decay",)),
    ("estimator", ("batch",), ("batch_period", "batch_rate")),
    ("update", ("adam",), ("trace_decay", "largest_change", "minibatch")),
    ("update", ("adam", "stochastic-approximation"), ("learning_rate",)),
)


@dataclass(frozen=True)
class QSettings:
    """`test_policies` is the paper's M. A round plays each with one cohort, or with one lone agent."""

    test_policies: int = 2
    cohort_size: int = 256
    min_rounds: int = 200
    learning_rate: float = 0.002
    trace_decay: float = 0.9
    largest_change: float = 0.5
    minibatch: int = 1024
    width: int = 64
    control_variate: bool = True
    particles: int = 64
    estimator_decay: float = 0.6
    batch_period: int = 16
    batch_rate: float = 0.25
    validate_every: int = 0
    # What the closed form and the paper's preset are told. Nothing else is told anything.
    risk_aversion: float = 0.0
    target: tuple[float, ...] = ()
    radius: float = 1.0
    terminal_weights: tuple[float, ...] = ()

    may_be_zero: ClassVar = ("trace_decay", "estimator_decay", "validate_every", "risk_aversion")
    shares: ClassVar = ("trace_decay", "estimator_decay", "batch_rate")
    limits: ClassVar = dict.fromkeys(("test_policies", "cohort_size", "particles", "batch_period"), MAX_AGENTS) | {
        "minibatch": MAX_MINIBATCH,
        "width": MAX_WIDTH,
    }


@dataclass(frozen=True)
class Parts:
    """Each part is a built-in one's name, or a user's object."""

    model: Any
    estimator: Any
    update: Any
    paper: bool = False


def default_update(model: Any, in_cohorts: bool) -> str:
    if model == "neural":
        return "adam"
    return "newton" if in_cohorts and model != "low-rank" else "stochastic-approximation"


def default_settings(parts: Parts, objective: Objective, in_cohorts: bool, steps: int) -> QSettings:
    if parts.update == "newton":
        settings = QSettings(test_policies=20, cohort_size=1000, min_rounds=20)
    elif parts.model == "low-rank":
        settings = QSettings(test_policies=20, cohort_size=16, min_rounds=1, learning_rate=5e-4, validate_every=50)
    elif parts.update == "adam" and objective == "mfc":
        # A planner's reward can be nearly flat along the mean path, which then needs longer steps.
        settings = QSettings(largest_change=4.0)
    elif parts.update == "adam":
        # The larger the cohort, the nearer its equilibrium is to the mean field's.
        settings = QSettings(test_policies=1, cohort_size=512) if parts.model == "neural" else QSettings()
    else:
        settings = QSettings(test_policies=20, cohort_size=50, min_rounds=1, learning_rate=0.01, estimator_decay=1)
    if parts.model == "neural" and parts.update == "adam":
        # A trace spans a tenth of the horizon, and 5 to 20 steps. Longer is noisier, and shorter lets a crowd swing.
        settings = dataclasses.replace(settings, trace_decay=round(1 - 1 / min(max(steps / 10, 5), 20), 2))
    if in_cohorts:
        return settings
    return dataclasses.replace(settings, cohort_size=1, test_policies=64 if parts.update == "adam" else 20)


def default_budget(parts: Parts, settings: QSettings, steps: int) -> int:
    if parts.model == "neural":
        return min(10_000_000, 60_000 * steps)
    if parts.paper:
        return (5000 if parts.model == "low-rank" else 20_000) * settings.test_policies * steps
    return (100_000 if parts.model == "low-rank" else 400_000) * steps


def unused_settings(parts: Parts) -> dict[str, str]:
    """The settings that none of these parts reads, each with the reason."""
    unused = {
        name: f"it is for {kind}={' or '.join(map(repr, readers))}"
        for kind, readers, names in _READERS
        if getattr(parts, kind) not in readers
        for name in names
    }
    for name in unused.keys() & {"risk_aversion", "target"}:
        unused[name] += ", and a problem's keywords go in parameters (--set)"
    return unused


def check_size(task: Task, parts: Parts, settings: QSettings, policies: int) -> None:
    """Refuse an estimate that would not fit, before any of it is allocated."""
    if parts.estimator in ("running-particles", "batch"):
        paths = settings.particles + settings.batch_period * (parts.estimator == "batch")
        rows = (task.record.steps + 1) * policies
        numbers = rows * paths * (task.state_dim + task.action_dim)
        if parts.model == "low-rank":  # its q keeps the activations of every particle, and meets every pair
            numbers += settings.particles * max(rows * settings.width, policies * settings.particles)
        check_storage("The estimate", numbers, "Lower particles, batch_period, test_policies or steps.")


def build_learner(task: Task, objective: Objective, parts: Parts, settings: QSettings, seed: int) -> QLearner:
    if parts.estimator == "cohort" and task.record.cohort_size == 1:
        raise ValueError(
            "The cohort estimator needs agents side by side. Use gym.make_vec with cohort_size of 2 or more, or "
            "estimator='running-particles'."
        )
    model = _model(task, objective, parts, settings, seed)
    cohorts = settings.test_policies if task.record.cohort_size > 1 else 1
    schedule = Schedule(
        settings.test_policies * settings.cohort_size, cohorts, settings.min_rounds, settings.validate_every
    )
    update = _update(task, model, parts, settings, seed)
    return QLearner(task, model, _estimator(parts.estimator, settings), update, schedule, seed)


def _model(task: Task, objective: Objective, parts: Parts, settings: QSettings, seed: int) -> LoopModel:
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


def _update(task: Task, model: LoopModel, parts: Parts, settings: QSettings, seed: int) -> Update:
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
        return MinibatchAdam(model, rate, settings.trace_decay, settings.largest_change, settings.minibatch, seed)
    if parts.model in ("low-rank", "neural"):
        # The paper divides rewards by 1000 and its loss by K. Under Adam that only changes epsilon.
        epsilon = 1e-8 * (REWARD_SCALE**2 * task.record.steps if parts.model == "low-rank" else 1)
        return AdamApproximation(model, Rates((rate,), (0.6,)), epsilon)
    rates = Rates((rate,), (0.31,))
    if parts.model == "closed-form":
        sizes, late = (tuple(rate * size for size in row) for row in (_PORTFOLIO_SIZES, _PORTFOLIO_LATE_SIZES))
        rates = Rates(sizes, _PORTFOLIO_DECAYS, late, _PORTFOLIO_LATE_ROUND)
    return StochasticApproximation(rates, _MAX_STEP)
