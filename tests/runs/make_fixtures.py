"""Write a small run of each kind in today's format. Those of a released format are never written again."""

import json
import warnings
from pathlib import Path

import numpy as np

from mf_agents import Baseline, QLearning
from mf_agents.runs.migrations import FORMAT

warnings.filterwarnings("ignore", "An estimate that averages")
folder = Path(__file__).parent / f"format_{FORMAT}"
folder.mkdir()
short, narrow = {"seed": 0, "parameters": {"steps": 3}}, {"width": 4}
agents = {
    "closed-form": QLearning("MeanVariancePortfolio-v0", **short, settings={"test_policies": 4}),
    "paper": QLearning("MeanVariancePortfolio-v0", preset="paper", **short),
    "low-rank": QLearning("CrowdAversion-v0", "mfc", preset="paper", **short, settings=narrow | {"particles": 4}),
    "neural": QLearning("CrowdAversion-v0", settings=narrow, **short),
    "neural-planner": QLearning("PriceImpact-v0", "mfc", settings=narrow, **short),
} | {
    algo: Baseline("PriceImpact-v0", algo=algo, **short, settings=narrow | {"num_envs": 16, "cohort_size": 8})
    for algo in ("ppo", "a2c", "sac", "td3")
}
draws = {}
for name, agent in agents.items():
    agent.learn(400).save(folder / name)
    (folder / name / ".lock").unlink(missing_ok=True)
    observations = np.linspace(0, 1, 8 * (1 + agent._task.state_dim)).reshape(8, -1)
    draws[name] = agent.sample(observations, np.random.default_rng(0))[0].tolist()
(folder / "draws.json").write_text(json.dumps(draws))
