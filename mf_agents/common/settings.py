"""Change a dataclass of settings by name, with checks of each value."""

import dataclasses
import typing
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from mf_envs.arguments import as_count, as_number, check_keywords, warn

Settings = TypeVar("Settings")
MAX_MINIBATCH, MAX_WIDTH = 100_000_000, 4096
_LARGEST_COUNT = 10**9  # for those that allocate nothing


def override(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Counts and numbers must be positive, unless the class lists them in `may_be_zero`."""
    types = typing.get_type_hints(type(settings))
    hints = {field.name: types[field.name] for field in dataclasses.fields(settings)}  # type: ignore[arg-type]
    check_keywords(changes, hints, "setting")
    may_be_zero, checked = getattr(settings, "may_be_zero", ()), dict(changes)
    for name, value in changes.items():
        if hints[name] is int:
            checked[name] = as_count(name, value, int(name not in may_be_zero), _LARGEST_COUNT)
        elif hints[name] is float:
            number = checked[name] = as_number(name, value)
            if number < 0 or (number == 0 and name not in may_be_zero):
                raise ValueError(f"{name} must be positive, not {value!r}.")
            if number > 1 and name in getattr(settings, "shares", ()):
                raise ValueError(f"{name} must be at most 1, not {value!r}.")
        elif hints[name] is bool:
            if not isinstance(value, bool):
                raise ValueError(f"{name} must be true or false, not {value!r}.")
        else:
            checked[name] = tuple(as_number(name, entry) for entry in np.atleast_1d(value).tolist())
    return dataclasses.replace(settings, **checked)  # type: ignore[type-var]


def check_limits(settings: Any) -> None:
    """For a new agent only, so that a stored run opens whatever its settings."""
    for name, limit in settings.limits.items():
        as_count(name, getattr(settings, name), 0, limit)


def warn_of_unused(settings: Any, defaults: Any, unused: Mapping[str, str]) -> None:
    """`unused` gives the reason for each setting that this agent does not read."""
    for name, reason in unused.items():
        if getattr(settings, name) != getattr(defaults, name):
            warn(f"The setting {name}={getattr(settings, name)} has no effect: {reason}. Drop it.")
