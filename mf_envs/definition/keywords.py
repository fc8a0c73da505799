"""A problem's keywords as data that a run can store, and that make the same problem again."""

import contextlib
import copy
import dataclasses
from typing import Any

import numpy as np

from mf_envs.definition.problem import Problem, as_declared


def storable_keywords(problem: Problem) -> dict[str, Any]:
    """The fields that are made of numbers, text or arrays. Defaults too, since a user's class may change its own.

    A sequence is a list where its field makes that the same kind of sequence again.
    """
    keywords = {}
    for field in dataclasses.fields(problem):
        with contextlib.suppress(TypeError):
            if field.init:
                stored = encoded(value := getattr(problem, field.name))
                is_restored = repr(encoded(as_declared(type(problem), field, plain(value)))) == repr(stored)
                keywords[field.name] = plain(value) if is_restored else copy.deepcopy(value)
    return keywords


def plain(value: Any) -> Any:
    """With lists for all kinds of sequence, to compare and to show."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [plain(entry) for entry in value] if isinstance(value, list | tuple | range) else value


def encoded(value: Any) -> Any:
    """For JSON and TOML, which have only lists. It raises TypeError for what they cannot hold."""
    if type(value) is np.ndarray and value.dtype.kind in "biufU":
        return {"array": value.tolist(), "dtype": str(value.dtype)}
    if type(value) in (list, tuple, range):
        entries = [encoded(entry) for entry in value]
        return {"tuple": entries} if type(value) is tuple else entries
    if isinstance(number := plain(value), bool | int | float | str):
        return float(number) if isinstance(number, float) else number
    raise TypeError(f"A run cannot store a {type(value).__name__}.")


def decoded(value: Any) -> Any:
    if isinstance(value, dict) and value.keys() == {"array", "dtype"}:
        return np.array(value["array"], value["dtype"])
    if isinstance(value, dict) and value.keys() == {"tuple"}:
        return tuple(map(decoded, value["tuple"]))
    return [decoded(entry) for entry in value] if isinstance(value, list) else value


def changed_keywords(before: dict[str, Any], now: dict[str, Any]) -> str:
    """Such as "target=2.0 (here 0.6)". It is empty if the keywords that both have agree."""
    pairs = {name: (plain(value), plain(now[name])) for name, value in before.items() if name in now}
    return ", ".join(
        f"{name}={_short(first)} (here {_short(second)})"
        for name, (first, second) in pairs.items()
        if not (first == second or repr(first) == repr(second))  # NaN is not equal to itself
    )


def changed_by_remaking(problem: Problem) -> list[str]:
    """The fields that a class's `__post_init__` would change once more, in a problem made from its own keywords."""
    if type(problem).__post_init__ is Problem.__post_init__:
        return []
    first = storable_keywords(problem)
    second = storable_keywords(dataclasses.replace(problem))

    def agree(name: str) -> bool:
        with contextlib.suppress(TypeError, ValueError):
            return bool(np.allclose(first[name], second[name], rtol=1e-12, atol=0, equal_nan=True))
        return not changed_keywords({name: first[name]}, second)

    return [name for name in first if name not in second or not agree(name)]


def _short(value: Any) -> str:
    text = repr(value)
    return text if len(text) < 60 else text[:56] + "..."
