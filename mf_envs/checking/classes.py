"""Mistakes in the way that a problem's class is written, which Python would pass over."""

import dataclasses
import difflib
import inspect
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numpy as np

from mf_envs.definition.problem import HOOKS, Problem

# `gym.make`, `solve` and `evaluate` take these keywords for themselves.
_TAKEN = (
    *("problem", "population", "population_size", "render_mode", "num_envs", "cohort_size", "num_agents"),
    *("max_episode_steps", "objective", "policy", "seed", "episodes", "timesteps", "progress_bar", "autoreset_mode"),
)
_LASTS = "Every episode lasts `steps` steps. To stop an agent, give it no drift, noise or reward from then on."
GYMNASIUMS = {  # names from an environment, each with what to write in its place
    "action_space": "Actions are continuous: set action_dim, and define action_limits().",
    "observation_space": "An agent sees [t, x...]: set state_dim, and keep the states in range with confine().",
    "reset": "Draw the first states in initial_states().",
    "step": "Write a step as drift(), noise() and reward_rates(), and set their number with `steps`.",
    "max_episode_steps": "Set `steps`.",
    "discount_factor": "Set discount_rate, which is a rate in continuous time.",
    "render": 'Pass render_mode="rgb_array" to gym.make.',
    **dict.fromkeys(("observation", "observe", "get_obs"), "An agent sees its time and its whole state."),
    **dict.fromkeys(("terminated", "truncated", "done", "is_done", "is_terminal", "is_terminated"), _LASTS),
}
_WORDS = {  # that people use for each hook
    "terminal_rewards": ("terminal", "final_reward", "final_cost"),
    "reward_rates": ("reward", "cost", "payoff", "utility"),
    "drift": ("drift", "dynamics", "velocity", "transition"),
    "noise": ("noise", "diffusion", "shock", "jump"),
}


def check_definition(problem: type[Problem]) -> None:
    own = [ancestor for ancestor in problem.__mro__ if not _is_ours(ancestor)]
    for ancestor in own:
        _check_fields(problem, ancestor)
    used = {name for ancestor in own for value in vars(ancestor).values() for name in _names_in(value)}
    for ancestor in own:
        for name in {**vars(ancestor), **inspect.get_annotations(ancestor)}:
            if not (name.startswith("_") or name in used or hasattr(Problem, name)):
                _check_unused(problem, ancestor, name)
    if inspect.isabstract(problem):
        missing = ", ".join(sorted(problem.__abstractmethods__))
        raise DefinitionError(f"{problem.__name__} must define {missing}.")
    for field in dataclasses.fields(problem):
        if field.name in _TAKEN:
            raise DefinitionError(
                f"{problem.__name__}'s field {field.name} could not be set, since gym.make, solve or evaluate takes "
                "that keyword for itself. Rename the field."
            )
    for hook in HOOKS:
        _check_arguments(problem, hook)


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


def _check_unused(problem: type[Problem], ancestor: type, name: str) -> None:
    """Refuse a name that nothing in the class uses, if it looks meant for the library to read."""
    where, if_own = f"{ancestor.__name__}.{name}", f"If {name} is your own, begin its name with an underscore."
    if name in GYMNASIUMS:
        raise DefinitionError(f"{where} is ignored, since a Problem is no gym.Env. {GYMNASIUMS[name]} {if_own}")
    if not callable(getattr(ancestor, name, None)):
        inherited = [*(field.name for field in dataclasses.fields(Problem)), "state_dim", "action_dim"]
        meant = _misspelt(name, inherited)
        if meant and meant not in vars(ancestor):
            raise DefinitionError(
                f"Nothing in the class uses {where}, and {meant} keeps its default. Did you mean {meant}? {if_own}"
            )
        return
    left = [hook for hook in HOOKS if getattr(problem, hook) is getattr(Problem, hook)]
    misspelt = _misspelt(name, list(HOOKS))
    meant = misspelt or next((hook for hook, words in _WORDS.items() if any(w in name.lower() for w in words)), None)
    if meant and (meant in left or (misspelt and misspelt not in vars(ancestor))):
        raise DefinitionError(f"{where} is never called. The hook is named {meant}: write {_header(meant)}. {if_own}")


def _check_arguments(problem: type[Problem], hook: str) -> None:
    method, wanted = inspect.getattr_static(problem, hook), list(inspect.signature(getattr(Problem, hook)).parameters)
    if not inspect.isfunction(method):  # such as the limits themselves, in the method's place
        return
    try:
        given = list(inspect.signature(method).bind(*wanted).arguments)
    except TypeError:
        given = []
    if not given or any(name in wanted and name != meant for name, meant in zip(given, wanted, strict=False)):
        fixed = " The limits are the same in every state: clip the action in drift and the rewards for ones that vary."
        raise DefinitionError(
            f"{problem.__name__}.{hook} takes ({', '.join(inspect.signature(method).parameters)}). Write "
            f"{_header(hook)}.{fixed * (hook == 'action_limits')}"
        )


def _header(hook: str) -> str:
    return f"`def {hook}({', '.join(inspect.signature(getattr(Problem, hook)).parameters)})`"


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
