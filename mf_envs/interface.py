"""The types that problems, learners and scoring share."""

from collections.abc import Callable
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Objective: TypeAlias = Literal["mfg", "mfc"]
OBJECTIVES: tuple[Objective, ...] = ("mfg", "mfc")
FAR = 1e12  # no problem is meant to be played this far out


class NotFiniteError(ValueError):
    """A hook gave NaN or infinity. `ran_away` says that the agents had left every sensible range before that."""

    def __init__(self, message: str, ran_away: bool = False) -> None:
        super().__init__(message)
        self.ran_away = ran_away


@runtime_checkable
class Policy(Protocol):
    """Anything that draws actions for a batch of observations."""

    def sample(self, observations: Array, rng: np.random.Generator) -> tuple[Array, Array | None]:
        """Map `[N, 1 + d]` to actions `[N, d_a]` and log densities `[N]`, or None if there is no density."""


PolicyLike: TypeAlias = Policy | Callable[[Array], Array]


def read_only(array: Array) -> Array:
    """The same array, closed to writing, so that a problem's hook cannot change the simulator's own."""
    array.setflags(False)  # type: ignore[call-arg]  # three times as fast as with the keyword
    return array


def to_array(value: Any) -> Array:
    """Also from a tensor that has a gradient."""
    return np.asarray(value.detach() if hasattr(value, "detach") else value)


def spawn_rng(seed: int | None, purpose: str) -> np.random.Generator:
    """A stream that shares no noise with `default_rng(seed)`, nor with that of any other purpose."""
    sequence = np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode()))
    return np.random.Generator(np.random.SFC64(sequence))
