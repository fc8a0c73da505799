"""Try two other readings of how the paper's crowd starts: `python benchmarks/paper_crowd.py`.

In one the policy's head has PyTorch's random weights, and in the other its variance is 3.7 in place of 2. Each
finished run adds a line to the raw figures, so a stopped measurement goes on where it was.
"""

import itertools
import math
import warnings

import raw
import torch

from mf_agents import QLearning
from mf_agents.agents.presets import CROWD
from mf_agents.experiments.paper.crowd import crowd_figures
from mf_agents.experiments.paper.reproduce import FULL
from mf_agents.q_learning.models.base import layer
from mf_agents.q_learning.models.low_rank import LowRankModel

READINGS = ("random head", "variance 3.7")
FIGURES = raw.RESULTS / "paper_crowd.jsonl"


def measure(reading: str, objective: str, seed: int) -> raw.Row:
    agent = QLearning(CROWD, objective, preset="paper", seed=seed)
    model = agent._learner.model
    assert isinstance(model, LowRankModel)
    if reading == "random head":  # its bias stays, which gives the stated variance on average
        head = model.local_head
        head.weight.data = layer(head.in_features, head.out_features, torch.Generator().manual_seed(seed)).weight.data
    else:
        model.start_at(math.sqrt(3.7))
    start = agent.evaluate(episodes=FULL.scored_episodes).reward
    score = agent.learn().evaluate(episodes=FULL.scored_episodes)
    best = max(agent.history, key=lambda row: row.get("validation_reward", -math.inf))
    return crowd_figures(score) | {"start": start, "best_round": best["round"]}


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "An estimate that averages")  # it is the paper's choice
    made_by = raw.made_by("python benchmarks/paper_crowd.py")
    for objective, seed, reading in itertools.product(("mfg", "mfc"), range(FULL.seeds), READINGS):
        key = {"reading": reading, "objective": objective, "seed": seed}
        if not raw.holds(raw.read(FIGURES), key):
            raw.append(FIGURES, key | measure(reading, objective, seed) | made_by)
