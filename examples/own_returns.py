"""Noise from your own data: each step's return is drawn from a CSV file.

    python examples/own_returns.py my_returns.csv
    mfq solve examples/own_returns.py:Funds-v0 --set file=my_returns.csv

The file needs a column named `return`, with a row for each period: 0.012, or 1.2%. `returns.csv`, beside this
script, holds twenty years of made-up monthly returns.
"""

import csv
import functools
import io
import math
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mf_envs


def read_returns(path, column):
    """It takes what spreadsheets write: commas, semicolons with decimal commas, or tabs, in UTF-8 or UTF-16."""
    data = Path(path).expanduser().read_bytes()
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    for delimiter in ";\t,":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        headers = ([name.strip().lower() for name in row] for row in reader)
        if names := next((names for names in headers if names.count(column.lower()) == 1), None):
            break  # any title above the header is passed over
    else:
        raise ValueError(f"{path} needs one column named {column!r}. Rename it, or set column to another name.")
    returns = []
    for row in (row for row in reader if "".join(row).strip()):
        cell = dict(zip(names, row, strict=False)).get(column.lower(), "").strip()
        try:
            value = float(cell.removesuffix("%").replace(",", ".").replace("\N{MINUS SIGN}", "-"))
            value /= 100 if cell.endswith("%") else 1
        except ValueError:
            value = math.nan
        if not -1 <= value < 10 or len(row) != len(names):
            raise ValueError(f"{path}, line {reader.line_num}: {row} needs a return such as 0.012 or 1.2%.")
        returns.append(value)
    if len(returns) < 2:
        raise ValueError(f"{path} needs at least two returns.")
    return np.array(returns)


@dataclass(frozen=True, kw_only=True)
class Funds(mf_envs.Problem):
    """Funds choose their exposure to a strategy, whose edge shrinks as the others crowd into it."""

    steps: int = 12  # each is one period of the file
    temperature: float = 0.02
    file: str = str(Path(__file__).with_name("returns.csv"))
    column: str = "return"
    crowding: float = 0.02
    risk_aversion: float = 1.0

    @functools.cached_property
    def returns(self):
        return read_returns(self.file, self.column)

    def action_limits(self):
        return 0, 5  # no short sales, and a cap on leverage

    def initial_states(self, count, rng):
        return np.ones((count, 1))

    def drift(self, time, states, actions, population):
        return -self.crowding * population.mean_action * actions

    def noise(self, time, states, actions, population, rng):
        # Each fund draws a period of its own, since common noise is not supported.
        return actions * rng.choice(self.returns, states.shape)

    def terminal_rewards(self, states, population):
        gaps = (states - population.mean_state)[:, 0]
        return {"wealth": states[:, 0], "tracking": -self.risk_aversion * gaps**2}

    def state_names(self):
        return ["wealth"]

    def action_names(self):
        return ["exposure"]


mf_envs.register("Funds-v0", Funds)

if __name__ == "__main__":
    keywords = {"file": sys.argv[1]} if sys.argv[1:] else {}
    try:
        game = mf_envs.solve("Funds-v0", "mfg", **keywords)
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    score = mf_envs.evaluate("Funds-v0", game.policy, **keywords)
    print(f"the game's mean exposure {game.flow.mean_actions.mean():.2f}, regret {score.regret:.4f}")
