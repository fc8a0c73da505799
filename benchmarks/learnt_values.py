"""The learnt value function on PriceImpact, by its id and through `adapt`: `python benchmarks/learnt_values.py`.

It takes about ten minutes on two cores, and goes on where it was stopped.
"""

import runpy

import manual
import numpy as np
import raw
from scipy.stats import norm

import mf_envs
from mf_agents import QLearning

_ID = "PriceImpact-v0"
_CASES = (
    ("id", "mfg", None),
    ("id", "mfc", None),
    ("id", "mfc", 0.002),
    ("adapt", "mfg", None),
    ("adapt", "mfc", None),
)


def measure(key: raw.Row) -> raw.Row:
    env, objective = _ID, key["objective"]
    if key["source"] == "adapt":
        traders = runpy.run_path(str(raw.ROOT / "examples" / "own_simulator.py"))["Traders"]
        env = mf_envs.adapt(traders, horizon=1.0, steps=50)
    settings = {"tolerance": key["tolerance"]} if key["tolerance"] else {}
    agent = QLearning(env, objective, seed=key["seed"], settings=settings).learn()
    exact, score = mf_envs.solve(_ID, objective), mf_envs.evaluate(_ID, agent, seed=key["seed"])
    # The middle 80% of the solution's population, which is Gaussian, at every step.
    states = exact.flow.mean_states + exact.flow.state_stds * norm.ppf(np.linspace(0.1, 0.9, 21))
    seen = np.column_stack([exact.flow.times.repeat(states.shape[1]), states.ravel()])
    error = float(np.abs(agent.value(seen) - exact.value(seen)).max())
    row = {"value_error": error, "gap": score.regret if objective == "mfc" else score.exploitability}
    return (
        key
        | row
        | {"final_mean": score.statistics["final_mean"], "transitions": agent.transitions, "seconds": agent.seconds}
    )


def main(jobs: int = 2) -> None:
    path = raw.RESULTS / "learnt_values.jsonl"
    keys = [
        dict(zip(("source", "objective", "tolerance"), case, strict=True), seed=seed)
        for seed in range(3)
        for case in _CASES
    ]
    keys = [key for key in keys if not raw.holds(raw.read(path), key)]
    list(raw.measured(path, measure, keys, jobs, "python benchmarks/learnt_values.py"))
    manual.write()


if __name__ == "__main__":
    main()
