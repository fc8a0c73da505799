"""Measure the default learner against the solutions, and write the manual's tables: `python benchmarks/learning.py`.

It takes about three hours on two cores. Each finished run adds a line to the raw figures, so a stopped measurement
goes on where it was. To measure a changed learner, delete that file first.
"""

import argparse
import json
from pathlib import Path

import learning_cases
import manual
import raw


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, help="another file of raw figures, which leaves the manual alone")
    parser.add_argument("--only", default="", help="run only those whose line would hold this text")
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time, with one thread each")
    options = parser.parse_args()
    path = options.figures or raw.RESULTS / "learning.jsonl"
    done = raw.read(path)
    runs = [
        run
        for run in (*learning_cases.full_runs(), *learning_cases.short_runs(), *learning_cases.varied_runs())
        if options.only in json.dumps(run.key) and not raw.holds(done, run.key)
    ]
    rows = raw.measured(path, learning_cases.measure, runs, options.jobs, "python benchmarks/learning.py")
    for count, row in enumerate(rows, 1):
        print(f"{count} of {len(runs)}: {row['case']}, {row['objective']}: {row['gap']:.2g}", flush=True)
    if not options.figures:
        manual.write()


if __name__ == "__main__":
    main()
