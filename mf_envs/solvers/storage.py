"""Where solutions are kept between processes. A cache that cannot be read or written only costs time."""

import contextlib
import io
import os
import sqlite3
import zipfile
import zlib
from pathlib import Path
from typing import Any

import diskcache
import numpy as np
import platformdirs

from mf_envs.definition.problem import Problem, is_built_in
from mf_envs.interface import Array, Objective

_BYTES_ON_DISK = 500_000_000
_FAILURES = (OSError, ValueError, EOFError, sqlite3.Error, diskcache.Timeout, zipfile.BadZipFile, zlib.error)


class _BytesOnly(diskcache.Disk):  # type: ignore[misc]
    """Anything else would be unpickled, and a cache must never run code."""

    def fetch(self, mode: int, *entry: Any) -> Any:
        return None if mode == diskcache.core.MODE_PICKLE else super().fetch(mode, *entry)


def _cache() -> Any:
    folder = os.environ.get("MF_ENVS_CACHE") or platformdirs.user_cache_dir("mf_envs")
    return diskcache.Cache(folder, timeout=5, disk=_BytesOnly, size_limit=_BYTES_ON_DISK, cull_limit=2)


def shipped_path(problem: Problem, objective: Objective) -> Path | None:
    """Only the built-in problems have one, at their defaults."""
    path = Path(__file__).parent / "data" / f"{type(problem).__name__.lower()}-{objective}.npz"
    return path if is_built_in(problem) and problem == type(problem)() else None


def read_arrays(key: str | Path | None) -> dict[str, Array]:
    """From a file, or from the cache's entry of this name. They are none if it is missing or damaged."""
    with contextlib.suppress(TypeError, *_FAILURES), contextlib.ExitStack() as stack:
        content: Any = key.read_bytes() if isinstance(key, Path) else key and stack.enter_context(_cache()).get(key)
        return dict(np.load(io.BytesIO(content)))
    return {}


def write_arrays(key: str | Path, **arrays: Any) -> None:
    np.savez_compressed(file := io.BytesIO(), **arrays)
    if isinstance(key, Path):
        key.write_bytes(file.getvalue())
        return
    with contextlib.suppress(*_FAILURES), _cache() as cache:
        cache.set(key, file.getvalue())
