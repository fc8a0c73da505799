"""An algorithm of your own in a comparison. From this folder:

mfq compare LinearQuadratic-v0 --algos q,own_algorithm:random_search
"""

import numpy as np


def random_search(env, objective, timesteps, seed):
    """Keep the best linear rule among random ones. `env` is a vector environment, and the result is a policy."""
    rng, record = np.random.default_rng(seed), env.unwrapped.public_record
    best, best_reward = np.zeros(2), -np.inf
    for _ in range(timesteps // (env.num_envs * record.steps)):
        rule, reward = best + rng.normal(0, 0.3, 2), 0.0
        observations, _ = env.reset(seed=seed)
        for step in range(record.steps):
            observations, rewards, *_ = env.step(rule[0] + rule[1] * observations[:, 1:])
            reward += record.discount**step * rewards.mean()
        if reward > best_reward:
            best, best_reward = rule, reward
    return lambda observations: best[0] + best[1] * observations[:, 1:]
