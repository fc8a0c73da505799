"""How training grows with its size, and where its time goes."""

import cProfile
import pstats
from collections.abc import Iterator

from timing import Row, in_new_process

from mf_agents import QLearning

PHASES = {
    "environment": ("environments.py", "step"),
    "playing, with the environment": ("rollout.py", "play"),
    "step model, observing": ("step_model.py", "observe"),
    "step model, fitting": ("step_model.py", "fit"),
    "effect on others, and control variate": ("model.py", "_corrected"),
    "minibatch update": ("minibatch.py", "step"),
    "Newton update": ("newton.py", "step"),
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


def shares(env_id: str, objective: str, rounds: int) -> Iterator[Row]:
    agent, profile = QLearning(env_id, objective, seed=0).learn(callback=lambda _: False), cProfile.Profile()
    profile.runcall(agent.resume, lambda progress: progress.round <= rounds)
    stats = pstats.Stats(profile)
    for phase, (file, function) in PHASES.items():
        seconds = sum(row[3] for key, row in stats.stats.items() if key[0].endswith(file) and key[2] == function)
        if seconds:
            yield f"{env_id}, share: {phase}", seconds / stats.total_tt, ""


def measure() -> Iterator[Row]:
    (seconds, memory), (longer, longer_memory) = cost(), cost(rounds=100)
    yield "training time at ten times the transitions", longer / seconds, "about 10 or less"
    yield "training memory at ten times the transitions", longer_memory / memory, "about 1"
    yield "training time at ten times the steps", cost(steps=200)[0] / seconds, "about 10 or less"
    yield "training time at ten times the agents", cost(cohorts=20)[0] / seconds, "about 10 or less"
    yield from shares("MeanVariancePortfolio-v0", "mfg", 2)
    yield from shares("CrowdAversion-v0", "mfc", 6)
