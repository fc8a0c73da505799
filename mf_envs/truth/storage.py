"""Where solutions are kept between processes. A cache that cannot be read or written only costs time."""

import contextlib
import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from mf_envs.interface import Array

SHIPPED = Path(__file__).parent / "data"


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mf_envs"
    return Path(os.environ.get("MF_ENVS_CACHE") or default)


def read_arrays(path: Path) -> dict[str, Array] | None:
    with contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error), path.open("rb") as file:
        return dict(np.load(file))
    return None


def write_arrays(path: Path, **arrays: Any) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch) / "draft.npz"
            np.savez_compressed(draft, **arrays)
            draft.replace(path)
