"""The example's reader gives a file's returns as they were meant, or says what is ambiguous."""

import runpy

import gymnasium as gym
import pytest
from conftest import ROOT

RETURNS = [0.012, -0.03, 0.004, 0.021, -0.008, 0.015, 0.002]


@pytest.fixture
def read(tmp_path, register):
    gym.registry.pop("Funds-v0", None)
    read_returns = runpy.run_path(str(ROOT / "examples" / "own_returns.py"))["read_returns"]

    def from_lines(lines, unit=""):
        (tmp_path / "returns.csv").write_text("\n".join(lines))
        return read_returns(tmp_path / "returns.csv", "return", unit).tolist()

    return from_lines


def dated(cell=str):
    return ["month,return", *(f"2020-0{month + 1},{cell(value)}" for month, value in enumerate(RETURNS))]


def per_cent(value):
    return f"{100 * value:g}"


def test_what_is_plain_is_read(read):
    for lines in (dated(), dated(lambda value: per_cent(value) + "%"), ["return", *map(str, RETURNS)]):
        assert read(lines) == pytest.approx(RETURNS)
    assert read(dated(per_cent), "percent") == pytest.approx(RETURNS)


@pytest.mark.parametrize(
    "lines",
    [
        *([*dated(), f"{label},0.016"] for label in ("Total", "Average", "Summe", "", "2020 YTD")),
        [*dated()[:4], "Subtotal,-0.014", *dated()[4:]],
        ["return", *map(str, RETURNS), "0.016"],
    ],
)
def test_a_row_that_sums_up_the_others_is_refused(read, lines):
    with pytest.raises(ValueError, match=r"line \d.*looks like a summary"):
        read(lines)


@pytest.mark.parametrize(
    "lines",
    [
        dated(per_cent),
        dated(lambda value: per_cent(value / 4)),
        dated(lambda value: 1 + value),
        [*dated(lambda value: per_cent(value) + "%"), "2020-08,0.1"],
    ],
    ids=["per cents", "small per cents", "gross", "one without its sign"],
)
def test_numbers_that_could_be_per_cents_are_refused(read, lines):
    with pytest.raises(ValueError, match="unit=percent or unit=fraction"):
        read(lines)
