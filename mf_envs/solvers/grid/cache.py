"""Answers in memory and on disk.

An answer's key follows the problem's keywords, the library's code and, for a user's class, its source and the sample of
its reachable states. Before it is served, a user's problem must also replay it to the last digit.
"""

import dataclasses
import functools
import json
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np

from mf_envs.definition.problem import Problem
from mf_envs.interface import Objective
from mf_envs.solvers.grid.policy import Tables
from mf_envs.solvers.grid.reachable import ReachableStates
from mf_envs.solvers.mesh import Axis, Lattice, Mesh
from mf_envs.solvers.solution import Flow
from mf_envs.solvers.storage import read_arrays, write_arrays
from mf_envs.user_code import source_digest

_IN_MEMORY, _LARGE_TABLE = 8, 4_000_000


class Answer(NamedTuple):
    """`figures` are the fields of its `Solution` that JSON can hold. `shocks` and `depth` are those of its chain."""

    tables: Tables
    flow: Flow
    figures: dict[str, Any]
    reward_scale: float
    checksum: str
    shocks: int
    depth: float

    @property
    def reward(self) -> float:
        return self.figures["reward"]


_recent: dict[str, Answer | str] = {}  # a text is the reason why there is no answer


def key_for(problem: Problem, objective: Objective, reachable: ReachableStates | None) -> str:
    modules = tuple({ancestor.__module__ for ancestor in type(problem).__mro__})
    own = reachable and (source_digest(modules), reachable.states, reachable.rewards)
    return joblib.hash([objective, repr(problem), _library_digest(), own], "sha1")


@functools.cache
def _library_digest() -> str:
    return joblib.hash([path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py"))], "sha1")


def recall(key: str) -> Answer | str | None:
    return _recent.get(key) or read(key)


def remember(key: str, answer: Answer | str) -> None:
    _recent[key] = answer
    if len(_recent) > _IN_MEMORY:
        del _recent[next(iter(_recent))]
    if isinstance(answer, Answer):
        write(key, answer)


def thinned(answer: Answer) -> Answer:
    """A large policy at every other state, and rounded further. That costs it about 1e-4."""
    tables, states = answer.tables, answer.tables.states
    if tables.policy.size <= _LARGE_TABLE:
        return answer
    kept = [np.union1d(np.arange(0, count, 2), [count - 1]) for count in states.shape]
    axes = [dataclasses.replace(axis, nodes=axis.nodes[rows]) for axis, rows in zip(states.axes, kept, strict=True)]
    policy = (tables.policy[:, np.ravel_multi_index(np.ix_(*kept), states.shape).ravel()] + 2) // 4 * 4
    masses, values = np.round(tables.masses * 2**24) / 2**24, np.round(tables.values * 2**12) / 2**12
    mesh = Mesh(Lattice(axes), tables.mesh.actions)
    return answer._replace(tables=Tables(mesh, policy, tables.temperature, states, masses, values))


def write(key: str | Path, answer: Answer) -> None:
    mesh, changes, temperature, states, masses, values = answer.tables
    lattices = [
        [[a.nodes.tolist(), a.core, a.discrete, a.kinks] for a in each.axes] for each in (*vars(mesh).values(), states)
    ]
    for axis in (0, 1):  # from one step, or node, to the next they are small, and compress well
        changes = np.diff(changes, axis=axis, prepend=changes.dtype.type(0))
    index = np.frombuffer(json.dumps([lattices, temperature, *answer[2:]]).encode(), np.uint8)
    write_arrays(key, index=index, changes=changes, masses=masses, values=values, **vars(answer.flow))


def read(key: str | Path | None) -> Answer | None:
    stored = read_arrays(key)
    try:
        lattices, temperature, *rest = json.loads(stored.pop("index").tobytes())
        *mesh, states = (Lattice([Axis(np.array(nodes), *more) for nodes, *more in axes]) for axes in lattices)
        changes = stored.pop("changes")
        policy = changes.cumsum(axis=1, dtype=changes.dtype).cumsum(axis=0, dtype=changes.dtype)
        tables = Tables(Mesh(*mesh), policy, temperature, states, stored.pop("masses"), stored.pop("values"))
        return Answer(tables, Flow(**stored), *rest)
    except (KeyError, TypeError, ValueError):
        return None
