"""Numbers, points and `name=value` pairs, as people type them."""

import contextlib
import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from mf_envs.arguments import as_count, read_float


def parse_value(name: str, text: str, is_point: bool = False) -> Any:
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if is_point:
        return [parse_value(name, part) for part in re.split(r"\s*,\s*|\s+", text.strip("()[] ")) if part]
    if re.fullmatch(r"[+-]?\d{1,3}(,\d{3})+", text) and not text.lstrip("+-").startswith("0"):
        raise ValueError(
            f"{name}={text} has a comma. For thousands write {text.replace(',', '_')}; a decimal comma must be a point."
        )
    if re.fullmatch(r"[+-]?\d*,\d+([eE][+-]?\d+)?", text):
        raise ValueError(f"{name}={text} has a decimal comma. Write {text.replace(',', '.')}.")
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}(\.\d{3}){2,}", text):
        raise ValueError(f"{name}={text} has several points. For thousands write {text.replace('.', '_')}.")
    for kind in (int, read_float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def parse_count(name: str, text: str | None, minimum: int = 1, maximum: float = math.inf) -> int | None:
    return None if text is None else as_count(name, parse_value(name, text), minimum, maximum)


def parse_choice(text: str) -> str | int:
    """A coordinate's name, or its number."""
    return int(text) if text.strip().isdecimal() else text


def parse_pairs(flag: str, pairs: list[str], points: Collection[str]) -> dict[str, Any]:
    """`points` are the names whose values are several numbers."""
    values = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals:
            raise ValueError(f"{flag} takes name=value, not {pair!r}.")
        name = name.strip().replace("-", "_")
        values[name] = parse_value(name, text, name in points)
    return values


def parse_names(text: str) -> list[str]:
    """Names apart by commas or spaces. The path in `my folder/file.py:name` keeps its own spaces."""
    names: list[str] = []
    for part in map(str.strip, text.split(",")):
        names += [part] if Path(part.rpartition(":")[0]).expanduser().is_file() else part.split()
    return names or [text]
