"""The raw figures in `results/`: a line of JSON for each finished run, with the commit and command that made it."""

import contextlib
import json
import multiprocessing
import os
import platform
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"
Row = dict[str, Any]


def read(path: Path) -> list[Row]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def append(path: Path, row: Row, digits: int = 4) -> None:
    def rounded(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: rounded(each) for name, each in value.items()}
        if isinstance(value, tuple | list):
            return [rounded(each) for each in value]
        return float(f"{value:.{digits}g}") if isinstance(value, float) else value

    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        print(json.dumps(rounded(row)), file=file)


def holds(rows: list[Row], key: Row) -> bool:
    return any(key.items() <= row.items() for row in rows)


def measured(path: Path, measure: Callable[[Any], Row], runs: Iterable[Any], jobs: int, command: str) -> Iterator[Row]:
    """Make each run in a process of its own, with one thread, and add its line to the file as it ends."""
    source = made_by(command)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with multiprocessing.get_context("spawn").Pool(jobs, maxtasksperchild=1) as pool:
        for row in pool.imap_unordered(measure, runs):
            append(path, row | source)
            yield row


@contextlib.contextmanager
def checkout(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
        subprocess.run(["tar", "-x", "-C", folder], input=packed, check=True)
        yield Path(folder)


def markdown(lines: list[list[str]]) -> str:
    """A table whose first line is its header. Its cells are Markdown already."""
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (lines[0], ["---"] * len(lines[0]), *lines[1:]))


def made_by(command: str) -> Row:
    """An experiment may go on from another commit or machine, so each of its lines names its own."""
    describe = ["git", "-C", str(ROOT), "describe", "--always", "--dirty"]
    commit = subprocess.run(describe, capture_output=True, text=True).stdout.strip()
    return {"commit": commit, "command": command, "processor": _processor()}


def _processor() -> str:
    details = Path("/proc/cpuinfo")  # on Linux, platform.processor() does not name the model
    found = re.search(r"model name\s*: (.+)", details.read_text()) if details.exists() else None
    return found[1] if found else platform.processor()
