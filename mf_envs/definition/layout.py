"""A problem's coordinates, from its declaration or else from its hooks for names and limits."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mf_envs.arguments import MAX_DIMENSION, as_count
from mf_envs.definition.coordinates import Coordinate, Finite, Periodic, Real
from mf_envs.interface import Array, read_only

if TYPE_CHECKING:
    from mf_envs.definition.problem import Problem


class Layout:
    """`limits` `[2, d_a]` are the lowest actions and the highest. `free` are the state's axes that are not `Finite`."""

    def __init__(self, states: Sequence[Coordinate], actions: Sequence[Real]) -> None:
        self.states, self.actions = tuple(states), tuple(actions)
        self.limits = read_only(np.array([(each.low, each.high) for each in actions]).T.copy())
        self.free = [axis for axis, each in enumerate(states) if not isinstance(each, Finite)]
        self.circles = [(axis, each) for axis, each in enumerate(states) if isinstance(each, Periodic)]
        periods = [0.0 if isinstance(each, Finite) else math.inf for each in states]
        for axis, circle in self.circles:
            periods[axis] = circle.high - circle.low
        self.periods = tuple(periods) if min(periods) < math.inf else None

    def idle_actions(self, count: int) -> Array:
        """Doing nothing, or the nearest to it that the limits allow."""
        return np.zeros((count, len(self.actions))).clip(*self.limits)


def layout_of(problem: "Problem") -> Layout:
    if "_mf_layout" not in (kept := vars(problem)):
        states, actions = declared(problem, "state"), declared(problem, "action")
        kept["_mf_layout"] = Layout(_named(problem, "state", states), _limited(problem, actions))
    return kept["_mf_layout"]


def owner_of(problem: "Problem", name: str) -> type:
    return next(ancestor for ancestor in type(problem).__mro__ if name in vars(ancestor))


def defines(problem: "Problem", name: str) -> bool:
    """Whether it has its own, in place of `Problem`'s."""
    return owner_of(problem, name) is not _base(problem)


def _base(problem: "Problem") -> Any:
    return [ancestor for ancestor in type(problem).__mro__ if "action_bound" in vars(ancestor)][-1]


def declared(problem: "Problem", kind: str) -> list[Any]:
    """The coordinates of the `"state"` or the `"action"`. There are none if the class declares none."""
    given, allowed = _read(problem, f"{kind}_coordinates"), Coordinate if kind == "state" else Real
    where = f"{type(problem).__name__}.{kind}_coordinates()"
    if not (isinstance(given, list | tuple) and all(isinstance(each, allowed) for each in given)):
        kinds = "mf_envs.Real" + ", Periodic or Finite" * (kind == "state")
        raise ValueError(f"{where} must return a list of {kinds}, not {given!r}.")
    if len({each.name for each in given}) < len(given):
        raise ValueError(f"{where} gives two coordinates one name. Rename one of them.")
    return list(given)


def _read(problem: "Problem", hook: str) -> Any:
    """A class may hold the value itself in the method's place."""
    value = getattr(problem, hook)
    return value() if callable(value) else value


def _check_agrees(problem: "Problem", kind: str, hook: str, agrees: bool) -> None:
    """A subclass may override what its parent declares. One class may not say two things."""
    declarer, owner = owner_of(problem, f"{kind}_coordinates"), owner_of(problem, hook)
    if not agrees and (owner is declarer or not issubclass(owner, declarer)):
        raise ValueError(
            f"{type(problem).__name__}'s {hook} is {_read(problem, hook)!r}, which differs from its "
            f"{kind}_coordinates(), {declared(problem, kind)}. Keep one of the two."
        )


def _named(problem: "Problem", kind: str, coordinates: list[Any]) -> list[Any]:
    dim = as_count(f"{kind}_dim", getattr(problem, f"{kind}_dim"), maximum=MAX_DIMENSION)
    _check_agrees(problem, kind, f"{kind}_dim", len(coordinates) in (0, dim))
    names = _read(problem, f"{kind}_names")
    if not (isinstance(names, list | tuple) and len(names) == dim and all(isinstance(name, str) for name in names)):
        raise ValueError(
            f"{type(problem).__name__}.{kind}_names() must return a list of {dim} names, one a coordinate, not "
            f"{names!r}."
        )
    if len(coordinates) != dim:
        return [Real(name) for name in names]
    _check_agrees(problem, kind, f"{kind}_names", list(names) == [each.name for each in coordinates])
    return [dataclasses.replace(each, name=name) for each, name in zip(coordinates, names, strict=True)]


def _limited(problem: "Problem", coordinates: list[Real]) -> list[Real]:
    named, given, dim = _named(problem, "action", coordinates), _read(problem, "action_limits"), problem.action_dim
    where = f"{type(problem).__name__}.{limits_source(problem)}"
    try:
        low, high = (np.broadcast_to(np.array(side, np.float64), dim) for side in given)
    except (TypeError, ValueError):
        raise ValueError(f"{where} must return (low, high), each one number or {dim} of them, not {given!r}.") from None
    if not (np.isfinite([low, high]).all() and (low < high).all()):
        raise ValueError(
            f"{where} must be finite, with low below high, not {low.tolist()} and {high.tolist()}. For a side with "
            "no limit, give one that no good policy reaches."
        )
    actions = [Real(each.name, *ends) for each, *ends in zip(named, low, high, strict=True)]
    if len(coordinates) == dim:
        _check_agrees(problem, "action", "action_limits", actions == named)
        is_set = problem.action_bound not in (_base(problem).action_bound, high.max(), -low.min())
        if is_set and limits_source(problem) == "action_coordinates()":
            raise ValueError(f"{where} ignores action_bound={problem.action_bound:g}. Use it there, or drop it.")
    return actions


def limits_source(problem: "Problem") -> str:
    """The hook or the keyword that sets the action limits."""
    if defines(problem, "action_limits"):
        return "action_limits()"
    if given := declared(problem, "action"):
        other = copy.copy(problem)
        vars(other)["action_bound"] = problem.action_bound * 1.01
        if declared(other, "action") == given:
            return "action_coordinates()"
    return f"action_bound={problem.action_bound:g}"
