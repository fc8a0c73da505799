"""Answers in memory and on disk.

An answer's name follows the problem's keywords, the library's code and, for a user's class, its source and all that
the scouts met. Before it is served, a user's problem must also replay it to the last digit.
"""

import contextlib
import functools
import hashlib
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mf_envs.interface import Array, Objective
from mf_envs.problems.base import Problem
from mf_envs.truth.grid.description import Description
from mf_envs.truth.grid.mesh import Axis, Lattice, Mesh
from mf_envs.truth.grid.scouts import Scouts
from mf_envs.truth.solution import Flow
from mf_envs.truth.storage import SHIPPED, cache_folder, read_arrays, write_arrays
from mf_envs.user_code import source_digest

_IN_MEMORY, _BYTES_ON_DISK = 8, 500_000_000


class Answer(NamedTuple):
    """`shocks` and `depth` are those of its chain. `errors` are the reward's and the exploitability's."""

    mesh: Mesh
    table: Array
    description: Description
    shocks: int
    depth: float
    errors: tuple[float, float | None]
    notes: tuple[str, ...]
    stable: bool | None
    share_at_limits: float


_recent: dict[str, Answer | str] = {}  # a text is the reason why there is no answer


def shipped_path(problem: Problem, objective: Objective) -> Path:
    return SHIPPED / f"{type(problem).__name__.lower()}-{objective}-{_digest(repr(problem).encode())}.npz"


def name_for(problem: Problem, objective: Objective, scouts: Scouts | None) -> str:
    parts = [repr(problem).encode(), _library_digest().encode()]
    if scouts:
        modules = tuple({ancestor.__module__ for ancestor in type(problem).__mro__})
        parts += [source_digest(modules).encode(), scouts.states.tobytes(), scouts.rewards.tobytes()]
    return f"grid-{objective}-{_digest(*parts)}.npz"


def recall(name: str) -> Answer | str | None:
    return _recent.get(name) or read(cache_folder() / name)


def remember(name: str, answer: Answer | str) -> None:
    _recent[name] = answer
    if len(_recent) > _IN_MEMORY:
        del _recent[next(iter(_recent))]
    if isinstance(answer, Answer):
        write(cache_folder() / name, answer)
        with contextlib.suppress(OSError):
            _drop_the_oldest()


def _drop_the_oldest() -> None:
    size = 0
    for path in sorted(cache_folder().glob("grid-mf[gc]-*.npz"), key=lambda path: -path.stat().st_mtime):
        if (size := size + path.stat().st_size) > _BYTES_ON_DISK:
            path.unlink()


def write(path: Path, answer: Answer) -> None:
    flow, lattices = answer.description.flow, (answer.mesh.states, answer.mesh.actions)
    figures = answer._asdict() | {
        "mesh": [[[a.nodes.tolist(), a.core, a.discrete, a.kinks] for a in lattice.axes] for lattice in lattices],
        "table": None,
        "description": answer.description._asdict() | {"flow": None},
    }
    changes = answer.table
    for axis in (0, 1):  # from one step, or node, to the next they are small, and compress well
        changes = np.diff(changes, axis=axis, prepend=np.int16(0))
    write_arrays(path, figures=np.frombuffer(json.dumps(figures).encode(), np.uint8), changes=changes, **vars(flow))


def read(path: Path) -> Answer | None:
    stored = read_arrays(path) or {}
    try:
        figures = json.loads(stored.pop("figures").tobytes())
        table = stored.pop("changes").cumsum(axis=1, dtype=np.int16).cumsum(axis=0, dtype=np.int16)
        lattices = (
            Lattice(
                [Axis(np.array(nodes), tuple(core), discrete, tuple(kinks)) for nodes, core, discrete, kinks in axes]
            )
            for axes in figures["mesh"]
        )
        description = Description(**figures["description"] | {"flow": Flow(**stored)})
        rest = figures["shocks"], figures["depth"], tuple(figures["errors"]), tuple(figures["notes"])
        return Answer(Mesh(*lattices), table, description, *rest, figures["stable"], figures["share_at_limits"])
    except (KeyError, TypeError, ValueError):
        return None


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


@functools.cache
def _library_digest() -> str:
    return _digest(*(path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py"))))
