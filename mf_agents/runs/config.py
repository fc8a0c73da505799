"""What a run is asked to do, and that as a TOML file."""

import dataclasses
import io
import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import charset_normalizer
import tomli_w

from mf_envs.arguments import as_choice, as_count, as_objective, check_keywords, read_float
from mf_envs.definition.keywords import decoded, encoded

ALGORITHMS = ("q", "ppo", "sac", "a2c", "td3")
CUSTOM = "custom"  # stands for a user's own model, estimator or update
MAX_TIMESTEPS = 10**13
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


@dataclass(frozen=True)
class RunConfig:
    """What a run is asked to do. These are also the keys of a TOML file for `mfq train`, where each has a default."""

    env: str | None = None
    """The problem's id, or None if no id and keywords would make the environment again."""
    algo: str = "q"
    """`"q"`, or a baseline's name."""
    objective: str = "mfg"
    """`"mfg"` or `"mfc"`."""
    model: str | None = None
    """The q-learner's model, by name. One of your own is `"custom"`."""
    estimator: str | None = None
    """Its estimator, likewise."""
    update: str | None = None
    """Its update, likewise."""
    preset: str | None = None
    """`"paper"`, or None."""
    seed: int = 0
    """That of all its noise."""
    timesteps: int | None = None
    """Its whole budget of transitions."""
    parameters: dict[str, Any] = field(default_factory=dict)
    """The problem's keywords."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The algorithm's settings."""

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "RunConfig":
        names = [entry.name for entry in dataclasses.fields(cls)]
        try:
            check_keywords(values, names, "key")
        except ValueError as error:
            raise ValueError(f"{error} A problem's keywords go under [parameters].") from None
        config = cls(**values)
        for name in ("parameters", "settings"):
            if not isinstance(getattr(config, name), dict):
                raise ValueError(f"{name} must be a table: put [{name}] above its `name = value` lines.")
        for name in ("env", "model", "estimator", "update", "preset"):
            if not isinstance(getattr(config, name), str | None):
                raise ValueError(f"{name} must be a name in quotes, not {getattr(config, name)!r}.")
        timesteps = config.timesteps
        return dataclasses.replace(
            config,
            parameters={name: decoded(value) for name, value in config.parameters.items()},
            algo=as_choice("algorithm", config.algo, ALGORITHMS),
            objective=as_objective(config.objective),
            seed=as_count("seed", config.seed, minimum=0, maximum=2**63 - 1),
            timesteps=None if timesteps is None else as_count("timesteps", timesteps, maximum=MAX_TIMESTEPS),
        )

    def to_dict(self) -> dict[str, Any]:
        values = vars(self) | {"parameters": {name: encoded(value) for name, value in self.parameters.items()}}
        return {name: value for name, value in values.items() if value is not None}

    def to_toml(self) -> str:
        return tomli_w.dumps(self.to_dict())


def read_toml(path: Path) -> dict[str, Any]:
    if (decoded_text := charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=1).best()) is None:
        raise ValueError(f"{path} is not text. Save it as UTF-8.")
    text = io.StringIO(str(decoded_text), newline=None).read()
    try:
        return tomllib.loads(text, parse_float=read_float)
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if comma := re.search(r"^\s*(\S+)\s*=\s*(-?\d+,\d+)\s*(#.*)?$", text, re.MULTILINE):
            hint = (
                f" {comma[1]} = {comma[2]} has a decimal comma: write {comma[2].replace(',', '.')}, or "
                f"[{comma[2].replace(',', ', ')}] for a point."
            )
        raise ValueError(f"{path} is not valid TOML: {error}.{hint}") from None
