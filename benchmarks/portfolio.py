"""Measure the closed form with its default update, Newton's: `python benchmarks/portfolio.py`.

It takes about half an hour. Each finished run adds a line to the raw figures, and a stopped measurement goes on.
"""

import argparse
from pathlib import Path

import raw

from mf_agents import QLearning
from mf_envs.solvers.quadratic.portfolio import PortfolioSolution

FAR_MARKETS = (
    {},
    {"excess_return": -0.25},
    {"excess_return": -0.3, "initial_mean": 20, "risk_aversion": 1},
    {"excess_return": 0.6, "risk_aversion": 0.5},
    {"excess_return": -0.5, "volatility": 0.3, "horizon": 2},
    {"risk_aversion": 8, "temperature": 0.1},
)
# The market, the budget and the number of seeds.
CASES = (
    ({}, 200_000_000, 10),
    ({"excess_return": 0.15, "jump_rate": 3}, 200_000_000, 3),
    *(({"steps": 25} | market, 2_500_000, 24) for market in FAR_MARKETS),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, default=raw.RESULTS / "portfolio.jsonl", help="the raw figures")
    path = parser.parse_args().figures
    done = [(row["market"], row["seed"]) for row in raw.read(path)]
    made_by = raw.made_by("python benchmarks/portfolio.py")
    for market, budget, seeds in CASES:
        exact = PortfolioSolution(market)
        for seed in (seed for seed in range(seeds) if (market, seed) not in done):
            agent = QLearning("MeanVariancePortfolio-v0", seed=seed, parameters=market).learn(budget)
            row = {"market": market, "seed": seed, "transitions": agent.transitions, "seconds": agent.seconds}
            raw.append(path, row | exact.compare(agent.parameters)["errors"] | made_by)


if __name__ == "__main__":
    main()
