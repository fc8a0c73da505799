"""Search a baseline's settings with Optuna: `python benchmarks/search.py ppo`.

Each finished trial adds a line to the raw figures, and a stopped search goes on from those. The best of many trials
is partly the luckiest, so the best few then play again on another seed. It ends by printing the winner over both,
which belongs in `mf_agents/baselines/settings.py`.
"""

import argparse
import functools
import math
import statistics
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import raw
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState

import mf_envs
from mf_agents import Baseline, DivergenceError
from mf_envs.registry import make_problem

FIGURES = raw.RESULTS / "search.jsonl"
TRIALS = {"ppo": 40, "sac": 40, "a2c": 12, "td3": 12}
FINALISTS = {"ppo": 3, "sac": 3, "a2c": 2, "td3": 2}
BUDGET, SEED, FINALS_SEED = 1_000_000, 100, 101  # the comparison's budget, and none of its seeds
TASKS = (
    ("PriceImpact-v0", "mfc"),
    ("SystemicRisk-v0", "mfg"),
    ("CrowdAversion-v0", "mfg"),
    ("Congestion-v0", "mfc"),
    ("Savings-v0", "mfg"),
    ("Kuramoto-v0", "mfc"),
)
_FIRST_TASKS = 3  # a trial that is behind the median after these stops there
_SHARES = 1e-3, 10.0  # the least that a score resolves, and what a run that diverges counts as
_LEAST_WITHOUT_DENSITY = (
    0.03  # TD3 pays nothing for exploring, so it can beat the reference solution by about this much
)
_EPISODES = {"CrowdAversion-v0": 4096}


def _doubling(low: int, high: int) -> BaseDistribution:
    """Powers of two, by their exponents, so that the sampler knows their order."""
    return IntDistribution(low.bit_length() - 1, high.bit_length() - 1)


def space(algo: str) -> dict[str, BaseDistribution]:
    shared = {
        "learning_rate": FloatDistribution(3e-4, 3e-2, log=True),
        "action_scale": FloatDistribution(0.25, 4, log=True),
        "num_envs": _doubling(32, 256),
        "planners_cohort": _doubling(2, 32),
        "width": _doubling(32, 128),
        "minibatch": _doubling(128, 2048 if algo in ("ppo", "a2c") else 1024),
    }
    if algo in ("ppo", "a2c"):
        own = {"epochs": CategoricalDistribution([2, 4, 8]), "clip_range": FloatDistribution(0.05, 0.4, log=True)}
        return shared | {"gae_lambda": FloatDistribution(0, 0.98)} | (own if algo == "ppo" else {})
    shared |= {"transitions_per_update": _doubling(64, 512), "buffer_size": _doubling(2**14, 2**20)}
    shared |= {"tau": FloatDistribution(0.005, 0.5, log=True)}
    shared |= {"actor_learning_rate": FloatDistribution(3e-5, 5e-3, log=True)}
    return shared | ({"action_noise": FloatDistribution(0.1, 1, log=True)} if algo == "td3" else {})


def first_guesses(algo: str) -> list[dict[str, Any]]:
    """Settings that were found by hand. `slow_actor` builds on the best of 28 trials of SAC with a single rate."""
    shared = {"action_scale": 1.0, "num_envs": 128, "planners_cohort": 4, "width": 64}
    on_policy = shared | {"minibatch": 1024, "gae_lambda": 0.9}
    ppo = on_policy | {"learning_rate": 0.003, "epochs": 4, "clip_range": 0.2}
    off_policy = shared | {"minibatch": 512, "transitions_per_update": 128, "buffer_size": 2**18, "tau": 0.1}
    slow_actor = off_policy | {"learning_rate": 0.006, "actor_learning_rate": 0.0001, "tau": 0.3, "minibatch": 256}
    slow_actor |= {"action_scale": 1.9, "num_envs": 64, "width": 32}
    td3 = {"action_noise": 0.3}
    return {
        "ppo": [ppo, ppo | {"minibatch": 256, "learning_rate": 0.01}],
        "a2c": [on_policy | {"learning_rate": 0.001}],
        "sac": [off_policy | {"learning_rate": 0.005, "actor_learning_rate": 0.005}, slow_actor],
        "td3": [off_policy | td3 | {"learning_rate": 0.001, "actor_learning_rate": 0.001}, slow_actor | td3],
    }[algo]


def to_settings(algo: str, point: dict[str, Any]) -> dict[str, Any]:
    """Two digits are all that a default should have, so two are what a trial runs with."""
    kinds = space(algo)
    return {
        name: 2**value if isinstance(kinds[name], IntDistribution) else type(value)(float(f"{value:.2g}"))
        for name, value in point.items()
    }


def to_point(algo: str, settings: dict[str, Any]) -> dict[str, Any]:
    kinds = space(algo)
    return {
        name: value.bit_length() - 1 if isinstance(kinds[name], IntDistribution) else value
        for name, value in settings.items()
    }


