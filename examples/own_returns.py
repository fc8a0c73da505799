"""Noise from your own data: each step's return is drawn from a CSV file.

    python examples/own_returns.py my_returns.csv
    mfq solve examples/own_returns.py:Funds-v0 --set file=my_returns.csv

The file needs a column named `return`, with a row for each period: 0.012, or 1.2%. If plain numbers could be per
cents, say which they are: `--set unit=percent` or `--set unit=fraction`. `returns.csv`, beside this script, holds
twenty years of made-up monthly returns.
"""

import csv
import functools
import io
import math
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import charset_normalizer
import numpy as np

import mf_envs

SUMMARY = re.compile(
    r"\b((sub|grand ?)?totals?|sum|mean|average|avg|median|min|max|st\.? ?dev|std|ytd|cumulative)\b", re.I
)
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]


def read_returns(path, column, unit=""):
    """It takes what spreadsheets write: commas, semicolons with decimal commas, or tabs."""
    text = str(charset_normalizer.from_path(Path(path).expanduser(), cp_isolation=ENCODINGS, threshold=1).best())
    for delimiter in ";\t,":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        headers = ([name.strip().lower() for name in row] for row in reader)
        if names := next((names for names in headers if names.count(column.lower()) == 1), None):
            break  # any title above the header is passed over
    else:
        raise ValueError(f"{path} needs one column named {column!r}. Rename it, or set column to another name.")
    place, lines, labels, numbers, marked = names.index(column.lower()), [], [], [], []
    for row in (row for row in reader if "".join(row).strip()):
        cell = row[place].strip() if len(row) == len(names) else ""
        try:
            number = float(cell.removesuffix("%").replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            number = math.nan
        lines.append(f"{path}, line {reader.line_num}: {row}")
        if not math.isfinite(number):
            raise ValueError(f"{lines[-1]} needs a return such as 0.012 or 1.2%.")
        labels.append(row[:place] + row[place + 1 :])
        numbers.append(number)
        marked.append(cell.endswith("%"))
    if len(numbers) < 2:
        raise ValueError(f"{path} needs at least two returns.")
    numbers, marked = np.array(numbers), np.array(marked)
    returns = np.where(marked | (unit == "percent"), numbers / 100, numbers)
    check_periods(lines, labels, returns)
    check_unit(path, unit, numbers[~marked], marked.any())
    if returns.min() < -1:
        raise ValueError(f"{lines[returns.argmin()]} loses more than everything. Check its unit.")
    return returns


def check_periods(lines, labels, returns):
    """A row that sums up the others has such a word, a label unlike theirs, or their sum, product or mean."""
    forms = [(any(map(str.isdigit, own[0])), not own[0].strip()) if own else () for own in labels]
    usual = max(set(forms), key=forms.count)
    odd = [row for row, own in enumerate(labels) if forms[row] != usual or SUMMARY.search(" ".join(own))]
    if usual != (True, False):  # no dates or numbers say that the last row is a period
        rest = returns[:-1]
        summaries = np.array([rest.sum(), rest.mean(), np.prod(1 + rest) - 1])
        if len(rest) > 5 and returns[-1] not in rest and np.isclose(returns[-1], summaries, 2e-3, 0).any():
            odd.append(-1)
    if odd:
        raise ValueError(
            f"{lines[odd[0]]} looks like a summary, and not a period. Delete it, or label it like the rest."
        )


def check_unit(path, unit, plain, has_signs):
    """As fractions, returns are seldom above 0.15 on average, or ever above 1. As per cents they usually are."""
    if unit not in ("", "fraction", "percent"):
        raise ValueError(f'unit must be "fraction" or "percent", not {unit!r}.')
    if not unit and plain.any() and (has_signs or np.abs(plain).max() >= 1 or np.abs(plain).mean() > 0.15):
        value = plain[np.abs(plain).argmax()]
        raise ValueError(
            f"{path} has a return of {value:g}, which could be {value:g}% or {100 * value:g}%. Say which, with "
            "unit=percent or unit=fraction. A gross return, such as 1.012, needs 1 taken off."
        )


@dataclass(frozen=True, kw_only=True)
class Funds(mf_envs.Problem):
    """Funds choose their exposure to a strategy, whose edge shrinks as the others crowd into it."""

    steps: int = 12  # each is one period of the file
    temperature: float = 0.02
    file: str = str(Path(__file__).with_name("returns.csv"))
    column: str = "return"
    unit: str = ""  # of the numbers without a per cent sign: "fraction" or "percent"
    crowding: float = 0.02
    risk_aversion: float = 1.0

    @functools.cached_property
    def returns(self):
        return read_returns(self.file, self.column, self.unit)

    def state_coordinates(self):
        return [mf_envs.Real("wealth")]

    def action_coordinates(self):
        return [mf_envs.Real("exposure", 0, 5)]  # no short sales, and a cap on leverage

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


mf_envs.register("Funds-v0", Funds)

if __name__ == "__main__":
    keywords = {"file": sys.argv[1]} if sys.argv[1:] else {}
    try:
        game = mf_envs.solve("Funds-v0", "mfg", **keywords)
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    score = mf_envs.evaluate("Funds-v0", game.policy, **keywords)
    print(f"the game's mean exposure {game.flow.mean_actions.mean():.2f}, regret {score.regret:.4f}")
