"""A stored answer is served again, and never after the problem has changed."""

import os

import diskcache
import numpy as np
import pytest
from conftest import own_problem

import mf_envs
from mf_envs.solvers.grid import cache, solver

OUTSIDE = {}


def prize(self, states, population):
    """Its second part needs a mean that only the solution has."""
    near_solution = np.abs(population.mean_state[:, 0] - 0.777) < 0.02
    return {"wage": OUTSIDE["wage"] * states[:, 0], "bonus": OUTSIDE["bonus"] * near_solution}


@pytest.fixture
def solved(register, monkeypatch, tmp_path):
    """The game's solution, and whether it took a search."""
    monkeypatch.setenv("MF_ENVS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_recent", {})
    OUTSIDE.update(wage=0.777, bonus=0.0, unit=1.0)
    searches, find = [], solver.find_answers
    monkeypatch.setattr(solver, "find_answers", lambda *arguments: searches.append(1) or find(*arguments))
    problem = own_problem(
        steps=1,
        reward_rates=lambda self, t, x, a, others: {"effort": -(a[:, 0] ** 2) / 2},
        terminal_rewards=prize,
        final_statistics=lambda self, x: {"output": OUTSIDE["unit"] * x[:, 0]},
    )
    env_id = register(problem)

    def solve():
        searches.clear()
        return mf_envs.solve(env_id), bool(searches)

    return solve


def test_another_process_reads_the_same_solution(solved):
    first, searched = solved()
    cache._recent.clear()
    second, searched_again = solved()
    assert searched and not searched_again and repr(first) == repr(second)
    np.testing.assert_equal(*(s.policy.sample(np.ones((5, 2)), np.random.default_rng(0)) for s in (first, second)))


def test_a_change_in_anything_that_a_hook_reads_is_solved_anew(solved, tmp_path):
    before = solved()[0]
    OUTSIDE["bonus"] = 1.0
    assert solved()[0].reward == pytest.approx(before.reward + 1, abs=1e-3)
    OUTSIDE["unit"] = 10.0
    assert solved()[0].statistics["output"] == pytest.approx(7.77, abs=0.01)
    assert len(diskcache.Cache(tmp_path / "cache")) == 1  # so it was the replay that saw those two
    OUTSIDE["wage"] = 2.0
    assert solved()[0].statistics["final_mean"] == pytest.approx(2, abs=1e-3)


def test_a_damaged_cache_only_costs_time(solved, tmp_path, monkeypatch):
    before = solved()[0]
    for path in (*(tmp_path / "cache").rglob("*.val"), tmp_path / "cache" / "cache.db"):
        path.write_bytes(path.read_bytes()[:200])
        cache._recent.clear()
        assert repr(solved()) == repr((before, True))
    monkeypatch.setenv("MF_ENVS_CACHE", str(path))  # a file, so no folder can be made there
    cache._recent.clear()
    assert repr(solved()) == repr((before, True))


def test_a_pickle_in_the_cache_is_never_loaded(solved, tmp_path):
    class Planted:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    before = solved()[0]
    with diskcache.Cache(tmp_path / "cache") as stored:
        stored.set(next(iter(stored)), Planted())
    cache._recent.clear()
    assert repr(solved()) == repr((before, True)) and not (tmp_path / "ran").exists()
