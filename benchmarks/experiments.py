"""Run `mfq reproduce` or a comparison, and keep its raw figures: `python benchmarks/experiments.py paper`.

Each finished run adds a line to `results/`, from which a stopped experiment goes on, on any machine. To measure
changed code, delete that file and the experiment's folder in `runs/`.
"""

import argparse
import contextlib
import json
import subprocess
import sys
from pathlib import Path

import raw

from mf_envs.registry import problem_ids

COMMANDS = {
    "paper": "reproduce",
    "comparison": f"compare {' '.join(problem_ids())} --seeds 3 --timesteps 1e6 --out runs/comparison",
    "crowd": "compare CrowdAversion-v0 --algos q,ppo --seeds 3 --timesteps 6e6 --out runs/crowd",
}
_ADDED = ("file", "commit", "command", "processor")


def restore(folder: Path, figures: Path) -> None:
    """The command skips what it finds finished."""
    for row in raw.read(figures):
        if not (path := folder / row["file"]).exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            result = {name: value for name, value in row.items() if name not in _ADDED}
            path.write_text(json.dumps(result | ({"final": row["curve"][-1]} if "curve" in row else {})))


def gather(folder: Path, figures: Path, made_by: raw.Row) -> None:
    kept = {row["file"] for row in raw.read(figures)}
    for path in sorted(folder.glob("*/*.json")):
        name, result = path.relative_to(folder).as_posix(), json.loads(path.read_bytes())
        if name not in kept and (result.get("reproduced") or "final" in result):
            row = {key: value for key, value in result.items() if key not in ("final", "folder")}
            raw.append(figures, {"file": name} | row | made_by, digits=6 if "reproduced" in row else 4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=COMMANDS)
    parser.add_argument("--results", type=Path, default=raw.RESULTS, help="the folder of raw figures")
    parser.add_argument("--jobs", default="2", help="runs at a time, with one thread each")
    options = parser.parse_args()
    places = raw.ROOT / "runs" / options.name, options.results / f"{options.name}.jsonl"
    made_by = raw.made_by(f"mfq {COMMANDS[options.name]}")
    restore(*places)
    command = [sys.executable, "-m", "mf_agents.cli", *COMMANDS[options.name].split(), "--workers", options.jobs]
    with subprocess.Popen(command, cwd=raw.ROOT) as process:
        while process.returncode is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(60)
            gather(*places, made_by)
    sys.exit(process.returncode)


if __name__ == "__main__":
    main()