def _gap(env: str, objective: str, policy: Any) -> float | None:
    score = mf_envs.evaluate(env, policy, seed=SEED, episodes=_EPISODES.get(env))
    return score.regret if objective == "mfc" else score.exploitability


@functools.cache
def _whole_gap(env: str, objective: str) -> Any:
    width = make_problem(env).action_dim
    return _gap(env, objective, lambda observations: np.zeros((len(observations), width)))


def for_objective(chosen: dict[str, Any], objective: str) -> dict[str, Any]:
    """A game has no use for small cohorts, so all its agents share one."""
    settings = {name: value for name, value in chosen.items() if name != "planners_cohort"}
    return settings | {"cohort_size": chosen["planners_cohort" if objective == "mfc" else "num_envs"]}


def measure(algo: str, chosen: dict[str, Any], env: str, objective: str, seed: int) -> tuple[float, float]:
    """The share of the gap between doing nothing and the solution that is left, and the seconds of training."""
    agent = Baseline(env, objective, algo=algo, seed=seed, settings=for_objective(chosen, objective))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the score says how it went
        try:
            gap = _gap(env, objective, agent.learn(BUDGET))
        except DivergenceError:
            gap = None
    # A policy that strays far off the solver's grid has no gap either.
    return _SHARES[1] if gap is None else gap / _whole_gap(env, objective), agent.seconds


def loss(algo: str, shares: list[float]) -> float:
    """The logarithm of their geometric mean."""
    least = _LEAST_WITHOUT_DENSITY if algo == "td3" else _SHARES[0]
    return statistics.fmean(math.log(min(max(share, least), _SHARES[1])) for share in shares)


def trials(algo: str, figures: Path = FIGURES, seed: int = SEED) -> list[raw.Row]:
    return [row for row in raw.read(figures) if (row["algo"], row.get("seed", SEED)) == (algo, seed)]


def is_whole(row: raw.Row) -> bool:
    return len(row["shares"]) == len(TASKS)


def finalists(algo: str, figures: Path = FIGURES) -> list[raw.Row]:
    whole = filter(is_whole, trials(algo, figures))
    return sorted(whole, key=lambda row: loss(algo, row["shares"]))[: FINALISTS[algo]]


def winner(algo: str, figures: Path = FIGURES) -> raw.Row:
    """Its line on the second seed."""
    first = trials(algo, figures)
    second = trials(algo, figures, FINALS_SEED)
    return min(second, key=lambda row: loss(algo, first[row["trial"]]["shares"] + row["shares"]))


def resumed_study(algo: str, rows: list[raw.Row]) -> optuna.Study:
    startup = TRIALS[algo] // 4
    study = optuna.create_study(
        sampler=optuna.samplers.TPESampler(seed=len(rows), n_startup_trials=startup, multivariate=True),
        pruner=optuna.pruners.MedianPruner(n_startup_trials=4),
    )
    for row in rows:
        trial = optuna.trial.create_trial(
            state=TrialState.COMPLETE if is_whole(row) else TrialState.PRUNED,
            value=loss(algo, row["shares"]) if is_whole(row) else None,
            params=to_point(algo, row["settings"]),
            distributions=space(algo),
            intermediate_values={0: loss(algo, row["shares"][:_FIRST_TASKS])},
        )
        study.add_trial(trial)
    for guess in first_guesses(algo)[len(rows) :]:
        study.enqueue_trial(to_point(algo, guess))
    return study


def play(algo: str, settings: dict[str, Any], seed: int, trial: optuna.Trial | None = None) -> raw.Row:
    shares, seconds = [], 0.0
    for task in TASKS:
        share, spent = measure(algo, settings, *task, seed)
        shares, seconds = [*shares, share], seconds + spent
        if trial and len(shares) == _FIRST_TASKS:
            trial.report(loss(algo, shares), 0)
            if trial.should_prune():
                break
    return {"seed": seed, "settings": settings, "shares": shares, "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algo", choices=TRIALS)
    parser.add_argument("--figures", type=Path, default=FIGURES, help="the raw figures")
    options = parser.parse_args()
    algo, figures, made_by = options.algo, options.figures, raw.made_by(f"python benchmarks/search.py {options.algo}")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)

    def keep(number: int, row: raw.Row) -> None:
        raw.append(figures, {"algo": algo, "trial": number} | row | made_by)
        left = f"{math.exp(loss(algo, row['shares'])):.2%} left on {len(row['shares'])} tasks"
        print(f"{number + 1} of {TRIALS[algo]}, seed {row['seed']}: {left}", flush=True)

    while len(rows := trials(algo, figures)) < TRIALS[algo]:
        trial = resumed_study(algo, rows).ask(space(algo))
        keep(len(rows), play(algo, to_settings(algo, trial.params), SEED, trial))
    played_again = {row["trial"] for row in trials(algo, figures, FINALS_SEED)}
    for row in finalists(algo, figures):
        if row["trial"] not in played_again:
            keep(row["trial"], play(algo, row["settings"], FINALS_SEED))
    print(winner(algo, figures)["settings"])


if __name__ == "__main__":
    main()
