"""Which problem something was made for, as plain data, and how another problem differs from it."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from mf_envs.problems.base import Problem
from mf_envs.problems.probing import behaviour


class Identity(NamedTuple):
    """`behaviour` tells one version of a user's class from another. It is empty where it is unknown."""

    env_id: str
    keywords: dict[str, Any]
    behaviour: list[float]


def is_built_in(problem: Problem) -> bool:
    return type(problem).__module__.startswith("mf_envs.")


def identify(env_id: str, problem: Problem) -> Identity:
    # A built-in problem whose dynamics change gets a new id.
    return Identity(env_id, plain_keywords(problem), [] if is_built_in(problem) else behaviour(problem))


def plain_keywords(problem: Problem) -> dict[str, Any]:
    """The fields that are made of numbers or text. Defaults too, since a user's class may change its own."""
    keywords = {}
    for field in dataclasses.fields(problem):
        with contextlib.suppress(TypeError):
            if field.init:
                keywords[field.name] = _plain(getattr(problem, field.name))
    return keywords


def _plain(value: Any) -> Any:
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    if isinstance(value, bool | int | float | str):
        return float(value) if isinstance(value, float) else value
    raise TypeError


def changed_keywords(before: dict[str, Any], now: dict[str, Any]) -> str:
    """Such as "target=2.0 (here 0.6)". It is empty if the keywords that both have agree."""
    return ", ".join(
        f"{name}={_short(value)} (here {_short(now[name])})"
        for name, value in before.items()
        if name in now and not (value == now[name] or repr(value) == repr(now[name]))  # NaN is not equal to itself
    )


def solution_caveats(solved: Problem | None, scored: Problem) -> list[str]:
    changes = solved and changed_keywords(plain_keywords(solved), plain_keywords(scored))
    if not changes:
        return []
    return [f"This policy solves a problem with other parameters: {changes}. Give evaluate the keywords of solve."]


def _short(value: Any) -> str:
    text = repr(value)
    return text if len(text) < 60 else text[:56] + "..."
