"""The q-learner's settings, and their defaults for each choice of parts."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

from mf_agents.common.settings import MAX_MINIBATCH, MAX_WIDTH
from mf_envs.arguments import MAX_AGENTS
from mf_envs.interface import Objective

MAX_DEFAULT_BUDGET = 10_000_000  # of the networks
MODELS = ("closed-form", "low-rank", "neural")
ESTIMATORS = ("cohort", "running-moments", "running-particles", "batch")
UPDATES = ("stochastic-approximation", "newton", "adam")

READERS = (
    ("model", ("neural",), ("control_variate", "tolerance")),
    ("model", ("neural", "low-rank"), ("width",)),
    ("model", ("closed-form",), ("risk_aversion",)),
    ("model", ("low-rank",), ("target", "radius", "terminal_weights")),
    ("estimator", ("running-particles", "batch"), ("particles",)),
    ("estimator", ("running-moments", "running-particles"), ("estimator_decay",)),
    ("estimator", ("batch",), ("batch_period", "batch_rate")),
    ("update", ("adam",), ("trace_decay", "largest_change", "minibatch", "tolerance")),
    ("update", ("adam", "stochastic-approximation"), ("learning_rate",)),
)


@dataclass(frozen=True)
class QSettings:
    """The keys of `QLearning(settings=...)`. `default_settings` adapts these values to the parts and the objective."""

    test_policies: int = 2
    """How many variants of the policy play in a round, each with one cohort or one lone agent: the paper's M. A
    planner reads its externality off the differences between them, so it needs two or more."""
    cohort_size: int = 256
    """The agents that play side by side and make up each other's population. A larger cohort is nearer to the mean
    field, and leaves the budget fewer rounds. 1 means lone agents."""
    min_rounds: int = 200
    """The fewest rounds that a budget should hold. On a small one the cohorts shrink to make room, down to 16 agents
    each and 32 in a round."""
    tolerance: float = 0.02
    """When `learn()` without a budget stops: once the gain that is left is below this share of the reward scale. That
    is `temperature * horizon` for each action coordinate, or down to a tenth of it where returns differ little."""
    learning_rate: float = 0.002
    """The first step size, which falls over the run. Lower it if rounds are undone. For the closed form's stochastic
    approximation, 0.01 gives the paper's rates."""
    trace_decay: float = 0.9
    """The lambda of GAE(lambda): each later step's increment counts this many times the one before
    it. Near 1 the learner leans on whole returns, which are noisy. Near 0 it leans on its own value, which may be
    wrong. Its default rises with the problem's steps, to 0.9 at 100 and 0.95 at 200. The default networks' policy
    takes a lower one in small rounds."""
    largest_change: float = 0.5
    """The trust region: the most that `q` moves in a round, in temperatures. Raise it if the mean path only creeps."""
    minibatch: int = 1024
    """The transitions in each step of the optimiser. A smaller one takes more steps a round, each noisier, and more
    time. A small round is still cut into six."""
    width: int = 64
    """The units in each hidden layer of the networks. Wider ones fit finer detail, and take longer."""
    control_variate: bool = True
    """Whether to subtract each move's noise from its increment, with a learnt model of the drift. Turn it off if
    the drift is too rough for a network."""
    particles: int = 64
    """The stored paths that stand for the population, for the estimators of lone agents."""
    estimator_decay: float = 0.6
    """How slowly a running estimate forgets: episode j gets the weight `j^-estimator_decay`, the paper's rho. At 1
    all episodes count alike, and lower values favour recent ones."""
    batch_period: int = 16
    """The episodes between two renewals of the batch estimator's paths: the paper's l."""
    batch_rate: float = 0.25
    """The share of its paths that the batch estimator renews each time: the paper's rho."""
    validate_every: int = 0
    """Try the learnt policy every so many rounds, and keep the one with the best reward. 0 never does."""
    # What the closed form and the paper's preset are told. Nothing else is told anything.
    risk_aversion: float = 0.0
    """What the closed form is told. On the portfolio it is the problem's own, and another value gives a warning."""
    target: tuple[float, ...] = ()
    """The point that the low-rank networks measure from. The paper's preset tells them the crowd's own target."""
    radius: float = 1.0
    """The range of interaction that the low-rank networks assume. The preset tells them `crowd_radius`."""
    terminal_weights: tuple[float, ...] = ()
    """The weights of the target's and the confinement's terminal costs, with which the low-rank value ends. Without
    them the observed terminal reward stands in. The preset tells them the crowd's own."""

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
        # The trace spans a tenth of the horizon, and at least 5 steps. Longer is noisier.
        settings = dataclasses.replace(settings, trace_decay=round(1 - 1 / max(steps / 10, 5), 3))
    if in_cohorts:
        return settings
    return dataclasses.replace(settings, cohort_size=1, test_policies=64 if parts.update == "adam" else 20)


def default_budget(parts: Parts, settings: QSettings, steps: int) -> int:
    if parts.model == "neural":
        return min(MAX_DEFAULT_BUDGET, 60_000 * steps)
    if parts.paper:
        return (5000 if parts.model == "low-rank" else 20_000) * settings.test_policies * steps
    return (100_000 if parts.model == "low-rank" else 400_000) * steps


def unused_settings(parts: Parts) -> dict[str, str]:
    """The settings that none of these parts reads, each with the reason."""
    unused = {
        name: f"it is for {kind}={' or '.join(map(repr, readers))}"
        for kind, readers, names in READERS
        if getattr(parts, kind) not in readers
        for name in names
    }
    for name in unused.keys() & {"risk_aversion", "target"}:
        unused[name] += ", and a problem's keywords go in parameters (--set)"
    return unused
