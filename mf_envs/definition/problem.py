"""The interface of a problem: parameters, and a few functions on arrays."""

import functools
import math
import typing
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import MISSING, Field, dataclass, fields
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mf_envs.arguments import MAX_STEPS, as_count, as_finite_array, as_number
from mf_envs.definition.coordinates import Coordinate, Real, numbered
from mf_envs.definition.inference import coordinates_of
from mf_envs.definition.layout import declared, layout_of
from mf_envs.definition.population import Population
from mf_envs.definition.record import PublicRecord
from mf_envs.interface import Array

ARRAY_HOOKS = ("initial_states", "drift", "noise", "confine", "reward_rates", "terminal_rewards", "final_statistics")
HOOKS = (
    *ARRAY_HOOKS,
    *("state_coordinates", "action_coordinates", "action_limits", "state_names", "action_names", "landmarks"),
)


@dataclass(frozen=True, kw_only=True)
class Problem(ABC):
    """A mean-field problem. Subclass it as a frozen dataclass: its fields are the environment's keywords.

    States are `[N, state_dim]` and actions `[N, action_dim]`. A reward is a dict of named parts, each `[N]`. The rows
    may belong to unrelated populations, so a hook works row by row, and asks `population` about the others. The arrays
    that it is handed are read-only. Declare the coordinates. Without that, `state_dim` and `action_dim` are 1, unless a
    subclass sets them, as class variables or as properties.
    """

    horizon: float = 1.0
    """$T$: the length of an episode."""
    steps: int = 50
    """The steps in an episode: the paper's K."""
    discount_rate: float = 0.0
    r"""$\beta$: the rate at which later rewards count for less."""
    temperature: float = 0.1
    r"""$\gamma$: the weight of the policy's entropy, in the reward's units. At 0 there is no bonus."""
    volatility: float = 1.0
    r"""$\sigma$: the size of the noise."""
    action_bound: float = 10.0
    """The limit of each coordinate of the action, either way."""

    positive: ClassVar[tuple[str, ...]] = ("horizon", "action_bound")
    """The names of the fields that must be above zero. A subclass lists only its own."""
    non_negative: ClassVar[tuple[str, ...]] = ("discount_rate", "temperature", "volatility")
    """Likewise, those that must be zero or more."""

    def state_coordinates(self) -> Sequence[Coordinate]:
        """A `Real`, a `Periodic` or a `Finite` for each coordinate of the state."""
        return []

    def action_coordinates(self) -> Sequence[Real]:
        """A `Real` with finite limits for each coordinate of the action. Actions are clipped to them."""
        return []

    @functools.cached_property
    def state_dim(self) -> int:
        """The state's number of coordinates."""
        return len(declared(self, "state")) or 1

    @functools.cached_property
    def action_dim(self) -> int:
        """The action's."""
        return len(declared(self, "action")) or 1

    @abstractmethod
    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        """`count` independent starting points."""

    def drift(self, time: float, states: Array, actions: Array, population: Population) -> Array:
        """The expected velocity. By default it is the action, along the coordinates that are not `Finite`."""
        if (free := self._free_axes) is None or len(free) not in (0, self.action_dim):
            return actions
        velocities = np.zeros(states.shape)
        velocities[:, free] = actions[:, : len(free)]
        return velocities

    def noise(
        self, time: float, states: Array, actions: Array, population: Population, rng: np.random.Generator
    ) -> Array:
        """The random part of one step. By default it is `volatility dW`, and zero on a `Finite` coordinate."""
        shocks = rng.standard_normal(states.shape)
        shocks *= self._step_volatility
        return shocks

    @functools.cached_property
    def _step_volatility(self) -> Array:
        is_free = True if self._free_axes is None else np.isin(range(self.state_dim), self._free_axes)
        return np.array(self.volatility * math.sqrt(self.dt) * is_free)

    @functools.cached_property
    def _free_axes(self) -> list[int] | None:
        """Those that are not `Finite`, or None for all."""
        return free if len(free := layout_of(self).free) < self.state_dim else None

    def confine(self, states: Array) -> Array:
        """Reflect or clip the first states, and those after each step. This hook may change its array."""
        return states

    def action_limits(self) -> tuple[ArrayLike, ArrayLike]:
        """Without `action_coordinates`: `(low, high)`, each `[action_dim]` or one number for all."""
        if len(given := declared(self, "action")) == self.action_dim:
            return np.array([each.low for each in given]), np.array([each.high for each in given])
        return np.full(self.action_dim, -self.action_bound), np.full(self.action_dim, self.action_bound)

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        """The parts of the running reward r."""
        return {}

    def terminal_rewards(self, states: Array, population: Population) -> dict[str, Array]:
        """The parts of the terminal reward g."""
        return {}

    def final_statistics(self, states: Array) -> dict[str, Array]:
        """Figures `[N]` of the final states, whose means a score reports. Of a complex mean it reports the size."""
        return {}

    def landmarks(self) -> dict[str, tuple[float, ...]]:
        """Named states to mark in pictures."""
        return {}

    def state_names(self) -> Sequence[str]:
        """Without `state_coordinates`: a name for each coordinate, for pictures."""
        return _names(self, "state", self.state_dim)

    def action_names(self) -> Sequence[str]:
        """Likewise for the action."""
        return _names(self, "action", self.action_dim)

    @functools.cached_property
    def dt(self) -> float:
        """The length of a step: `horizon / steps`."""
        return self.horizon / self.steps

    @functools.cached_property
    def discount(self) -> float:
        """One step's discount factor: `exp(-discount_rate dt)`."""
        return math.exp(-self.discount_rate * self.dt)

    def public_record(self, cohort_size: int = 1) -> PublicRecord:
        """What a learner may know of this problem."""
        known = self.horizon, self.steps, self.dt, self.discount, self.temperature, cohort_size
        return PublicRecord(*known, coordinates_of(self), layout_of(self).actions)

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, as_declared(type(self), field, getattr(self, field.name)))
        as_count("steps", self.steps, maximum=MAX_STEPS)
        for ancestor in type(self).__mro__:
            for name in vars(ancestor).get("positive", ()):
                if getattr(self, name) <= 0:
                    raise ValueError(f"{name} must be positive, not {getattr(self, name)}.")
            for name in vars(ancestor).get("non_negative", ()):
                if getattr(self, name) < 0:
                    raise ValueError(f"{name} must be zero or more, not {getattr(self, name)}.")


