"""Solutions as files: their arrays on a mesh, and their flow."""

import io
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import mf_envs
from mf_agents.pictures.sampling import sample_population
from mf_agents.runs.files import write_bytes, write_csv
from mf_envs.arguments import check_storage
from mf_envs.definition.coordinates import Coordinate, Finite, Periodic
from mf_envs.definition.layout import layout_of
from mf_envs.interface import Array

_MOST_STATES, _MOST_ON_AN_AXIS, _MOST_NUMBERS = 2401, 201, 1_000_000


def file_names(objective: str) -> tuple[str, str]:
    return f"{objective}.npz", f"{objective}-flow.csv"


def write_solution(solution: mf_envs.Solution, folder: Path) -> None:
    layout, flow = layout_of(solution.policy.problem), solution.flow
    arrays, table = (folder / name for name in file_names(solution.objective))
    columns = {"time": flow.times}
    for word, coordinates, values in (
        ("mean", layout.states, flow.mean_states),
        ("std of", layout.states, flow.state_stds),
        ("mean action", layout.actions, np.array([*flow.mean_actions, [None] * len(layout.actions)])),
    ):
        columns |= {f"{word} {each.name}": column for each, column in zip(coordinates, values.T, strict=True)}
    write_csv(
        table,
        [dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)],
    )
    np.savez_compressed(file := io.BytesIO(), **_on_a_mesh(solution))  # type: ignore[arg-type]
    write_bytes(arrays, file.getvalue())


def _on_a_mesh(solution: mf_envs.Solution) -> dict[str, Array]:
    problem, record = solution.policy.problem, solution.policy.record
    sample = sample_population(problem, solution.policy)
    states, points = _mesh(record.state_coordinates, sample.states, _MOST_STATES)
    actions, choices = _mesh(record.action_coordinates, sample.actions, 169 if problem.action_dim > 1 else 41)
    check_storage(
        "A mesh of this problem", len(points) * len(choices), "Read its arrays in Python, where you need them."
    )
    times, shape, rows = sample.times, [len(axis) for axis in states], points.repeat(len(choices), axis=0)
    few = np.unique(times[np.linspace(0, len(times) - 2, max(_MOST_NUMBERS // len(rows), 3)).round().astype(int)])
    everywhere = np.tile(choices, (len(points), 1))
    return {
        "times": times,
        "q_times": few,
        "state_names": np.array([each.name for each in record.state_coordinates]),
        "action_names": np.array([each.name for each in record.action_coordinates]),
        **{f"state_{index}": axis for index, axis in enumerate(states)},
        **{f"action_{index}": axis for index, axis in enumerate(actions)},
        "density": np.reshape([solution.density(time, points) for time in times], (-1, *shape)),
        "value": np.reshape([solution.value(record.observe(time, points)) for time in times], (-1, *shape)),
        "mean_action": np.reshape(
            [solution.mean_action(record.observe(time, points)) for time in times[:-1]], (-1, *shape, len(actions))
        ),
        "q": np.reshape(
            [solution.q(record.observe(time, rows), everywhere) for time in few], (-1, *shape, *map(len, actions))
        ),
    }


def _mesh(coordinates: Sequence[Coordinate], seen: Array, most: int) -> tuple[list[Array], Array]:
    """Axes that cover what a sample has `seen`, and their product."""
    lines = sum(not isinstance(each, Finite) for each in coordinates)
    count, axes = int(np.clip(round(most ** (1 / max(lines, 1))), 3, _MOST_ON_AN_AXIS)), []
    for each, values in zip(coordinates, np.moveaxis(seen, -1, 0), strict=True):
        margin = math.inf if isinstance(each, Periodic) else 0.05 * float(np.ptp(values)) or 0.5
        ends = max(float(values.min()) - margin, each.low), min(float(values.max()) + margin, each.high)
        axes.append(np.sort(each.numbers) if isinstance(each, Finite) else np.linspace(*ends, count))
    check_storage(
        "A mesh of this problem", math.prod(map(len, axes)) * len(seen) * len(axes), "Read its arrays in Python."
    )
    return axes, np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
