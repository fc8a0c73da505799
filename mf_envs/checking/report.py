"""`check_problem`: play a problem in every way that the library will, and raise on each mistake."""

import itertools
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from mf_envs.black_box import cohorts_of
from mf_envs.checking.hooks import check_shapes
from mf_envs.definition.layout import layout_of
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array, NotFiniteError
from mf_envs.sampling.sources import FixedPaths, record_paths
from mf_envs.sampling.statistics import final_figures
from mf_envs.simulator import Simulator
from mf_envs.solvers.choice import solver_for
from mf_envs.solvers.solution import NoSolutionError

_AGENTS, _COHORT = 96, 48


@dataclass(frozen=True)
class ProblemReport:
    """What `check_problem` says of a problem with no mistake. Print it to read it."""

    env_id: str
    """The problem's id."""
    has_truth: bool
    """Whether a solver applies."""
    truth: str
    """The same in words, with the reason if none does."""
    notes: tuple[str, ...] = ()
    """What is no mistake, but may trouble a learner."""

    def __str__(self) -> str:
        return "\n".join([f"{self.env_id}: no mistake found.", *self.notes, self.truth])


def report_on(env_id: str, problem: Problem) -> ProblemReport:
    for count in (2, 7, 64):  # a wrong shape can be right for one count
        check_shapes(problem, count)
    with np.errstate(all="ignore"):
        notes = _play(problem)
    try:
        solver_for(problem)
    except NoSolutionError as error:
        without = "evaluate still gives a policy's reward, and exploitability_bound a lower bound on exploitability."
        return ProblemReport(env_id, False, f"No reference solution is available. {error} {without}", notes)
    found = "A reference solution is available: solve computes it, or says why it cannot at these parameters."
    return ProblemReport(env_id, True, found, notes)


def _play(problem: Problem) -> tuple[str, ...]:
    low, high = layout_of(problem).limits
    idle, rng, notes = layout_of(problem).idle_actions(1)[0], np.random.default_rng(0), []

    def exploring(share: float) -> Any:
        return lambda seen: idle + share * (rng.uniform(low, high, (len(seen), len(low))) - idle)

    _check_figures(problem, _episode(cohorts_of(problem, _AGENTS, _COHORT), exploring(0.1)))
    others = FixedPaths(record_paths(problem, exploring(0.1), 1, _COHORT, rng))
    _episode(Simulator(problem, 1, others), exploring(0.1))
    corners = itertools.islice(itertools.product(*zip(low, high, strict=True)), 7)
    bold = {f"the action {np.round(action, 4).tolist()}": _holding(action) for action in (idle, *corners, high)}
    for name, policy in ({"random actions": exploring(1)} | bold).items():
        try:
            _episode(cohorts_of(problem, _AGENTS, _COHORT), policy)
        except NotFiniteError as error:
            if not error.ran_away:
                raise NotFiniteError(f"{error} This was under {name}, which a learner may try.") from None
            notes.append(f"Under {name} the states run away, which would stop a learner. Consider tighter limits.")
    return tuple(notes[:1])


def _holding(action: Any) -> Any:
    return lambda observations: np.tile(action, (len(observations), 1))


def _episode(simulator: Simulator, policy: Any) -> Array:
    deque(simulator.episode(policy, np.random.default_rng(0)), 0)
    return simulator.states


def _check_figures(problem: Problem, states: Array) -> None:
    name = type(problem).__name__
    if not isinstance(problem.final_statistics(states.copy()), dict):
        raise ValueError(f"{name}.final_statistics must return a dict of named figures.")
    for figure, values in final_figures(problem, states).items():
        if np.shape(values) != (len(states),):
            raise ValueError(
                f"{name}.final_statistics()[{figure!r}] has shape {np.shape(values)} for {len(states)} agents. Give "
                "one number an agent: a score reports their mean."
            )
    landmarks = problem.landmarks()
    if not isinstance(landmarks, dict) or any(np.shape(point) != (problem.state_dim,) for point in landmarks.values()):
        raise ValueError(
            f"{name}.landmarks must return a dict of states, each a tuple of {problem.state_dim} numbers, such as "
            f"{{'target': {(1.0,) * problem.state_dim}}}, not {landmarks!r}."
        )
