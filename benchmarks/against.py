"""This checkout's time over another commit's: `python benchmarks/against.py COMMIT [TEXT]`.

One process of each takes turns at the same small piece of work, so that a busy machine slows both alike. `TEXT`
chooses the rows whose names hold it.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from raw import ROOT, checkout

from mf_envs.registry import BUILT_IN, problem_class

_WORKER = """
import sys, time, warnings
import gymnasium as gym, numpy as np, mf_envs
from mf_envs.registry import problem_class
warnings.simplefilter("ignore")
agent = None
for line in sys.stdin:
    began = time.process_time()
    exec(line)
    print(time.process_time() - began, flush=True)
"""
_EPISODE = "env.reset(); [env.step(actions) and None for _ in range(50)]"
_ROUND = "agent.resume(lambda progress: progress.round % {} > 0)"


def cases() -> Iterator[tuple[str, str, str, int]]:
    """Each has a name, a line to set it up, a line to time, and a number of turns."""
    start = "env.reset(seed=0); actions = np.full(env.action_space.shape, 0.1, np.float32)"
    for env_id in BUILT_IN:
        agents = 512 if env_id in ("Flocking-v0", "Tournament-v0") else 10_000
        yield f"step, single, {env_id}", f"env = gym.make({env_id!r}, steps=50); {start}", _EPISODE, 600
        yield f"step, vector, {env_id}", f"env = gym.make_vec({env_id!r}, {agents}, steps=50); {start}", _EPISODE, 40
    for env_id in BUILT_IN:
        # Another temperature each time, so that no cache serves it.
        again = "turn += 1; found = [mf_envs.solve({!r}, o, temperature=base + 1e-9 * turn{}) for o in OBJECTIVES]"
        setup = f"turn, base, OBJECTIVES = 0, problem_class({env_id!r}).temperature, ('mfg', 'mfc')"
        setup += f"; policy = mf_envs.solve({env_id!r}).policy"
        if env_id == "CrowdAversion-v0":
            yield f"solve, {env_id}", setup, again.format(env_id, ", steps=20, horizon=1, crowd_weight=20"), 2
        else:
            is_exact = hasattr(problem_class(env_id), "noise_variance")
            yield f"solve, {env_id}", setup, again.format(env_id, ""), 40 if is_exact else 2
        yield f"score, {env_id}", setup, f"mf_envs.evaluate({env_id!r}, policy, episodes=16_384)", 16
    agents = [(f"QLearning({name + '-v0'!r}, {objective!r}, seed=0)", 4, 40) for name, objective in _TRAINED]
    agents += [
        ("QLearning('MeanVariancePortfolio-v0', seed=0)", 1, 10),
        ("QLearning('MeanVariancePortfolio-v0', preset='paper', seed=0)", 10, 40),
        ("QLearning('CrowdAversion-v0', 'mfc', preset='paper', seed=0)", 1, 30),
        ("Baseline('PriceImpact-v0', algo='ppo', seed=0)", 1, 30),
        ("Baseline('PriceImpact-v0', algo='sac', seed=0)", 1, 30),
    ]
    for agent, rounds, turns in agents:
        yield f"train, {agent}", f"from mf_agents import *; agent = {agent}", _ROUND.format(rounds), turns


_TRAINED = (("PriceImpact", "mfg"), ("PriceImpact", "mfc"), ("Savings", "mfc"), ("CrowdAversion", "mfc"))


def ratio(sources: list[Path], setup: str, work: str, turns: int) -> float:
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MF_ENVS_CACHE": cache}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1, "env": variables}
        workers = [subprocess.Popen([sys.executable, "-c", _WORKER], cwd=source, **pipes) for source in sources]
        totals = [0.0, 0.0]
        for turn, line in enumerate([setup, *[work] * turns]):
            for index in (turn % 2, 1 - turn % 2):
                print(line, file=workers[index].stdin)
                totals[index] += float(workers[index].stdout.readline()) * bool(turn)
        for worker in workers:
            worker.communicate()
    return totals[0] / totals[1]


def main(commit: str, text: str = "") -> None:
    with checkout(commit) as other:
        for name, *case in cases():
            if text in name:
                print(f"{ratio([ROOT, other], *case):5.2f}  {name}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
