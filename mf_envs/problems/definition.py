"""Slips in the way that a problem's class is written, which Python would pass over."""

import dataclasses
import difflib
import inspect
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numpy as np

from mf_envs.problems.base import HOOKS, Problem

# `gym.make`, `solve` and `evaluate` take these keywords for themselves.
_TAKEN = (
    *("problem", "population", "population_size", "render_mode", "num_envs", "cohort_size", "num_agents"),
    *("max_episode_steps", "objective", "policy", "seed", "episodes", "timesteps", "progress_bar", "autoreset_mode"),
)
_WORDS = {  # that people use for each hook
    "terminal_rewards": ("terminal", "final_reward", "final_cost"),
    "reward_rates": ("reward", "cost", "payoff", "utility"),
    "drift": ("drift", "dynamics", "velocity", "transition"),
    "noise": ("noise", "diffusion", "shock", "jump"),
}


def check_definition(problem: type[Problem]) -> list[str]:
    """Raise on what is surely a slip, and return what may be one."""
    own = [ancestor for ancestor in problem.__mro__ if not _is_ours(ancestor)]
    for ancestor in own:
        _check_fields(problem, ancestor)
    used = {name for ancestor in own for value in vars(ancestor).values() for name in _names_in(value)}
    doubts = [
        doubt
        for ancestor in own
        for name, value in vars(ancestor).items()
        if not (name.startswith("_") or name in used or hasattr(Problem, name))
        if (doubt := _unused(problem, ancestor, name, value))
    ]
    if inspect.isabstract(problem):
        missing = ", ".join(sorted(problem.__abstractmethods__))
        raise DefinitionError(f"{problem.__name__} must define {missing}.")
    return doubts + [
        f"{problem.__name__}'s field {field.name} cannot be set everywhere, since gym.make, solve or evaluate takes "
        "that keyword for itself. Rename the field."
        for field in dataclasses.fields(problem)
        if field.name in _TAKEN
    ]


class DefinitionError(TypeError, ValueError):
    """A class that cannot be a problem: a TypeError as Python would raise, and a ValueError like all bad input."""


def _is_ours(ancestor: type) -> bool:
    return ancestor in Problem.__mro__ or ancestor.__module__.startswith("mf_envs.")


def _check_fields(problem: type[Problem], ancestor: type) -> None:
    annotated, decorated = inspect.get_annotations(ancestor), "__dataclass_fields__" in vars(ancestor)
    undecorated = DefinitionError(f"Put @dataclass(frozen=True, kw_only=True) above class {ancestor.__name__}.")
    if ancestor is problem and not decorated and any(name not in problem.__dataclass_fields__ for name in annotated):
        raise undecorated
    for field in dataclasses.fields(problem):
        name = field.name
        is_seen = next((owner for owner in problem.__mro__ if name in vars(owner)), None) is ancestor
        if not is_seen or (decorated and name in annotated) or np.array_equal(vars(ancestor)[name], field.default):  # type: ignore[arg-type]
            continue
        if name in annotated:
            raise undecorated
        kind, value = getattr(field.type, "__name__", field.type), vars(ancestor)[name]
        raise DefinitionError(
            f"{ancestor.__name__}.{name} has no annotation, so the dataclass would ignore it and keep "
            f"{field.default!r}. Write `{name}: {kind} = {value!r}`"
            + ("." if decorated else ", and put @dataclass(frozen=True, kw_only=True) above the class.")
        )


def _unused(problem: type[Problem], ancestor: type, name: str, value: Any) -> str | None:
    """A doubt about a name that nothing in the class uses, if it looks meant for one that the library reads."""
    where = f"{ancestor.__name__}.{name}"
    if not callable(getattr(ancestor, name)):
        inherited = [*(field.name for field in dataclasses.fields(Problem)), "state_dim", "action_dim"]
        meant = _misspelt(name, inherited)
        if meant and meant not in vars(ancestor):
            return f"Nothing in the class uses {where}, and {meant} keeps its default. Did you mean {meant}?"
        return None
    left = [hook for hook in HOOKS if getattr(problem, hook) is getattr(Problem, hook)]
    misspelt = _misspelt(name, list(HOOKS))
    meant = misspelt or next((hook for hook, words in _WORDS.items() if any(w in name.lower() for w in words)), None)
    if not meant or not (meant in left or (misspelt and misspelt not in vars(ancestor))):
        return None
    arguments = ", ".join(inspect.signature(getattr(Problem, meant)).parameters)
    message = f"{where} is never called. The hook is named {meant}: write `def {meant}({arguments})`."
    if misspelt in left:
        raise DefinitionError(message)
    return message + f" If {name} is a helper of your own, begin its name with an underscore."


def _misspelt(name: str, valid: list[str]) -> str | None:
    return next(iter(difflib.get_close_matches(name.lower(), valid, n=1, cutoff=0.8)), None)


def _names_in(value: Any) -> Iterator[str]:
    """Every attribute and text that a method, a property or a piece of their code mentions."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, CodeType):
        yield from value.co_names
        for constant in value.co_consts:
            yield from _names_in(constant)
    elif inspect.isfunction(value):
        function = inspect.unwrap(value)
        # The methods that a dataclass writes mention every field.
        if inspect.isfunction(function) and (function.__name__ == "__post_init__" or function.__name__[:2] != "__"):
            yield from _names_in(function.__code__)
    else:
        for inner in ("__wrapped__", "fget", "func"):
            if inspect.isfunction(getattr(value, inner, None)):
                yield from _names_in(getattr(value, inner))
