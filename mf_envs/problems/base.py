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

from mf_envs.checks import MAX_DIMENSION, MAX_STEPS, as_count, as_finite_array, as_number
from mf_envs.interface import Array, PublicRecord
from mf_envs.populations import Population

HOOKS = (
    *("initial_states", "drift", "noise", "confine", "reward_rates", "terminal_rewards", "action_limits"),
    *("final_statistics", "landmarks", "state_names", "action_names"),
)


@dataclass(frozen=True, kw_only=True)
class Problem(ABC):
    """A mean-field problem. Subclass it as a frozen dataclass: its fields are the environment's keywords.

    States are `[N, state_dim]` and actions `[N, action_dim]`. A reward is a dict of named parts, each `[N]`. The rows
    may belong to unrelated populations, so a hook works row by row, and asks `population` about the others. The arrays
    that it is handed are read-only. `state_dim` and `action_dim` are 1, unless a subclass sets them, as class variables
    or as properties.
    """

    horizon: float = 1.0
    """$T$: the length of an episode."""
    steps: int = 50
    """The steps in an episode: the paper's K."""
    discount_rate: float = 0.0
    r"""$\beta$: the rate at which later rewards count for less."""
    temperature: float = 0.1
    r"""$\gamma$: the weight of the policy's entropy, in the reward's units."""
    volatility: float = 1.0
    r"""$\sigma$: the size of the noise."""
    action_bound: float = 10.0
    """The limit of each coordinate of the action, either way."""

    if typing.TYPE_CHECKING:  # so that a subclass may give either a class variable or a property

        @property
        def state_dim(self) -> int: ...

        @property
        def action_dim(self) -> int: ...

    else:
        state_dim: ClassVar[int] = 1
        action_dim: ClassVar[int] = 1

    positive: ClassVar[tuple[str, ...]] = ("horizon", "temperature", "action_bound")
    """The names of the fields that must be above zero. A subclass lists only its own."""
    non_negative: ClassVar[tuple[str, ...]] = ("discount_rate", "volatility")
    """Likewise, those that must be zero or more."""

    @abstractmethod
    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        """`count` independent starting points."""

    def drift(self, time: float, states: Array, actions: Array, population: Population) -> Array:
        """The expected velocity. By default it is the action."""
        return actions

    def noise(
        self, time: float, states: Array, actions: Array, population: Population, rng: np.random.Generator
    ) -> Array:
        """The random part of one step. By default it is `volatility dW`."""
        shocks = rng.standard_normal(states.shape)
        shocks *= self.volatility * math.sqrt(self.dt)
        return shocks

    def confine(self, states: Array) -> Array:
        """Wrap, reflect or clip the first states, and those after each step. This hook may change its array."""
        return states

    def action_limits(self) -> tuple[ArrayLike, ArrayLike]:
        """`(low, high)`, each `[action_dim]` or one number for all. Actions are clipped to them."""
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
        """A name for each coordinate, for pictures."""
        return _numbered("state", self.state_dim)

    def action_names(self) -> Sequence[str]:
        """A name for each coordinate of the action, for pictures."""
        return _numbered("action", self.action_dim)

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
        return PublicRecord(self.horizon, self.steps, self.dt, self.discount, self.temperature, cohort_size)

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
        for name in ("state_dim", "action_dim"):
            as_count(name, getattr(self, name), maximum=MAX_DIMENSION)


@dataclass(frozen=True, kw_only=True)
class ScalarProblem(Problem):
    """A problem in one dimension that starts from N(initial_mean, initial_std^2)."""

    initial_mean: float = 0.0
    """The mean of the first states, which are Gaussian."""
    initial_std: float = 1.0
    """Their standard deviation."""

    non_negative: ClassVar[tuple[str, ...]] = ("initial_std",)

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return rng.normal(self.initial_mean, self.initial_std, (count, 1))

    def noise_variance(self) -> tuple[float, float]:
        """(s0, s1) such that `noise` has the variance (s0 + s1 a^2) dt."""
        return self.volatility**2, 0.0


def jump_counts(mean: float, count: int, rng: np.random.Generator) -> Array | None:
    """Independent Poisson counts `[count, 1]`, or None if all are zero."""
    if mean > 0.5:
        return rng.poisson(mean, (count, 1))
    # Jumps are rare, so it is faster to draw their total and deal them out. The law is the same.
    total = rng.poisson(mean * count)
    return np.bincount(rng.integers(count, size=total), minlength=count)[:, None] if total else None


def _numbered(word: str, count: int) -> list[str]:
    return [word] if count == 1 else [f"{word} {index + 1}" for index in range(count)]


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
