"""A run folder. Its checkpoint alone holds the whole run, and every file is replaced in one step."""

import contextlib
import json
import os
import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from mf_agents.common.errors import RunError
from mf_agents.runs.checkpoint import read_state, write_state
from mf_agents.runs.config import RunConfig
from mf_agents.runs.files import claim, going_on_without, is_users, replacing, write_csv, write_json, write_text
from mf_agents.runs.locks import locked
from mf_agents.runs.migrations import FORMAT, migrated

CHECKPOINT, MANIFEST, CONFIG, RESULT, CURVE = ("checkpoint.npz", "run.json", "config.toml", "result.json", "curve.csv")
FIGURES = ("parameters", "diagnostics", "reward_parts", "paths", "density", "policy", "value")
FIGURE_FORMATS = ("png", "pdf", "svg")
TENSORBOARD = "tensorboard"
# What marks a folder as a run's. A policy.pdf alone may well be the user's own.
_OURS = (CHECKPOINT, MANIFEST, CONFIG, RESULT, CURVE, *(f"{name}.png" for name in FIGURES[:4]))
_LIBRARIES = ("mean-field-q", "gymnasium", "numpy", "torch", "stable-baselines3")


class RunRecord(NamedTuple):
    """All that an agent hands to its folder: `state` for the checkpoint, and `result` for people."""

    run_id: str
    state: dict[str, Any]
    result: dict[str, Any]


def library_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self._unwritable: set[Path] = set()

    def is_taken(self) -> bool:
        return any((self.path / name).exists() for name in _OURS)

    @contextlib.contextmanager
    def claimed(self, run_id: str, overwrite: bool) -> Iterator[None]:
        """Hold the folder for one run. Another run's checkpoint stays until this one's replaces it."""
        with locked(self.path):
            if self.is_taken() and self._owner() != run_id:
                if not overwrite:
                    raise RunError(
                        f"{self.path} already holds another run's files, or files of their names. Choose another "
                        "folder, or replace them with --overwrite (overwrite=True)."
                    )
                self._clear()
            if overwrite:
                self.take_over()
            yield

    def take_over(self) -> None:
        """Let training replace its files, whoever wrote or changed them."""
        claim((self.path / name for name in _OURS if name != CHECKPOINT), overwrite=True)

    def _clear(self) -> None:
        """Remove what would show the last run beside this one's checkpoint."""
        for name in (RESULT, *(f"{figure}.{kind}" for figure in FIGURES for kind in FIGURE_FORMATS)):
            with self.optional(name) as path:
                if not is_users(path):
                    path.unlink(missing_ok=True)
        with self.optional(TENSORBOARD) as path:
            for events in path.glob("events.out.tfevents.*"):
                events.unlink()

    @contextlib.contextmanager
    def optional(self, name: str) -> Iterator[Path]:
        """For any file but the checkpoint. A failure to write it gives one warning."""
        with going_on_without(self.path / name, self._unwritable):
            yield self.path / name

    def _owner(self) -> str | None:
        try:
            return self.read()["run_id"]
        except RunError:
            return None

    def write(self, record: RunRecord) -> None:
        header, state = {"format": FORMAT, "versions": library_versions()}, record.state
        with replacing(self.path / CHECKPOINT) as file:
            write_state(file, header | state)
        with self.optional(MANIFEST) as path:
            write_json(path, header | {name: state[name] for name in ("run_id", "config")})
        with self.optional(CONFIG) as path:
            write_text(path, RunConfig.from_dict(state["config"]).to_toml())
        with self.optional(CURVE) as path:
            write_csv(path, state["history"])
        self.write_result(record.result)

    def write_result(self, result: dict[str, Any]) -> None:
        with self.optional(RESULT) as path:
            write_json(path, result)

    def read(self, lockstep: Any = None) -> dict[str, Any]:
        manifest, checkpoint = self.path / MANIFEST, self.path / CHECKPOINT
        if not (manifest.exists() or checkpoint.exists()):
            raise RunError(f"There is no run in {self.path}. Give the folder that training or save() wrote.")
        if manifest.is_file():  # first, since a later format may keep its checkpoint otherwise
            with self.reporting_damage(MANIFEST):
                self._check_format(json.loads(manifest.read_bytes())["format"])
        with self.reporting_damage(CHECKPOINT):
            state = read_state(checkpoint)
            self._check_format(state["format"])
            return migrated(state, lockstep)

    def _check_format(self, version: int) -> None:
        if version > FORMAT:
            raise RunError(
                f"The run in {self.path} has a later format ({version}) than this release reads ({FORMAT}). "
                "Upgrade mean-field-q."
            )

    @contextlib.contextmanager
    def reporting_damage(self, name: str) -> Iterator[None]:
        try:
            yield
        except (RunError, PermissionError):
            raise
        except Exception as error:  # a damaged zip or JSON file fails in many ways
            fix = (
                "Delete that file, which only repeats the checkpoint" if name == MANIFEST else "Restore it from a copy"
            )
            raise RunError(
                f"The run in {self.path} is damaged: {name} cannot be read ({type(error).__name__}). {fix}."
            ) from error
