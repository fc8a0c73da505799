"""Measure speed, memory and the solvers, and write the manual's tables: `python benchmarks/run.py [SECTION...]`.

Each section replaces its own file of raw figures. Run nothing else meanwhile.
"""

import importlib
import sys

import manual
import raw

SECTIONS = ("environments", "training", "general_solver", "references")  # `other_libraries` only when it is named


def main() -> None:
    for name in sys.argv[1:] or SECTIONS:
        made_by, rows = raw.made_by(f"python benchmarks/run.py {name}"), []
        for row in importlib.import_module(name).measure():
            rows.append(row if isinstance(row, dict) else row._asdict())
            print(*rows[-1].values(), flush=True)
        (path := raw.RESULTS / f"{name}.jsonl").unlink(missing_ok=True)
        for row in rows:
            raw.append(path, row | made_by, digits=7 if name == "references" else 4)
    manual.write()


if __name__ == "__main__":
    main()
