"""The runs by which the default learner is judged, and how one of them is made and scored."""

import dataclasses
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import problems

from mf_agents import Agent, DivergenceError, QLearning
from mf_agents.common.diagnostics import DISTRUST
from mf_envs.interface import OBJECTIVES
from mf_envs.registry import BUILT_IN, problem_class

_SEEDS = (0, 1, 2)
_CROWD_EPISODES = 262_144
_SHORT_BUDGETS = (100_000, 200_000, 400_000, 800_000, 1_000_000)
_OTHER_CROWDS = (
    {},
    {"crowd_weight": 50},
    {"crowd_weight": 200},
    {"temperature": 1},
    {"temperature": 4},
    {"steps": 50},
    {"start": (48, 0), "target": (52, 0)},
    {"effort_weight": 100, "crowd_weight": 10_000, "target_weight": 1000, "confinement_weight": 10, "temperature": 200},
)


@dataclass(frozen=True)
class Case:
    """`targets` has the game's and the planner's. None leaves that objective out. `budget` is part of the target."""

    problem: str
    targets: tuple[float | None, float | None] = (0.01, 0.01)
    parameters: dict[str, Any] = field(default_factory=dict)
    estimator: str | None = None
    budget: int | None = None

    @property
    def name(self) -> str:
        changes = self.parameters | ({"estimator": self.estimator} if self.estimator else {})
        return ", ".join([self.problem, *(f"`{name}={value}`" for name, value in changes.items())])


@dataclass(frozen=True)
class Run:
    """With no `budget`, it takes the default."""

    case: Case
    objective: str
    seed: int
    budget: int | None = None

    @property
    def key(self) -> dict[str, Any]:
        return {"case": self.case.name, "objective": self.objective, "seed": self.seed, "budget": self.budget}


CASES = (
    *(Case(name) for name in ("LinearQuadratic", "PriceImpact", "SystemicRisk", "Kuramoto", "Tournament", "Flocking")),
    *(Case(name) for name in ("Savings", "Gears", "Terrace", "Ring", "Epidemic", "Panic", "Toll", "Fishery")),
    Case("MeanVariancePortfolio", parameters={"steps": 50}),
    Case("PriceImpact", parameters={"action_bound": 0.6}),
    *(Case(name, (0.02, None)) for name in ("Liquidation", "Convoy")),
    *(Case(name, (None, 0.03)) for name in ("Stripes", "Ripples")),
    Case("Congestion", (0.015, 0.02)),
    Case("RotatedImpact"),
    Case("CrowdAversion", (0.3, 0.2)),
    Case("MeanVariancePortfolio", (0.02, 0.02)),
    Case("CrowdAversion", (2.0, None), {"steps": 200}),
    Case("CrowdAversion", (15.0, None), estimator="running-particles"),
    Case("RotatedImpact", parameters={"copies": 100}),
    *(Case("Herd", (0.006, None), each, budget=100_000) for each in ({}, {"limits": (-500, 4)}, {"constant": -200})),
    *(Case("PriceImpact", (None, 0.05), {"steps": steps}, budget=2000 * steps) for steps in (20, 300)),
    *(Case("Liquidation", (0.02, None), budget=budget) for budget in (500_000, 1_500_000)),
)


def full_runs() -> Iterator[Run]:
    for seed in _SEEDS:
        for case in CASES:
            aims = zip(OBJECTIVES, case.targets, strict=True)
            yield from (Run(case, name, seed, case.budget) for name, target in aims if target)


def short_runs() -> Iterator[Run]:
    """Two budgets for each built-in problem and objective. The crowd's planner, the least stable, gets them all."""
    for index, env_id in enumerate(BUILT_IN):
        case = Case(env_id.removesuffix("-v0"))
        for shift, objective in enumerate(OBJECTIVES):
            budgets = _SHORT_BUDGETS[(index + shift) % 2], _SHORT_BUDGETS[2 + (index + shift) % 3]
            if (case.problem, objective) == ("CrowdAversion", "mfc"):
                budgets = _SHORT_BUDGETS
            yield from (Run(case, objective, 0, budget) for budget in budgets)


def varied_runs() -> Iterator[Run]:
    """Short runs away from the settings that the defaults were tried on."""
    for parameters in _OTHER_CROWDS:
        yield Run(Case("CrowdAversion", parameters=parameters), "mfg", 0, 2_000_000)
    for problem, budget in (("LinearQuadratic", 400_000), ("CrowdAversion", 800_000)):
        for estimator in ("running-particles", "batch"):
            yield from (Run(Case(problem, estimator=estimator), objective, 0, budget) for objective in OBJECTIVES)


def measure(run: Run) -> dict[str, Any]:
    agent = new_agent(run)
    start = {} if run.budget == run.case.budget else {"start": _gap(agent, run)[0]}
    return run.key | {"target": _target(run)} | start | trained(agent, run)


def _target(run: Run) -> float | None:
    """A short run's is that of its problem's default run, in proportion to the temperature."""
    case, index = run.case, OBJECTIVES.index(run.objective)
    if run.budget == case.budget:
        return case.targets[index]
    target = next(each for each in CASES if each == Case(case.problem, each.targets)).targets[index]
    usual = problem_class(f"{case.problem}-v0").temperature
    return target and target * case.parameters.get("temperature", usual) / usual


def new_agent(run: Run, settings: dict[str, Any] | None = None, **parts: str) -> QLearning:
    case = run.case
    options = {"model": "neural", "estimator": case.estimator, "seed": run.seed, "parameters": case.parameters}
    return QLearning(f"{case.problem}-v0", run.objective, **(options | parts), settings=settings)


def trained(agent: Agent, run: Run) -> dict[str, Any]:
    row: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as warned:
        try:
            agent.learn(run.budget)
        except DivergenceError:
            row["diverged"] = True
        row["warned"] = any(DISTRUST in str(warning.message) for warning in warned)
        row["gap"], row["stderr"] = _gap(agent, run)
    row |= {"transitions": agent.transitions, "seconds": agent.seconds, "stop_reason": agent.stop_reason}
    return row | (dataclasses.asdict(agent.diagnostics) if agent.diagnostics else {})


def _gap(agent: Agent, run: Run) -> tuple[float, float | None]:
    """A game's exploitability or a planner's regret, and its standard error."""
    if run.case.problem == "RotatedImpact":
        return problems.RotatedImpact(**run.case.parameters).gap_of_each_copy(agent, run.objective), None
    # The default sample would leave the crowd's game an error of a third of its target.
    is_crowd = (run.case.problem, run.objective, run.case.estimator) == ("CrowdAversion", "mfg", None)
    score = agent.evaluate(seed=run.seed, episodes=_CROWD_EPISODES if is_crowd else None)
    return (
        (score.regret, score.stderr) if run.objective == "mfc" else (score.exploitability, score.exploitability_stderr)
    )
