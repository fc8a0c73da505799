"""The paper's three tables, from the results of any number of seeds."""

from typing import Any

import numpy as np

from mf_agents.experiments.spread import explain_spread, fixed, spread
from mf_agents.experiments.tables import Table, number
from mf_agents.q_learning.models.portfolio import START_THETA
from mf_envs.solvers.quadratic.portfolio import NAMES, PortfolioSolution

Run = dict[str, Any]
NO_CONTROL = "crowd-no-control"

# As printed in Wei, Yu and Yuan, arXiv:2407.04521.
_PARAMETERS = ("0.1277", "-0.0974", "0.6669", "0.0336", "0.4950", "-0.1214")
PRINTED_ERRORS = {
    5: ("0.3672", "0.2489", "0.065394"),
    10: ("0.0590", "0.1627", "0.012267"),
    20: ("0.0935", "0.1092", "0.007223"),
    40: ("0.0472", "0.1241", "0.013517"),
}
_FIRST_RMSE, _CLIPPED_SHARE, _LAST_CLIPPED = "0.5433", "0.000958%", 112
_CROWD = {
    "crowd-mfc": ("-160.06", "2.04", "16.32", "150.83", "25.70", "1.83"),
    "crowd-mfg": ("-162.92", "1.54", "8.79", "167.85", "18.81", "0.00"),
    NO_CONTROL: ("-350.34", "4.01", "49.61", "300.60", "0.00", "-"),
}
_CROWD_ROWS = ("reward", "final distance", "target cost", "crowd cost", "effort cost", "diagnostic gain, %")
TEST_POLICIES = tuple(PRINTED_ERRORS)


def paper_tables(runs: list[Run], steps: int = 500) -> list[Table]:
    return [_parameters(runs), _sensitivity(runs, steps), _crowd(runs)]


def _of(runs: list[Run], experiment: str) -> list[Run]:
    return [run for run in runs if run["experiment"].startswith(experiment)]


def _notes(runs: list[Run]) -> list[str]:
    """How the seeds are summed up, and what any of them warned of."""
    counts = [len(_of(runs, run["experiment"])) for run in runs]
    warned = [f"{run['experiment']}, seed {run['seed']}: {note}" for run in runs for note in run.get("notes", ())]
    return [*explain_spread(counts), *warned]


def _parameters(runs: list[Run]) -> Table:
    found, rows = _of(runs, "portfolio-M20"), [["paper", *_PARAMETERS]]

    def row(label: str, values: Any) -> list[str]:
        return [label, *(fixed(value, 4) for value in values)]

    if found:
        true, ours = (
            np.array([run[key]["theta"] + run[key]["psi"] for run in found])
            for key in ("true_parameters", "parameters")
        )
        rows = [row("true", true[0]), *rows, row("ours", np.median(ours, axis=0))]
        rows += [row("lowest", ours.min(axis=0)), row("highest", ours.max(axis=0))] * (len(found) > 1)
    notes = [f"Ours is the median over {len(found)} seeds, with M = 20."] * (len(found) > 1)
    return Table("The portfolio's parameters", ["", *NAMES], rows, tuple(notes))


def _sensitivity(runs: list[Run], steps: int) -> Table:
    names, rows, found = ("E_theta", "E_psi", "value_rmse"), [], _of(runs, "portfolio")
    for count, papers in PRINTED_ERRORS.items():
        errors = [run["errors"] for run in _of(runs, f"portfolio-M{count}")]
        ours = [spread([each[name] for each in errors], decimals=4) for name in names]
        rows.append([str(count), *(cell for pair in zip(ours, papers, strict=True) for cell in pair)])
    notes = _notes(found)
    if found:
        first = PortfolioSolution({"steps": steps}).value_rmse(START_THETA)
        notes.append(f"Before learning, the held-out RMSE is {first:.4f}. The paper has {_FIRST_RMSE}.")
    if found and all(run.get("clipped_share") is not None for run in found):
        share, last = (max(run[name] for run in found) for name in ("clipped_share", "last_clipped_round"))
        notes.append(
            f"At most {100 * share:.6f}% of a run's training actions were clipped, and none after episode "
            f"{number(last)}. The paper has {_CLIPPED_SHARE} and episode {_LAST_CLIPPED}."
        )
    header = ["M", "E_theta", "paper", "E_psi", "paper", "value RMSE", "paper"]
    return Table("Sensitivity to the number of test policies", header, rows, tuple(notes))


def _crowd(runs: list[Run]) -> Table:
    rows = [[label] for label in _CROWD_ROWS]
    for experiment, papers in _CROWD.items():
        columns = [run["crowd"] for run in _of(runs, experiment)]
        for index, row in enumerate(rows):
            row += [spread([each[index] for each in columns if index < len(each)], decimals=2), papers[index]]
    header = ["", "MFC", "paper", "MFG", "paper", "no control", "paper"]
    return Table("The crowd", header, rows, tuple(_notes(_of(runs, "crowd-mf"))))
