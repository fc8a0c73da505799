"""Switch off one mechanism of the default learner at a time: `python benchmarks/ablation.py`.

It takes about five hours on two cores. Each finished run adds a line to the raw figures, so a stopped measurement
goes on where it was. To measure a changed learner, delete that file first.
"""

import argparse
import dataclasses
import json
from collections.abc import Iterator

import learning_cases
import raw
from learning_cases import Case, Run
from portfolio import FAR_MARKETS
from switches import SWITCHES

FIGURES = raw.RESULTS / "ablation.jsonl"
_SETTINGS = {"min_rounds": 120}  # fewer than by default, so that cohorts stay large on these budgets
_CROWD = Case("CrowdAversion", parameters={"steps": 25})
# Each has a budget that leaves it short of its best, where a mechanism shows most.
PROBLEMS = {
    "Toll": (Case("Toll"), "mfg", 800_000),
    "Liquidation": (Case("Liquidation"), "mfg", 800_000),
    "Stripes": (Case("Stripes"), "mfc", 1_000_000),
    "Congestion": (Case("Congestion"), "mfc", 1_200_000),
    "Crowd": (_CROWD, "mfc", 600_000),
    "Crowd game": (_CROWD, "mfg", 1_500_000),
}
_OTHERS = {
    "Lone": (dataclasses.replace(_CROWD, estimator="running-particles"), "mfg", 240_000),
    "Full crowd": (Case("CrowdAversion"), "mfg", 12_000_000),
    "Portfolio": (Case("MeanVariancePortfolio"), "mfc", 12_000_000),
    "Wide": (Case("Herd", parameters={"limits": (-500.0, 4.0)}), "mfg", 100_000),
    "Correlated": (Case("RotatedImpact", parameters={"copies": 3, "unlike": 10.0}), "mfg", 500_000),
    "Forty": (Case("RotatedImpact", parameters={"copies": 40}), "mfg", 600_000),
    "Forty, planner": (Case("RotatedImpact", parameters={"copies": 40}), "mfc", 3_000_000),
    "Small steps": (Case("PriceImpact", parameters={"steps": 300}), "mfc", 600_000),
    # The six seldom set off a safeguard. These do.
    "Short Congestion": (Case("Congestion"), "mfc", 100_000),
    "Short crowd": (Case("CrowdAversion"), "mfc", 200_000),
    "Short lone": (Case("CrowdAversion", estimator="running-particles"), "mfg", 400_000),
}
_MARKETS = {  # for the closed form
    f"Market {index}": (Case("MeanVariancePortfolio", parameters={"steps": 25} | market), "mfg", 2_500_000)
    for index, market in enumerate(FAR_MARKETS, 1)
}
_SHORT = tuple(name for name in _OTHERS if name.startswith("Short"))
_PLANNERS = ("Stripes", "Congestion", "Crowd")
# A mechanism that a problem never calls on is not run there.
_ONLY = {
    "nothing": (*PROBLEMS, *_OTHERS, *_MARKETS),
    "the method of moments": tuple(_MARKETS),
    "undoing": _SHORT,
    "the lower rate of wide layers": ("Forty", "Forty, planner"),
    "the mean of the weights": (*PROBLEMS, "Wide", "Correlated"),
    "the gate in time": ("Forty",),
    "the externality": _PLANNERS,
    "the Kotz shape": ("Crowd", "Crowd game", "Forty"),
    "the shear": ("Crowd", "Crowd game", "Correlated"),
    "the correction for a stale population": ("Lone",),
    "the shorter trace of q": ("Lone", "Small steps", "Portfolio"),
    "the critic's densities": ("Stripes", "Crowd", "Crowd game", "Full crowd"),
    "the test of those densities": ("Toll", "Liquidation", "Congestion"),
    "the distance from the start": (*PROBLEMS, "Full crowd"),
    "the weights of remote agents": (*PROBLEMS, "Portfolio"),
    "the limit on outliers": (*PROBLEMS, "Portfolio"),
    "Huber's loss": (*PROBLEMS, "Portfolio"),
    "shrinking that adaptation by its noise": ("Congestion", "Small steps", "Portfolio"),
    "narrowing the first policy": ("Liquidation", "Crowd", "Wide"),
}


def keys() -> Iterator[raw.Row]:
    for off in SWITCHES:
        for seed in range(3):
            yield from ({"off": off, "problem": name, "seed": seed} for name in _ONLY.get(off, PROBLEMS))


def measure(key: raw.Row) -> raw.Row:
    switch, (case, objective, budget) = SWITCHES[key["off"]], (PROBLEMS | _OTHERS | _MARKETS)[key["problem"]]
    for owner, name, new in switch.patches:
        getattr(owner, name)  # a mechanism that was renamed must not pass for one that earns nothing
        setattr(owner, name, new)
    run = Run(case, objective, key["seed"], budget)
    if key["problem"] in _MARKETS:
        agent = learning_cases.new_agent(run, model="closed-form")
    else:
        agent = learning_cases.new_agent(run, _SETTINGS | switch.settings, **switch.parts)
    switch.built(agent._learner)  # noqa: SLF001
    return key | learning_cases.trained(agent, run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run only those whose line would hold this text")
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time, with one thread each")
    options, done = parser.parse_args(), raw.read(FIGURES)
    wanted = [key for key in keys() if options.only in json.dumps(key) and not raw.holds(done, key)]
    rows = raw.measured(FIGURES, measure, wanted, options.jobs, "python benchmarks/ablation.py")
    for count, row in enumerate(rows, 1):
        print(f"{count} of {len(wanted)}: {row['problem']} without {row['off']}: {row['gap']:.2g}", flush=True)


if __name__ == "__main__":
    main()
