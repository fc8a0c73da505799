"""How training grows with its size, and where its time goes."""

import cProfile
import pstats
from collections.abc import Iterator
from pathlib import Path

from timing import Figure, in_new_process

from mf_agents import QLearning

PHASES = {
    "playing": [("rollout.py", "play")],
    "update": [("minibatch.py", "step"), ("newton.py", "step")],
    "dynamics model": [("dynamics_model.py", "observe"), ("dynamics_model.py", "fit")],
    "externality and control variate": [("model.py", "_corrected")],
}


def cost(rounds: int = 10, steps: int = 20, cohorts: int = 2) -> list[float]:
    """Seconds and peak memory of the default networks."""
    return in_new_process(f"""
import warnings
from mf_agents import QLearning
warnings.filterwarnings("ignore", "Do not trust")  # these runs are short on purpose
settings = {{"test_policies": {cohorts}, "min_rounds": 1}}
agent = QLearning("LinearQuadratic-v0", "mfc", seed=0, parameters={{"steps": {steps}}}, settings=settings)
print(agent.learn({rounds * steps * cohorts * 256}).seconds)""")


def shares(label: str, env_id: str, objective: str, rounds: int) -> Iterator[Figure]:
    agent, profile = QLearning(env_id, objective, seed=0).learn(callback=lambda _: False), cProfile.Profile()
    profile.runcall(agent.resume, lambda progress: progress.round <= rounds)
    stats = pstats.Stats(profile)
    for phase, places in PHASES.items():
        if seconds := sum(row[3] for key, row in stats.stats.items() if (Path(key[0]).name, key[2]) in places):
            yield Figure(f"shares of the first rounds' time, {label}", seconds / stats.total_tt, "", phase)


def measure() -> Iterator[Figure]:
    (seconds, memory), (longer, longer_memory) = cost(), cost(rounds=100)
    for case, larger in (("transitions", longer), ("steps", cost(steps=200)[0]), ("agents", cost(cohorts=20)[0])):
        yield Figure("training time at ten times the size", larger / seconds, "10 or less", case)
    yield Figure("training memory at ten times the transitions", longer_memory / memory, "about 1")
    yield from shares("the portfolio's closed form", "MeanVariancePortfolio-v0", "mfg", 2)
    yield from shares("the crowd's planner", "CrowdAversion-v0", "mfc", 6)
