"""Who is in a picture: agents, solutions and other policies of one problem, with its reference solutions."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np

from mf_agents.pictures.sampling import PopulationSample, sample_population
from mf_envs.black_box import BlackBox
from mf_envs.definition.keywords import changed_keywords, storable_keywords
from mf_envs.definition.problem import Problem
from mf_envs.interface import OBJECTIVES, PolicyLike
from mf_envs.registry import make_problem, resolve_id
from mf_envs.rendering.axes import COLOUR
from mf_envs.scoring.score import warn_of_caveats
from mf_envs.simulator import check_policy
from mf_envs.solvers.base import Solver
from mf_envs.solvers.choice import solver_for
from mf_envs.solvers.solution import NoSolutionError, Solution

if TYPE_CHECKING:  # a picture of a solution needs no torch
    from mf_agents.agents.base import Agent

WORDS = {"mfg": "game", "mfc": "planner"}
SOLUTION_STYLES = {"mfg": ("#222222", "--"), "mfc": ("#d95f02", "-.")}
COLOURS = (COLOUR, "#1b9e77", "#9558b2", "#e7298a", "#a6761d", "#17becf")
_ALIKE = 1e-3  # of a standard deviation


@dataclass(frozen=True)
class Subject:
    """Any policy, such as another library's, with what a picture must know of it."""

    env_id: Any
    """The id of the problem that it plays, or what `adapt` gave."""
    policy: PolicyLike
    """Anything that `mf_envs.evaluate` takes: an agent and a solution's `policy` too."""
    label: str = "Policy"
    """Its name in the picture."""
    parameters: dict[str, Any] = field(default_factory=dict)
    """The problem's keywords."""


Drawable: TypeAlias = Union["Agent", Solution, Subject]


@dataclass
class Member:
    """One subject, ready to draw. `objective` is None if it is unknown."""

    env_id: str
    problem: Problem
    policy: PolicyLike
    label: str
    objective: str | None = None
    solution: Solution | None = None
    colour: str = COLOUR
    line: str = "-"

    @functools.cached_property
    def sample(self) -> PopulationSample:
        return sample_population(self.problem, self.policy)

    @property
    def value(self) -> Any:
        """Its value function, or None."""
        return getattr(self.solution or self.policy, "value", None) if self.solution or is_agent(self.policy) else None

    @property
    def style(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": self.line}


class Lineup:
    """`members` are in the order drawn: the game's before the planner's, and each solution after what was learnt."""

    def __init__(self, subjects: Sequence[Drawable], truth: bool) -> None:
        if not subjects:
            raise ValueError("Give the picture an agent or a Solution.")
        members = [_member(subject) for subject in subjects]
        self.env_id, self.problem = members[0].env_id, members[0].problem
        self.notes: list[str] = []
        for member in members[1:]:
            self._check_same_problem(member)
        if truth and not isinstance(self.problem, BlackBox):
            members += self._solutions({member.objective for member in members if member.solution})
        learnt = [member for member in members if not member.solution]
        for member, colour in zip(learnt, itertools.cycle(COLOURS)):
            member.colour = colour
        for member, label in zip(learnt, distinct([member.label for member in learnt]), strict=True):
            member.label = label
        solved = {member.objective: member for member in members if member.solution}
        self.notes += [note for member in solved.values() for note in _remarks(member)]
        if len(solved) == 2 and _agree(*(member.solution for member in solved.values())):  # one panel serves both
            both = dataclasses.replace(solved["mfg"], label="Reference game and planner", objective="mfc")
            solved = {"mfc": both}
        self.members = sorted(
            [*learnt, *solved.values()], key=lambda member: (None, *OBJECTIVES).index(member.objective)
        )

    @functools.cached_property
    def solver(self) -> Solver:
        """Made once, since that of a user's problem first reads its hooks."""
        return solver_for(self.problem)

    def _check_same_problem(self, member: Member) -> None:
        if member.env_id != self.env_id:
            raise ValueError(f"A picture shows one problem, not {self.env_id} and {member.env_id}. Draw them apart.")
        if changes := changed_keywords(storable_keywords(self.problem), storable_keywords(member.problem)):
            raise ValueError(f"A picture shows one problem, but these differ in {changes}. Draw them apart.")

    def _solutions(self, present: set[str | None]) -> list[Member]:
        found, missing = [], {}
        for objective in OBJECTIVES:
            try:
                if objective not in present:
                    solution = self.solver.solve(objective, True)
                    found.append(_solved_member(self.env_id, self.problem, solution))
            except NoSolutionError as error:
                missing[WORDS[objective]] = str(error)
        if missing:
            self.notes.append(f"The reference {' and '.join(missing)} cannot be shown. {next(iter(missing.values()))}")
        return found


def distinct(labels: list[str]) -> list[str]:
    """Those that repeat get numbers."""
    return [
        f"{label} {labels[: index + 1].count(label)}" if labels.count(label) > 1 else label
        for index, label in enumerate(labels)
    ]


def agents_label(agent: "Agent") -> str:
    config = agent.config
    return f"Learnt {WORDS[config.objective]}" + ("" if config.algo == "q" else f" ({config.algo.upper()})")


def is_agent(subject: object) -> bool:
    return hasattr(subject, "run_record")


def _member(subject: Any) -> Member:
    if isinstance(subject, Solution) and subject.env_id and subject.problem:
        return _solved_member(subject.env_id, subject.problem, subject)
    objective = None
    if is_agent(subject):
        config = subject.config
        subject, objective = (
            Subject(subject.own_problem(), subject, agents_label(subject), config.parameters),
            config.objective,
        )
    if not isinstance(subject, Subject):
        raise ValueError(
            f"A picture takes agents, and solutions from mf_envs.solve, not {type(subject).__name__}. For any other "
            "policy, pass Subject(env_id, policy). Give several one after another, and not in a list."
        )
    problem = make_problem(subject.env_id, **subject.parameters)
    check_policy(subject.policy)
    warn_of_caveats(subject.policy, subject.env_id, problem)
    return Member(resolve_id(subject.env_id), problem, subject.policy, subject.label, objective)


def _solved_member(env_id: str, problem: Problem, solution: Solution) -> Member:
    objective = solution.objective
    return Member(
        env_id,
        problem,
        solution.policy,
        f"Reference {WORDS[objective]}",
        objective,
        solution,
        *SOLUTION_STYLES[objective],
    )


def _remarks(member: Member) -> list[str]:
    """A learnt game that looks unlike the reference may only be at another equilibrium."""
    return [note for note in member.solution.notes if "several equilibria" in note] if member.solution else []


def _agree(one: Any, other: Any) -> bool:
    room = _ALIKE * one.flow.state_stds.max(axis=0)
    alike = all(
        (np.abs(getattr(one.flow, name) - getattr(other.flow, name)) <= room).all()
        for name in ("mean_states", "state_stds")
    )
    return alike and bool(np.isclose(one.reward, other.reward, rtol=1e-4, atol=1e-9))
