"""Learn on a simulator that knows nothing of this library: PriceImpact-v0, written as a plain vector environment."""

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

import mf_envs
from mf_agents import QLearning

STEPS = 50


class Traders(gym.vector.VectorEnv):
    """Each sees its own inventory. The others' mean rate of buying moves the price of what it holds."""

    def __init__(self, num_envs=256):
        self.num_envs = num_envs
        self.single_observation_space = gym.spaces.Box(-np.inf, np.inf, (1,))
        self.single_action_space = gym.spaces.Box(-10, 10, (1,))
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.inventory, self.clock = self.np_random.normal(0.5, 0.3, self.num_envs), 0
        return self.inventory[:, None].astype(np.float32), {}

    def step(self, actions):
        dt, rates = 1 / STEPS, actions[:, 0]
        others = (rates.sum() - rates) / (self.num_envs - 1)
        rewards = (-(rates**2) / 2 - self.inventory**2 + 1.75 * self.inventory * others) * dt
        self.inventory = self.inventory + rates * dt + self.np_random.normal(0, 0.5 * dt**0.5, self.num_envs)
        self.clock += 1
        ended = np.full(self.num_envs, self.clock == STEPS)
        rewards -= 0.15 * self.inventory**2 * ended
        return self.inventory[:, None].astype(np.float32), rewards, ended, np.zeros_like(ended), {}


if __name__ == "__main__":
    env = mf_envs.adapt(Traders, horizon=1.0, steps=STEPS, temperature=0.1)
    agent = QLearning(env, "mfc", seed=0).learn(progress_bar=True)
    print(f"reward {agent.evaluate().reward:.3f} on the simulator")
    # This one is a known problem in disguise, so it can also be held against a solution.
    print(f"regret {mf_envs.evaluate('PriceImpact-v0', agent).regret:.4f}")
