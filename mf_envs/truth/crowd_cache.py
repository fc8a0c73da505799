"""The crowd's dual variables on disk, by parameters. They are only a starting point: the gap is recomputed.

`python -m mf_envs.truth.crowd` remakes the two files that ship with the package.
"""

import contextlib
import hashlib
import os
import tempfile
import zipfile
import zlib
from pathlib import Path

import numpy as np

from mf_envs.interface import Array, Objective
from mf_envs.problems.crowd import CrowdAversion

SHIPPED = Path(__file__).parent / "data"


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mf_envs"
    return Path(os.environ.get("MF_ENVS_CACHE") or default)


def _name(problem: CrowdAversion, objective: Objective) -> str:
    return f"crowd-{objective}-{hashlib.sha256(repr(problem).encode()).hexdigest()[:16]}.npz"


def read(problem: CrowdAversion, objective: Objective) -> tuple[Array, float] | None:
    """The dual variable, and the widening of the grid that it belongs to."""
    for folder in (SHIPPED, cache_folder()):
        with (
            contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error),
            (folder / _name(problem, objective)).open("rb") as file,
        ):
            stored = np.load(file)
            return stored["dual"].astype(np.float64), float(stored["widening"])
    return None


def write(problem: CrowdAversion, objective: Objective, dual: Array, widening: float, folder: Path) -> None:
    # A cache that cannot be written only costs time.
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch) / "draft.npz"
            # Rounding leaves most entries at zero, which compresses well.
            np.savez_compressed(draft, dual=(np.round(dual * 2**17) / 2**17).astype(np.float32), widening=widening)
            draft.replace(folder / _name(problem, objective))