def _names(problem: Problem, kind: str, count: int) -> list[str]:
    names = [each.name for each in declared(problem, kind)]
    return names if len(names) == count else numbered(kind, count)


@functools.cache
def _type_hints(problem_type: type) -> dict[str, Any]:
    return typing.get_type_hints(problem_type)


def sequence_kind(problem_type: type, field: Field[Any]) -> type | None:
    """`tuple` or `np.ndarray`, if the field's annotation or its default is one."""
    hint = _type_hints(problem_type).get(field.name)
    default = field.default if field.default_factory is MISSING else field.default_factory()
    return next(
        (kind for kind in (typing.get_origin(hint) or hint, type(default)) if kind in (tuple, np.ndarray)), None
    )


def as_declared(problem_type: type, field: Field[Any], value: Any) -> Any:
    """Files and commands have only lists, so a list becomes the field's own kind of sequence."""
    name, hint = field.name, _type_hints(problem_type).get(field.name)
    if hint is float:
        return as_number(name, value)
    if hint is int:
        return as_count(name, value, minimum=-(2**63))
    if typing.get_origin(hint) is tuple and set(typing.get_args(hint)) == {float}:
        return tuple(as_finite_array(name, value, (len(typing.get_args(hint)),)).tolist())
    if isinstance(value, list) and (kind := sequence_kind(problem_type, field)):
        return tuple(value) if kind is tuple else np.array(value)
    return value


def is_built_in(problem: Problem) -> bool:
    return type(problem).__module__.startswith("mf_envs.problems.")
