"""The crowd's dual variables on disk, by parameters. They are only a starting point: the gap is recomputed."""

import hashlib
from pathlib import Path

import numpy as np

from mf_envs.interface import Array, Objective
from mf_envs.problems.crowd import CrowdAversion
from mf_envs.truth.storage import SHIPPED, cache_folder, read_arrays, write_arrays


def _name(problem: CrowdAversion, objective: Objective) -> str:
    return f"crowd-{objective}-{hashlib.sha256(repr(problem).encode()).hexdigest()[:16]}.npz"


def read(problem: CrowdAversion, objective: Objective) -> tuple[Array, float] | None:
    """The dual variable, and the widening of the grid that it belongs to."""
    for folder in (SHIPPED, cache_folder()):
        stored = read_arrays(folder / _name(problem, objective)) or {}
        if {"dual", "widening"} <= stored.keys():
            return stored["dual"].astype(np.float64), float(stored["widening"])
    return None


def write(problem: CrowdAversion, objective: Objective, dual: Array, widening: float, folder: Path) -> None:
    # Rounding leaves most entries at zero, which compresses well.
    rounded = (np.round(dual * 2**17) / 2**17).astype(np.float32)
    write_arrays(folder / _name(problem, objective), dual=rounded, widening=widening)
