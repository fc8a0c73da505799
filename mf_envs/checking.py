"""`check_problem`: play a problem in every way that the library will, and raise on each slip."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from mf_envs.interface import Array, NotFiniteError
from mf_envs.problems.base import Problem
from mf_envs.problems.layout import idle_actions, limits_of
from mf_envs.problems.probing import check_shapes
from mf_envs.registry import make_problem, resolve_id
from mf_envs.simulator import OwnCohort, Simulator
from mf_envs.sources import FixedPaths, record_paths
from mf_envs.truth.solution import NoSolutionError
from mf_envs.truth.solving import solver_for
from mf_envs.truth.statistics import final_figures

_AGENTS, _COHORT = 96, 48


@dataclass(frozen=True)
class ProblemReport:
    """What `check_problem` says of a problem with no slip. Print it to read it."""

    env_id: str
    """The problem's id."""
    has_truth: bool
    """Whether a solver applies."""
    truth: str
    """The same in words, with the reason if none does."""
    notes: tuple[str, ...] = ()
    """What is no slip, but may trouble a learner."""

    def __str__(self) -> str:
        return "\n".join([f"{self.env_id}: no slip found.", *self.notes, self.truth])


def check_problem(env_id: str, /, **parameters: Any) -> ProblemReport:
    """Play a problem, to find slips in how it is written. It takes about a second, and does not solve the problem.

    Args:
        env_id: The problem's id. `module:id` or `path.py:id` imports that first.
        parameters: The problem's keywords.

    Raises:
        ValueError: It names the slip, and the fix.
    """
    problem = make_problem(env_id, **parameters)
    for count in (2, 7, 64):  # a wrong shape can be right for one count
        check_shapes(problem, count)
    with np.errstate(all="ignore"):
        notes = _play(problem)
    return ProblemReport(resolve_id(env_id), *_truth(problem), notes)


def _play(problem: Problem) -> tuple[str, ...]:
    low, high = limits_of(problem)
    idle, rng, notes = idle_actions(problem, 1)[0], np.random.default_rng(0), []

    def exploring(share: float) -> Any:
        return lambda seen: idle + share * (rng.uniform(low, high, (len(seen), len(low))) - idle)

    _check_figures(problem, _episode(Simulator(problem, _AGENTS, OwnCohort(_COHORT)), exploring(0.1)))
    others = FixedPaths(record_paths(problem, exploring(0.1), 1, _COHORT, rng))
    _episode(Simulator(problem, 1, others), exploring(0.1))
    corners = itertools.islice(itertools.product(*zip(low, high, strict=True)), 7)
    bold = {f"the action {np.round(action, 4).tolist()}": _holding(action) for action in (idle, *corners, high)}
    for name, policy in ({"random actions": exploring(1)} | bold).items():
        try:
            _episode(Simulator(problem, _AGENTS, OwnCohort(_COHORT)), policy)
        except NotFiniteError as error:
            if not error.ran_away:
                raise NotFiniteError(f"{error} This was under {name}, which a learner may try.") from None
            notes.append(f"Under {name} the states run away, which would stop a learner. Consider tighter limits.")
    return tuple(notes[:1])


def _holding(action: Any) -> Any:
    return lambda observations: np.tile(action, (len(observations), 1))


def _episode(simulator: Simulator, policy: Any) -> Array:
    rng = np.random.default_rng(0)
    simulator.reset(rng)
    while not simulator.finished:
        simulator.play(policy, rng)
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


def _truth(problem: Problem) -> tuple[bool, str]:
    try:
        solver_for(problem)
    except NoSolutionError as error:
        return False, (
            f"No truth is available. {error} evaluate still gives a policy's reward, and exploitability_bound a lower "
            "bound on its exploitability."
        )
    return True, "A truth is available: solve computes it, or says why it cannot at these parameters."
