"""Stock PPO on a plain `gym.make` environment, and how far it is from the reference solution."""

import gymnasium as gym
from stable_baselines3 import PPO

import mf_envs

env = gym.make("LinearQuadratic-v0")
model = PPO("MlpPolicy", env, gamma=env.unwrapped.public_record.discount, seed=0).learn(10_000)

score = mf_envs.evaluate("LinearQuadratic-v0", lambda observations: model.predict(observations, deterministic=True)[0])
print(f"reward {score.reward:.3f}, exploitability {score.exploitability:.3f}")
print(*score.notes)
