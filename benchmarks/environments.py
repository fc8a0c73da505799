"""The environments against bare NumPy, against Gymnasium's own, and against their size."""

from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from timing import Figure, in_new_process, ratio

from mf_envs.definition.kernels import kernel_sums
from mf_envs.interface import Array
from mf_envs.registry import BUILT_IN

PORTFOLIO, CROWD, QUADRATIC, IMPACT, SYSTEMIC, *_ = BUILT_IN
STEPS, AGENTS = 50, 10_000


def episode(env: Any, steps: int = STEPS) -> Callable[[], None]:
    env.reset(seed=0)
    actions = np.full(env.action_space.shape, 0.1, np.float32)

    def play() -> None:
        env.reset()
        for _ in range(steps):
            env.step(actions)

    return play


def bare(env_id: str) -> Callable[[], None]:
    """The same equations, with no checks, observations, named parts or leaving oneself out."""
    rng, a, dt = np.random.default_rng(0), np.full(AGENTS, 0.1), 0.02

    def step(x: Array) -> tuple[Array, Any]:
        shocks = rng.standard_normal(AGENTS) * (0.5 * dt**0.5)
        if env_id == PORTFOLIO:
            return x + a * (0.25 * dt + shocks + 0.5 * (rng.poisson(dt, AGENTS) - dt)), 0
        if env_id == IMPACT:
            return x + a * dt + shocks, -(a**2 / 2 + x**2 - 1.75 * x * a.mean()) * dt
        m = x.mean()
        if env_id == QUADRATIC:
            return x + a * dt + shocks, -(a**2 / 2 + 0.25 * (x - 1.5 * m) ** 2 + 0.5 * (x - 0.6) ** 2 + m**2) * dt
        gap = m - x
        return x + (gap + a) * dt + shocks, -(a**2 / 2 - a * gap + 5 * gap**2) * dt

    def play() -> None:
        x = rng.standard_normal(AGENTS)
        for _ in range(STEPS):
            x, _ = step(x)

    return play


def measure() -> Iterator[Figure]:
    for env_id in (PORTFOLIO, QUADRATIC, IMPACT, SYSTEMIC):
        ours = episode(gym.make_vec(env_id, AGENTS, steps=STEPS))
        what = "vector throughput at 10,000 agents, over a bare NumPy loop"
        yield Figure(what, ratio(bare(env_id), ours, 15), "0.7 or more", env_id)
    synced = episode(gym.make_vec(QUADRATIC, 1024, vectorization_mode="sync", steps=10), 10)
    ours = episode(gym.make_vec(QUADRATIC, 1024, steps=10), 10)
    yield Figure("vector throughput at 1,024 agents, over `SyncVectorEnv`", ratio(synced, ours, 3), "100 or more")
    for env_id in BUILT_IN:
        ours, pendulum = episode(gym.make(env_id, steps=STEPS)), episode(gym.make("Pendulum-v1"))
        yield Figure("a single step, over `Pendulum-v1`'s", ratio(ours, pendulum, 99), "2 or less", env_id)

    large = np.random.default_rng(0).normal(0, 2.5, (1, 100_000, 2))
    small = large[:, :10_000].copy()
    growth = ratio(lambda: kernel_sums(large, large, 0.8), lambda: kernel_sums(small, small, 0.8), 5)
    yield Figure("the crowd's kernel: time at 100,000 agents over 10,000", growth, "about 10")
    exact = np.exp(-((large[0, :100, None] - large[0]) ** 2).sum(axis=-1) / 1.28).mean(axis=1)
    error = np.abs(kernel_sums(large, large, 0.8)[0, :100] / 1e5 - exact).max()
    yield Figure("the crowd's kernel: largest error", float(error), "0.0001 or less")
    code = f"""
import gymnasium as gym, mf_envs
env = gym.make_vec("{CROWD}", 100_000)
env.reset(seed=0)
for _ in range(10):
    env.step(env.action_space.sample())"""
    yield Figure("peak GB of a crowd of 100,000", in_new_process(code)[0], "under 1")
    for env_id in ("Tournament-v0", "Flocking-v0"):
        code = f"""
import gymnasium as gym, mf_envs, time
env = gym.make_vec("{env_id}", 10_000, steps=1)
env.reset(seed=0)
began = time.perf_counter()
env.step(env.action_space.sample())
print(time.perf_counter() - began)"""
        seconds, memory = in_new_process(code)
        yield Figure("seconds for a step of `pairwise` in a cohort of 10,000", seconds, "", env_id)
        yield Figure("peak GB of that step", memory, "under 1", env_id)
    imports = ratio(lambda: in_new_process("import mf_envs"), lambda: in_new_process("import gymnasium"), 7)
    yield Figure("`import mf_envs`, over `import gymnasium`", imports, "1.5 or less")
