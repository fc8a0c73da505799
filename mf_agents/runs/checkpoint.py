"""Nested state in one `.npz` file: arrays as they are, and the rest as JSON. Nothing is pickled."""

import json
from pathlib import Path
from typing import IO, Any

import numpy as np

from mf_envs.interface import Array

_INDEX, _ARRAY = "index", "$array"


def write_state(file: IO[bytes], state: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        array = value.detach().cpu().numpy() if hasattr(value, "detach") else value
        if not isinstance(array, np.ndarray) or array.dtype.hasobject:
            raise TypeError(f"A run holds only arrays, numbers, text, lists and dicts, not {type(value).__name__}.")
        name = f"array_{len(arrays)}"
        arrays[name] = array
        return {_ARRAY: name}

    arrays[_INDEX] = np.frombuffer(json.dumps(state, default=set_aside).encode(), np.uint8)
    np.savez(file, **arrays)


def read_state(source: Path | IO[bytes]) -> dict[str, Any]:
    with source.open("rb") if isinstance(source, Path) else source as file, np.load(file, allow_pickle=False) as arrays:

        def put_back(entry: dict[str, Any]) -> Array | dict[str, Any]:
            return arrays[entry[_ARRAY]] if entry.keys() == {_ARRAY} else entry

        return json.loads(arrays[_INDEX].tobytes(), object_hook=put_back)
