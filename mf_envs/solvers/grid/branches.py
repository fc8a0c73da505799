"""The runs of events that a hook can draw, each as a script for a scenario."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mf_envs.interface import Array
from mf_envs.sampling.draws import SLOTS
from mf_envs.solvers.grid.scenarios import NotSteerableError, Scenario, Script

STEERING_FAILS = (NotSteerableError, ValueError, TypeError, IndexError)  # where an ordinary generator works
_NEGLIGIBLE, _RAREST = 1e-6, 1e-15  # chances, in an episode
_MAX_BRANCHES, _MAX_SCRIPTS = 200, 600
_LEVELS = np.linspace(0.3, 0.7, SLOTS)[:, None]

Call = Callable[[Array, Script | None], Array]  # the hook's result in one situation, for these levels and this script


class Branch(NamedTuple):
    """`chance` is its largest. `places` are the situations that it can happen in, each with the row moved most."""

    script: Script | None
    chance: float
    places: list[tuple[int, int]]


def find_branches(
    scenario: Scenario, calls: Sequence[Call], root: Script | None, repeats: int, worth: Callable[[int, Array], Array]
) -> list[Branch]:
    """Every single event, however rare, and every run of several whose chance times its `worth` is not negligible.

    The hook is called `repeats` times in an episode. `worth` gives a result's size, in units of an ordinary one.
    """
    branches, waiting, tried = [], [(root, list(range(len(calls))))], 0
    while waiting:
        script, situations = waiting.pop()
        is_single, places, largest, matters = sum(script or ()) <= 1, [], 0.0, False
        further: dict[Script, list[int]] = {}
        for index in situations:
            result = calls[index](_LEVELS, script)
            chances = np.nan_to_num(np.broadcast_to(scenario.likelihood, len(result)))
            for longer, chance in scenario.longer_scripts():
                if not script or chance * repeats > _RAREST:
                    further.setdefault(longer, []).append(index)
            moved = chances * np.abs(np.nan_to_num(result)).max(axis=1)
            places.append((index, int(moved.argmax())))
            largest = max(largest, float(chances.max()))
            matters = matters or is_single or largest * repeats > _NEGLIGIBLE
            matters = matters or bool((chances * repeats * worth(index, result) > _NEGLIGIBLE).any())
            if script is not None and len(places) <= 4:
                _check_events_apart(scenario, calls[index], script)
        if matters:
            branches.append(Branch(script, largest, places))
        waiting += further.items()
        if len(branches) > _MAX_BRANCHES or (tried := tried + 1) + len(waiting) > _MAX_SCRIPTS:
            raise NotSteerableError
    return branches


def _check_events_apart(scenario: Scenario, call: Call, script: Script) -> None:
    """A script answers a comparison whatever the draw's level, so that level must have no other use."""
    before: Any = call(_LEVELS, script)
    compared = np.isin(_LEVELS, scenario.compared)
    if compared.any() and not np.array_equal(before, call(_LEVELS + 1e-3 * compared, script), equal_nan=True):
        raise NotSteerableError
