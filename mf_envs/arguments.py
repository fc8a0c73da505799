"""Checks of users' input, and the limits on sizes."""

import difflib
import importlib
import math
import numbers
import re
import sys
import warnings
from collections.abc import Iterable
from types import ModuleType
from typing import Any, cast

import numpy as np

from mf_envs.interface import OBJECTIVES, Array, Objective

MAX_STEPS = 100_000
MAX_DIMENSION = 10_000
MAX_AGENTS = 5_000_000
MAX_EPISODES = 100_000_000
MAX_STORED_NUMBERS = 400_000_000
_LIBRARY = ("mf_envs", "mf_agents", "gymnasium", "stable_baselines3", "contextlib")


class KeywordError(TypeError, ValueError):
    """An unknown keyword: a TypeError as Python would raise, and a ValueError like all other bad input."""


class DottedNumber(float):
    """A number typed like 100.000. As a count it is ambiguous, since some people mark thousands that way."""


def read_float(text: str) -> float:
    """For numbers that a user typed."""
    return DottedNumber(text) if re.fullmatch(r"\+?[1-9]\d{0,2}\.\d{3}", text) else float(text)


def warn(message: str) -> None:
    """A warning that points at the user's own line, however deep in the library it arises."""
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARY:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> str:
    """The message for a name that is not among `valid`, with the nearest one."""
    by_lower = {option.lower(): option for option in valid}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.3)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    return f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(by_lower.values()) or 'none'}."


def check_keywords(given: Iterable[str], valid: Iterable[str], kind: str = "keyword") -> None:
    valid = list(valid)
    for name in given:
        if name not in valid:
            raise KeywordError(unknown_name(kind, name, valid))


def as_choice(kind: str, name: object, valid: Iterable[str]) -> str:
    """The option that `name` spells, whatever its case and whether it has `_` or `-`."""
    valid = list(valid)
    spelling = str(name).strip().lower().replace("_", "-")
    if spelling not in valid:
        raise ValueError(unknown_name(kind, name, valid))
    return spelling


def as_objective(name: object) -> Objective:
    return cast(Objective, as_choice("objective", name, OBJECTIVES))


def as_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(value)) < math.inf:
        raise ValueError(f"{name} must be one finite number, not {value!r}.")
    return float(value)


def as_count(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    if isinstance(value, DottedNumber):
        meanings = f"{round(value * 1000):_}" + (f" or {int(value)}" if value.is_integer() else "")
        raise ValueError(f"{name}={value:.3f} is ambiguous: a point may mark thousands or decimals. Write {meanings}.")
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value!r}.")
    if value > maximum:
        raise ValueError(f"{name}={value!r} is over the limit of {maximum:,}. Choose a smaller {name}.")
    return int(value)


def as_array(name: str, value: object, shape: tuple[int, ...]) -> Array:
    """A float64 copy of `value`, which must have exactly this shape."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers with shape {shape}, not {value!r}.") from None
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}. Reshape it to {shape}.")
    return array


def as_finite_array(name: str, value: object, shape: tuple[int, ...]) -> Array:
    array = as_array(name, value, shape)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return array


def as_rows(name: str, value: Any, width: int, count: int | None = None) -> Array:
    """A row for each agent, or for each of `count`."""
    return as_finite_array(name, value, (count or (len(value) if np.ndim(value) else 1), width))


def check_whole_cohorts(num_envs: int, cohort_size: int) -> None:
    if num_envs % cohort_size:
        raise ValueError(
            f"cohort_size={cohort_size} does not divide num_envs={num_envs}. Make num_envs a multiple of it."
        )


def check_storage(what: str, count: float, fix: str) -> None:
    if count > MAX_STORED_NUMBERS:
        raise ValueError(f"{what} needs {count:,.0f} numbers, over the limit of {MAX_STORED_NUMBERS:,}. {fix}")


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs the {extra} extra. In a clone of mean-field-q, run: pip install ".[{extra}]"'
        ) from error
